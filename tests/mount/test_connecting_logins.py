"""Every way of logging in, and what becomes of prompts and secrets."""

import os
import signal
import subprocess
from pathlib import Path

import pytest
from connecting import (
    AS_ROOT,
    BOTH,
    assert_serves,
    at_terminal,
    prepare,
    refusal,
    run,
    sign,
    transports,
)

from rig import Sshd, make_key, unpack, wait_until
from rig.background import processes_naming
from rig.process import in_mount_namespace, kill_tree, spawn
from rig.server import public_key

PASSWORD = "open sesame, 'ü'"
PASSWORD_HASH = "$5$landlord$jIES69qQSGvRXYFG0SojrjBr0At5IqYTTC2FEd5Kf57"


class OneTimeCodeSshd(Sshd):
    """Asks for a key and then for a code, by a PAM configuration that only it sees."""

    # The secret of RFC 4226's examples, and its first code.
    SECRET, CODE = b"12345678901234567890", "755224"

    def prepare(self):
        package = unpack("libpam-oath")
        (module,) = package.root.glob("**/security/pam_oath.so")
        self.env["LD_LIBRARY_PATH"] += ":" + package.env["LD_LIBRARY_PATH"]
        users, pam = self.folder / "users.oath", self.folder / "pam.d"
        users.write_text(f"HOTP {self.user} - {self.SECRET.hex()}\n")
        pam.mkdir()
        (pam / "sshd").write_text(
            f"auth required {module} usersfile={users}\n"
            "account required pam_permit.so\nsession required pam_permit.so\n"
        )
        self.config |= {
            "UsePAM": "yes",
            "KbdInteractiveAuthentication": "yes",
            "AuthenticationMethods": "publickey,keyboard-interactive",
        }
        script = 'mount -n --bind "$1" /etc/pam.d && shift && exec "$@"'
        return in_mount_namespace(script, pam, *super().prepare())


def password_server(bed):
    server = bed.server(password_hash=PASSWORD_HASH, config={"PasswordAuthentication": "yes"})
    server.authorized_keys.write_text("")
    return server


def use_key(remote, kind="ed25519", passphrase=""):
    key = make_key(remote.server.folder / f"id_{kind}", kind, passphrase)
    remote.server.authorized_keys.write_text(public_key(key))
    remote.configure(IdentityFile=str(key))
    return key


def start_agent(bed, *keys):
    address = bed.folder / "agent"
    env = {"PATH": os.defpath, "SSH_AUTH_SOCK": str(address)}
    agent = spawn(["ssh-agent", "-D", "-a", address], bed.folder / "agent.log", env)
    bed.stack.callback(kill_tree, agent)
    add = ["ssh-add", "-q", *keys]
    wait_until(lambda: subprocess.run(add, env=env, capture_output=True).returncode == 0)
    return agent, {"SSH_AUTH_SOCK": str(address)}


def jump_through(remote, jump):
    """A configuration in which only the jump host knows the way."""
    remote.ssh_config.write_text(
        f"Host jump\n{jump.ssh_config.read_text()}HostKeyAlias gate\n"
        f"Host server\nProxyJump jump\n{remote.ssh_config.read_text()}"
    )
    jump.known_hosts.write_text(f"gate {public_key(jump.server.host_key)}\n")


@pytest.mark.parametrize(
    "kind, expected", [("ed25519", "libssh2"), ("ecdsa", "libssh2"), ("rsa", "ssh")]
)
def test_a_key_file(bed, mount, server, remote, root, kind, expected):
    use_key(remote, kind)
    # libssh2 1.10 never frees one of OpenSSL's numbers when it reads an ECDSA key file.
    leaks = bed.folder / "leaks"
    leaks.write_text("leak:CRYPTO_zalloc\n" if kind == "ecdsa" else "")
    m = mount(flags=["-d"], env={"LSAN_OPTIONS": f"suppressions={leaks}"})
    assert_serves(m, root)
    assert transports(m)[0] == expected
    assert "authenticating user" not in server.log.read_text(), "a login was given up"


