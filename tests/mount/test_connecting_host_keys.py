"""Both transports must judge a host key as ssh does."""

import subprocess

import pytest
from connecting import BOTH, assert_serves, at_terminal, refusal, sign, transports

from rig import make_key, wait_until
from rig.server import public_key

TRUSTED = {
    "wildcard": "[127.0.0.?]:* {key}",
    "after a malformed line": "nonsense\n{host} ssh-ed25519 AAAA\n{host} {key}",
    "beside an old key": "{host} {other}\n{host}\t{key} a comment",
    "bare name": "127.0.0.1 {key}",
}

REFUSED = {
    "changed": ("{host} {other}", "has changed"),
    "revoked": ("{host} {key}\n@revoked * {key}", "is revoked"),
    "negated": ("*,!{host},!127.0.0.1 {key}", "is not known"),
    "changed for this port": ("127.0.0.1 {key}\n{host} {other}", "has changed"),
    "another server's bare name": ("127.0.0.1 {other}", "is not known"),
}


def write_known_hosts(remote, lines):
    server = remote.server
    key, other = public_key(server.host_key), public_key(server.client_key)
    remote.known_hosts.write_text(
        lines.format(host=f"[127.0.0.1]:{remote.port}", key=key, other=other) + "\n"
    )


@BOTH
def test_lines_that_trust_the_key(mount, remote, transport):
    for name, lines in TRUSTED.items():
        print(name)
        write_known_hosts(remote, lines)
        mount(transport=transport, max_conns=1).unmount()


@BOTH
@pytest.mark.parametrize("case", REFUSED)
def test_lines_that_refuse_the_key(bed, server, remote, transport, case):
    lines, verdict = REFUSED[case]
    write_known_hosts(remote, lines)
    assert f"host key of server {verdict}" in refusal(bed, remote, transport=transport)
    assert server.logins() == 0


@BOTH
def test_hashed_lines(mount, remote, root, transport):
    subprocess.run(["ssh-keygen", "-H", "-f", remote.known_hosts], check=True, capture_output=True)
    assert remote.known_hosts.read_text().startswith("|1|")
    assert_serves(mount(transport=transport), root)


def test_a_changed_key_never_falls_back(bed, remote, relay):
    write_known_hosts(remote, "{host} {other}")
    assert "host key" in refusal(bed, remote)
    assert relay.counters().accepted == 1


def test_a_quiet_ssh_still_tells_a_changed_key_from_a_dead_link(bed, mount, remote):
    m = mount(transport="ssh", LogLevel="QUIET")
    list(m.path.iterdir())
    m.unmount()
    write_known_hosts(remote, "{host} {other}")
    assert "host key" in refusal(bed, remote, **m.options)


@BOTH
def test_a_key_that_changes_before_a_reconnect(mount, server, remote, root, transport):
    m = mount(transport=transport, timeout=5)
    write_known_hosts(remote, "{host} {other}")
    server.stop()
    server.start()
    with pytest.raises(OSError):
        (m / "secret").write_text("for the real server")
    assert not (root / "secret").exists()
    wait_until(lambda: "host key" in m.ctl("status", m.path).stdout, "the status to say why")


def test_the_global_file_and_an_alias(bed, mount, remote, root):
    write_known_hosts(remote, "office {key}")
    remote.configure(
        HostKeyAlias="office",
        UserKnownHostsFile=f"{bed.folder}/absent",
        GlobalKnownHostsFile=f"/dev/null {remote.known_hosts}",
    )
    assert_serves(mount(transport="libssh2"), root)


def test_a_revocation_in_a_file_whose_name_has_a_space(bed, server, remote):
    revoked = bed.folder / "revoked keys"
    revoked.write_text(f"@revoked * {public_key(server.host_key)}\n")
    remote.configure(UserKnownHostsFile=f'{remote.known_hosts} "{revoked}"')
    assert "is revoked" in refusal(bed, remote)


@pytest.mark.parametrize("kind, expected", [("ecdsa", "libssh2"), ("rsa", "ssh")])
def test_the_type_on_file_is_asked_for(bed, kind, expected):
    keys = [make_key(bed.folder / each, each) for each in ["ed25519", kind]]
    remote = bed.remote(bed.server(config={"HostKey": list(map(str, keys))}))
    write_known_hosts(remote, "{host} " + public_key(keys[1]))
    assert transports(bed.mount(remote, flags=["-d"]))[0] == expected


def test_a_host_certificate(bed):
    authority, key = make_key(bed.folder / "authority"), make_key(bed.folder / "key")
    certificate = sign(authority, key, "-h", "-n", "127.0.0.1")
    remote = bed.remote(bed.server(config={"HostKey": str(key), "HostCertificate": certificate}))
    write_known_hosts(remote, "{host} {other}\n@cert-authority * " + public_key(authority))
    assert_serves(bed.mount(remote), remote.root)


@pytest.mark.parametrize("transport", ["auto", "libssh2"])
def test_a_first_visit(bed, server, remote, root, transport):
    remote.known_hosts.unlink()
    remote.configure(StrictHostKeyChecking="ask")
    assert "host key of server is not known" in refusal(bed, remote, transport=transport)

    m, terminal = at_terminal(bed, remote, transport=transport)
    terminal.answer("[fingerprint])? ", "no")
    assert terminal.status() == 1 and not m.mounted and server.logins() == 0

    m, terminal = at_terminal(bed, remote, transport=transport)
    terminal.expect("SHA256:")
    terminal.answer("[fingerprint])? ", "yes")
    assert terminal.status() == 0
    assert public_key(server.host_key) in remote.known_hosts.read_text()
    remote.relay.cut()
    assert_serves(m, root)


def test_accept_new_records_the_key_and_then_uses_libssh2(mount, server, remote, root):
    remote.known_hosts.unlink()
    m = mount(StrictHostKeyChecking="accept-new", flags=["-d"], max_conns=1)
    assert public_key(server.host_key) in remote.known_hosts.read_text()
    remote.relay.cut()
    assert_serves(m, root)
    assert transports(m) == ["ssh", "libssh2"]


def test_checking_can_be_turned_off(mount):
    m = mount(StrictHostKeyChecking="no", UserKnownHostsFile="/dev/null", flags=["-d"])
    assert transports(m)[0] == "libssh2"
