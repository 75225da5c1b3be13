"""The program behind Tap: tap_filter.py FOLDER ROOT SERVER_COMMAND...

It runs once for each session, so it imports little and nothing of the rig.
"""

import fnmatch
import io
import json
import os
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import IO, Any

NAMES = dict(
    enumerate(
        "open close read write lstat fstat setstat fsetstat opendir readdir remove mkdir rmdir "
        "realpath stat rename readlink symlink".split(),
        start=3,
    )
)
INIT, VERSION, STATUS, HANDLE, EXTENDED = 1, 2, 101, 102, 200
ON_A_HANDLE = "close read write fstat fsetstat readdir fsync fstatvfs copy-data".split()
ON_NOTHING = ["limits", "users-groups-by-id", "home-directory"]

Rule = dict[str, Any]


def packets(stream: IO[bytes]) -> Iterator[bytes]:
    while len(header := stream.read(4)) == 4:
        yield stream.read(int.from_bytes(header))


def send(stream: IO[bytes], packet: bytes) -> None:
    stream.write(len(packet).to_bytes(4) + packet)
    stream.flush()


def read_string(fields: IO[bytes]) -> bytes:
    return fields.read(int.from_bytes(fields.read(4)))


class Session:
    def __init__(self, folder: str, root: str, command: list[str]) -> None:
        self.folder = folder
        self.root = root
        self.server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.output_lock = threading.Lock()
        self.opening: dict[bytes, str] = {}  # paths by the id of the request
        self.handles: dict[bytes, str] = {}
        self.last_id: bytes | None = None  # the request whose answer ends the session

    def append(self, name: str, data: bytes) -> int:
        """Returns the file's new length. Appending is atomic, so sessions can count with it."""
        with open(f"{self.folder}/{name}", "ab", buffering=0) as file:
            file.write(data)
            return os.lseek(file.fileno(), 0, os.SEEK_CUR)

    def rules(self) -> list[Rule]:
        with open(f"{self.folder}/rules", "rb") as file:
            return list(json.load(file))

    def record(self, packet: bytes) -> tuple[str, str]:
        """Logs a request, and returns its name and path."""
        fields = io.BytesIO(packet)
        fields.seek(5)
        if packet[0] == EXTENDED:
            name = read_string(fields).decode().partition("@")[0]
        else:
            name = NAMES.get(packet[0], str(packet[0]))

        if name in ON_NOTHING:
            path = ""
        elif name in ON_A_HANDLE:
            path = self.handles.get(read_string(fields), "")
        else:
            first = read_string(fields)
            named = read_string(fields) if name == "symlink" else first
            path = os.path.relpath(os.fsdecode(named) or ".", self.root)
        if name in ("open", "opendir"):
            self.opening[packet[1:5]] = path

        span = struct.unpack(">QI", fields.read(12)) if name in ("read", "write") else (0, 0)
        self.append("requests", json.dumps([name, path, *span, os.getpid()]).encode() + b"\n")
        return name, path

    def acts(self, rule: Rule, name: str, path: str) -> bool:
        if (rule["names"] and name not in rule["names"]) or not fnmatch.fnmatch(path, rule["path"]):
            return False
        turn = self.append(f"matches.{rule['number']}", b".") - rule["skip"]
        return bool(turn > 0 and (rule["times"] is None or turn <= rule["times"]))

    def admits(self, packet: bytes) -> bool:
        """Applies the rules to a request, and says whether the server is to get it."""
        name, path = self.record(packet)
        for rule in self.rules():
            if not self.acts(rule, name, path):
                continue
            self.append("acted", b".")
            match rule["action"]:
                case "delay":
                    time.sleep(rule["value"])
                case "hold":
                    while rule in self.rules():
                        time.sleep(0.01)
                case "fail":
                    self.answer(struct.pack(">B4sIII", STATUS, packet[1:5], rule["value"], 0, 0))
                    return False
                case "cut-before":
                    raise EOFError
                case "cut-after":
                    self.last_id = packet[1:5]
        return True

    def answer(self, packet: bytes) -> None:
        with self.output_lock:
            send(sys.stdout.buffer, packet)

    def pass_requests(self) -> None:
        assert self.server.stdin
        try:
            for packet in packets(sys.stdin.buffer):
                if packet[0] == INIT or self.admits(packet):
                    send(self.server.stdin, packet)
                if self.last_id:
                    return
        except (EOFError, BrokenPipeError):
            pass
        self.server.stdin.close()

    def pass_answers(self) -> None:
        assert self.server.stdout
        for packet in packets(self.server.stdout):
            if packet[0] != VERSION and packet[1:5] == self.last_id:
                return
            path = self.opening.pop(packet[1:5], "")
            if packet[0] == HANDLE:
                self.handles[packet[9:]] = path
            self.answer(packet)


def main() -> None:
    session = Session(sys.argv[1], sys.argv[2], sys.argv[3:])
    threading.Thread(target=session.pass_requests, daemon=True).start()
    try:
        session.pass_answers()
    finally:
        session.server.kill()
        session.server.wait()
        os._exit(0)  # an orderly exit would wait for the thread that reads standard input


if __name__ == "__main__":
    main()