def test_tokens_in_the_path_of_a_key(mount, server, remote, root):
    server.client_key.rename(server.folder / f"guest-127.0.0.1-{remote.port}")
    remote.configure(IdentityFile=f"{server.folder}/%r-%h-%p")
    assert_serves(mount(transport="libssh2"), root)


def test_a_key_that_others_can_read_is_not_used(bed, server, remote):
    server.client_key.chmod(0o644)
    assert "login" in refusal(bed, remote)
    assert server.logins() == 0


def test_ssh_takes_over_when_only_the_rsa_key_is_accepted(mount, server, remote, root):
    use_key(remote, "rsa")
    assert_serves(mount(IdentityFile=server.client_key), root)


@BOTH
def test_a_refused_key(bed, server, remote, transport):
    server.authorized_keys.write_text("")
    assert "login to server was refused" in refusal(bed, remote, transport=transport)


@pytest.mark.parametrize(
    "kind, expected", [("ed25519", "libssh2"), ("ecdsa", "libssh2"), ("rsa", "ssh")]
)
def test_the_agent(bed, mount, remote, root, kind, expected):
    key = use_key(remote, kind)
    _, env = start_agent(bed, make_key(bed.folder / "unknown"), key)
    key.unlink()
    remote.configure(IdentityAgent=None, IdentitiesOnly="no", IdentityFile="/nonexistent")
    m = mount(env=env, flags=["-d"])
    assert_serves(m, root)
    assert transports(m)[0] == expected


@BOTH
def test_identities_only_limits_the_agent(bed, mount, server, remote, root, transport):
    _, env = start_agent(bed, server.client_key)
    server.client_key.unlink()
    remote.configure(IdentityAgent=env["SSH_AUTH_SOCK"])
    other = make_key(bed.folder / "other")
    assert_serves(mount(transport=transport), root)
    remote.configure(IdentityFile=str(other))
    assert "refused" in refusal(bed, remote, transport=transport)


def test_an_agent_that_is_stuck_does_not_hang_the_mount(bed, server, remote):
    agent, env = start_agent(bed, server.client_key)
    server.client_key.unlink()
    remote.configure(IdentityAgent=env["SSH_AUTH_SOCK"])
    agent.send_signal(signal.SIGSTOP)
    assert "no answer" in refusal(bed, remote, timeout=0.5)


def test_a_certificate(bed):
    authority = make_key(bed.folder / "authority")
    server = bed.server(config={"TrustedUserCAKeys": f"{authority}.pub"})
    server.authorized_keys.write_text("")
    sign(authority, server.client_key, "-n", server.user)
    assert_serves(bed.mount(bed.remote(server)), server.root)


def test_a_jump_host(bed, mount, remote, root):
    jump = bed.remote()
    jump_through(remote, jump)
    m = mount()
    jump.relay.cut()
    assert_serves(m, root)
    assert jump.server.logins() >= 2
    m.unmount()
    wait_until(lambda: not processes_naming(remote.ssh_config), "both ssh processes to end")


def test_a_master_connection_is_used_and_left_running(bed, mount, server, remote, root):
    remote.configure(ControlPath=str(bed.folder / "master"))
    command = ["ssh", "-F", remote.ssh_config, "-MN", remote.host]
    master = spawn(command, bed.folder / "master.log", {"PATH": os.defpath})
    bed.stack.callback(kill_tree, master)
    wait_until((bed.folder / "master").exists)
    m = mount()
    assert_serves(m, root)
    m.unmount()
    assert server.logins() == 1 and master.poll() is None


def test_a_passphrase(bed, remote, root):
    use_key(remote, passphrase="let me in")
    m, terminal = at_terminal(bed, remote)
    terminal.answer("Enter passphrase", "let me ix\x7fn")
    assert terminal.status() == 0
    assert_serves(m, root)
    assert "let me" not in terminal.shown and terminal.is_sane


def test_a_password_is_asked_for_once_and_the_login_outlives_the_terminal(bed):
    server = password_server(bed)
    m, terminal = at_terminal(bed, bed.remote(server))
    terminal.answer("password:", "wrong")
    terminal.expect("try again")
    assert not m.mounted
    terminal.answer("password:", PASSWORD)
    assert terminal.status() == 0
    terminal.type("\x03")
    terminal.expect("^C")
    terminal.close()
    (m / "big").write_bytes(bytes(8 << 20))
    assert (server.root / "big").stat().st_size == 8 << 20
    assert server.logins() == 1


