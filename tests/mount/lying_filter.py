"""lying_filter.py LIE SERVER_COMMAND...: spoils the server's replies about names like "bad"."""

import os
import struct
import subprocess
import sys
import threading

OPEN, READ, LSTAT, FSTAT, OPENDIR, READDIR, STAT, READLINK = 3, 5, 7, 8, 11, 12, 17, 19
VERSION, STATUS, HANDLE, DATA, NAME, ATTRS = 2, 101, 102, 103, 104, 105
FILE = struct.pack(">IQIII", 0b1101, 4, 0o100644, 10**9, 10**9)  # size, mode and times


def string(data):
    return len(data).to_bytes(4) + data


def names(reply, *each):
    entries = b"".join(string(name) + string(b"") + FILE for name in each)
    return string(bytes([NAME]) + reply[1:5] + len(each).to_bytes(4) + entries)


def with_size(size):
    return lambda reply: string(
        reply[:9] + size.to_bytes(8) + reply[17:] if reply[0] == ATTRS else reply
    )


def odd_names(reply):
    odd = [b"../escaped", b"/absolute", b"a/b", b"..", b".", b"", b"zero\0byte", b"n" * 256]
    return names(reply, *odd, b"twice", b"twice") if reply[0] == NAME else string(reply)


def endless(reply):
    return names(reply, *(b"%s-%d" % (reply[1:5].hex().encode() * 28, i) for i in range(900)))


# Each lie: the requests that it answers, and what it puts on the wire for the true reply.
LIES = {
    "oversized-packet": ([READ], lambda reply: b"\xff\xff\xff\xf0" + reply),
    "empty-packet": ([READ], lambda reply: string(b"")),
    "truncated-packet": ([READ], lambda reply: string(reply[:-2])),
    "unknown-id": ([READ], lambda reply: string(reply[:1] + b"\xff\xff\xff\xfe" + reply[5:])),
    "wrong-type": ([READ], lambda reply: string(bytes([HANDLE]) + reply[1:5] + string(b"1"))),
    "too-much-data": (
        [READ],
        lambda reply: string(bytes([DATA]) + reply[1:5] + string(bytes(262000))),
    ),
    "no-data": ([READ], lambda reply: string(bytes([DATA]) + reply[1:5] + string(b""))),
    "negative-size": ([LSTAT, STAT, FSTAT], with_size(2**64 - 1)),
    "largest-size": ([LSTAT, STAT, FSTAT], with_size(2**63 - 1)),
    "odd-names": ([READDIR], odd_names),
    "absurd-count": ([READDIR], lambda reply: string(bytes([NAME]) + reply[1:5] + b"\xff" * 4)),
    "endless-listing": ([READDIR], endless),
    "endless-nothing": ([READDIR], names),
    "long-target": ([READLINK], lambda reply: names(reply, b"x" * 70000)),
}


def packets(stream):
    while len(header := stream.read(4)) == 4:
        yield stream.read(int.from_bytes(header))


def main():
    kinds, lie = LIES[sys.argv[1]]
    server = subprocess.Popen(sys.argv[2:], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    about_bad, bad_handles = {}, set()

    def pass_requests():
        for request in packets(sys.stdin.buffer):
            subject = request[9 : 9 + int.from_bytes(request[5:9])]
            if b"/bad" in b"/" + subject or subject in bad_handles:
                about_bad[request[1:5]] = request[0]
            server.stdin.write(string(request))
            server.stdin.flush()
        server.stdin.close()

    threading.Thread(target=pass_requests, daemon=True).start()
    try:
        for reply in packets(server.stdout):
            kind = about_bad.pop(reply[1:5], None) if reply[0] != VERSION else None
            if reply[0] == HANDLE:
                (bad_handles.add if kind else bad_handles.discard)(reply[9:])
            sys.stdout.buffer.write(lie(reply) if kind in kinds else string(reply))
            sys.stdout.buffer.flush()
    finally:
        server.kill()
        os._exit(0)


if __name__ == "__main__":
    main()
