"""A private SFTP server, a slow link to it and mounts of it, for tests, the demo and the benchmark.

Everything listens on 127.0.0.1, keeps its files in the folder that it is given, and is a context
manager that leaves no process and no mount behind.
"""

from rig.bad_disk import BadDisk
from rig.mount import Mount, MountError
from rig.process import wait_until
from rig.relay import LONG, LOOPBACK, SLOW, Link, Relay
from rig.remote import Remote
from rig.server import Server, make_key
from rig.sshd import Sshd
from rig.tap import Request, Tap
from rig.tools import Unpacked, program, unpack

__all__ = [
    "LONG",
    "LOOPBACK",
    "SLOW",
    "BadDisk",
    "Link",
    "Mount",
    "MountError",
    "Relay",
    "Remote",
    "Request",
    "Server",
    "Sshd",
    "Tap",
    "Unpacked",
    "make_key",
    "program",
    "unpack",
    "wait_until",
]