def test_the_time_at_a_prompt_does_not_count(bed):
    remote = bed.remote(password_server(bed))
    m, terminal = at_terminal(bed, remote, timeout=3)
    terminal.expect("password:")
    # A second mount on a silent link is the clock: it gives up when its longer timeout is over.
    silent = bed.remote(remote.server)
    silent.relay.stall()
    refusal(bed, silent, timeout=3.5)
    terminal.type(PASSWORD + "\r")
    assert terminal.status() == 0 and m.mounted


def test_ctrl_c_at_a_prompt(bed):
    remote = bed.remote(password_server(bed))
    m, terminal = at_terminal(bed, remote)
    terminal.expect("password:")
    terminal.type("abc\x03")
    assert terminal.status() != 0
    assert terminal.is_sane and not m.mounted
    terminal.close()
    wait_until(lambda: not processes_naming(remote.ssh_config), "ssh to end")
    assert "Failed password" not in remote.server.log.read_text()


def test_a_reconnect_never_prompts(bed):
    remote = bed.remote(password_server(bed))
    m, terminal = at_terminal(bed, remote, flags=["-f"], timeout=5)
    terminal.answer("password:", PASSWORD)
    wait_until(lambda: m.mounted)
    remote.relay.cut()
    with pytest.raises(OSError):
        (m / "new").write_text("")
    terminal.type("\x03")
    assert terminal.status() == 0
    assert terminal.shown.count("password:") == 1
    assert "Failed password" not in remote.server.log.read_text()


@AS_ROOT
def test_a_one_time_code(bed):
    server = bed.server(OneTimeCodeSshd)
    m, terminal = at_terminal(bed, bed.remote(server))
    terminal.answer("One-time password", server.CODE)
    assert terminal.status() == 0
    assert_serves(m, server.root)


def test_a_password_from_a_window(bed):
    remote = bed.remote(password_server(bed))
    askpass = bed.folder / "askpass"
    askpass.write_text(f'#!/bin/sh\necho >> {bed.folder}/asked\necho "{PASSWORD}"\n')
    askpass.chmod(0o755)
    m = bed.mount(remote, env={"SSH_ASKPASS": str(askpass), "SSH_ASKPASS_REQUIRE": "force"})
    assert_serves(m, remote.root)
    assert (bed.folder / "asked").read_text() == "\n"


def test_password_stdin_lasts_over_a_reconnect_and_shows_nowhere(bed):
    remote = bed.remote(password_server(bed))
    m = prepare(bed, remote, password_stdin=True)
    result = run(m, PASSWORD + "\n")
    assert (result.returncode, result.stderr) == (0, "")
    remote.relay.cut()
    assert_serves(m, remote.root)
    processes = processes_naming(remote.ssh_config)
    assert len(processes) >= 2
    places = [Path(f"/proc/{pid}/{name}") for pid in processes for name in ["cmdline", "environ"]]
    places += [path for folder in [m.cache, m.home] for path in folder.rglob("*") if path.is_file()]
    assert not [place for place in places if b"sesame" in place.read_bytes()]


def test_a_wrong_password_is_sent_once(bed):
    server = password_server(bed)
    line = refusal(bed, bed.remote(server), stdin="hunter2\n", password_stdin=True)
    assert "refused" in line and "hunter2" not in line
    assert server.log.read_text().count("Failed password") == 1


def test_a_jump_host_is_not_given_the_servers_password(bed):
    remote, jump = bed.remote(password_server(bed)), bed.remote(password_server(bed))
    jump_through(remote, jump)
    assert "guest@gate" in refusal(bed, remote, stdin=PASSWORD + "\n", password_stdin=True)
    assert " password for " not in jump.server.log.read_text()

    m, terminal = at_terminal(bed, remote)
    terminal.answer("guest@gate's password:", PASSWORD)
    terminal.answer("guest@127.0.0.1's password:", PASSWORD)
    assert terminal.status() == 0
    assert_serves(m, remote.root)
