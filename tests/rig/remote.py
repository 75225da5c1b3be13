"""A server as its client sees it: across a link, and under a name in an ssh configuration."""

from rig.process import Resource
from rig.relay import LOOPBACK, Link, Relay
from rig.server import Server, public_key


class Remote(Resource):
    """`ssh -F ssh_config server` logs in through `relay`, and reads nothing of the user's own.

    With `link` None there is no relay, and the client connects to the server itself.
    """

    host = "server"

    def __init__(self, server: Server, link: Link | None = LOOPBACK) -> None:
        self.server = server
        self.root = server.root
        self._relay = Relay(server.port, link) if link else None
        self.port = self._relay.port if self._relay else server.port
        self.source = f"{self.host}:{server.remote_root}"
        self.known_hosts = server.folder / f"known_hosts.{self.port}"
        self.known_hosts.write_text(f"[127.0.0.1]:{self.port} {public_key(server.host_key)}\n")
        self.ssh_config = server.folder / f"ssh_config.{self.port}"
        self._settings: dict[str, str | None] = {}
        self.configure(
            HostName="127.0.0.1",
            Port=str(self.port),
            User=server.user,
            IdentityFile=f'"{server.client_key}"',
            IdentitiesOnly="yes",
            IdentityAgent="none",
            UserKnownHostsFile=f'"{self.known_hosts}"',
            GlobalKnownHostsFile="/dev/null",
            StrictHostKeyChecking="yes",
            UpdateHostKeys="no",
        )

    @property
    def relay(self) -> Relay:
        assert self._relay, "this remote has no link"
        return self._relay

    def configure(self, **settings: str | None) -> None:
        """Sets lines of `ssh_config`, or with None removes them. They hold for any host name."""
        self._settings |= settings
        self.ssh_config.write_text(
            "".join(f"{key} {value}\n" for key, value in self._settings.items() if value)
        )

    def close(self) -> None:
        if self._relay:
            self._relay.close()
