"""Reaching a server: the forms of a remote, the choice of transport, and what can go wrong."""

import os
import random
import shlex
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from connecting import AS_ROOT, BOTH, assert_serves, prepare, refusal, run, transports

from rig import Link, wait_until
from rig.background import processes_naming
from rig.process import descendants, kill_tree

MIB = 1 << 20


@BOTH
@pytest.mark.parametrize("folder", ["", "files/below"])
def test_a_folder_is_relative_to_the_login_folder(bed, server, remote, transport, folder):
    (server.home / folder).mkdir(exist_ok=True)
    m = bed.mount(f"server:{folder}", flags=["-F", remote.ssh_config], transport=transport)
    assert_serves(m, server.home / folder)


def test_an_address_in_brackets(bed, remote, root):
    m = bed.mount("[::1]:files", flags=["-F", remote.ssh_config])
    assert_serves(m, root)


@pytest.mark.skipif(not Path("/proc/net/if_inet6").exists(), reason="the kernel has no IPv6")
@BOTH
def test_an_ipv6_socket_with_user_and_port_from_the_command_line(bed, remote, root, transport):
    address = "::ffff:127.0.0.1"
    remote.configure(HostName=None, User="stranger", Port=None)
    remote.known_hosts.write_text(remote.known_hosts.read_text().replace("127.0.0.1", address))
    flags = ["-F", remote.ssh_config, "-p", str(remote.port)]
    assert_serves(bed.mount(f"guest@[{address}]:files", flags=flags, transport=transport), root)


def test_a_host_by_name(mount, remote, root):
    remote.configure(HostName="localhost", AddressFamily="inet")
    remote.known_hosts.write_text(remote.known_hosts.read_text().replace("127.0.0.1", "localhost"))
    assert_serves(mount(transport="libssh2"), root)


@BOTH
def test_an_account_without_a_shell(bed, transport):
    server = bed.server(shell="/usr/sbin/nologin", config={"Subsystem": "sftp internal-sftp"})
    assert_serves(bed.mount(bed.remote(server), transport=transport), server.root)


@AS_ROOT
def test_the_options_of_an_fstab_line_in_any_letter_case(bed, server, remote, root):
    remote.configure(IdentityFile="/nonexistent")
    options = (
        "rw,noauto,user,_netdev,nofail,x-systemd.automount,allow_other,default_permissions,"
        f"reconnect,idmap=user,identityfile={server.client_key},ServerAliveInterval=15,"
        "CONNECTTIMEOUT=30"
    )
    assert_serves(bed.mount(remote, flags=["-o", options]), root)


@AS_ROOT
def test_idmap_user_where_the_login_folder_is_someone_elses(bed):
    account, other = 4001, 4002
    bed.folder.chmod(0o755)
    server = bed.server(config={"Subsystem": "sftp internal-sftp"})
    passwd = server.folder / "passwd"
    passwd.write_text(passwd.read_text().replace(":0:0:", f":{account}:{account}:"))
    os.chown(server.home, other, other)
    for name, owner in [("mine", account), ("theirs", other)]:
        (server.root / name).touch()
        os.chown(server.root / name, owner, owner)
    m = bed.mount(bed.remote(server), idmap="user")
    assert (m / "mine").stat().st_uid == os.getuid()
    assert (m / "theirs").stat().st_uid == other


@BOTH
@pytest.mark.parametrize("subsystem", [None, "sftp /nonexistent/sftp-server"])
def test_no_sftp_subsystem(bed, transport, subsystem):
    remote = bed.remote(bed.server(config={"Subsystem": subsystem}))
    assert "no SFTP subsystem" in refusal(bed, remote, transport=transport, timeout=600)


@BOTH
def test_a_login_script_that_prints(bed, server, remote, transport):
    server.set_subsystem(["sh", "-c", 'echo Welcome aboard; exec "$@"', "sh", *server.sftp_server])
    assert "Welcome aboard" in refusal(bed, remote, transport=transport, timeout=600)


@BOTH
def test_more_complaints_than_the_window_holds(mount, server, root, transport):
    size = 40 * MIB if transport == "libssh2" else 3 * MIB
    script = f'head -c {size} /dev/zero >&2; exec "$@"'
    server.set_subsystem(["sh", "-c", script, "sh", *server.sftp_server])
    # sshd discards the standard error of a subsystem, but not that of a command.
    m = mount(transport=transport, sftp_server=f". {server.folder}/subsystem", max_conns=1)
    assert_serves(m, root)


@BOTH
def test_an_unreachable_host(bed, remote, relay, transport):
    relay.refuse()
    assert "Connection refused" in refusal(bed, remote, transport=transport, timeout=1)
    relay.heal()
    relay.stall()
    assert "no answer" in refusal(bed, remote, transport=transport, timeout=0.5)
    assert not processes_naming(remote.ssh_config)


@pytest.mark.parametrize("name", ["-oProxyCommand=touch x", "a;touch x", "a`touch x`", "a\nb"])
def test_a_name_cannot_become_an_option_or_a_command(bed, remote, name):
    remote.configure(ProxyCommand="false %h %r")
    for source in [f"guest@{name}:", f"{name}@server:"]:
        m = prepare(bed, remote)
        command = [m.command()[0], "-F", remote.ssh_config, "--", source, m.path]
        result = run(m, command=command, cwd=bed.folder)
        assert result.returncode == 2 and " name; " in result.stderr
    assert not (bed.folder / "x").exists()


def test_a_setting_that_ssh_refuses(bed, remote):
    assert "maybe" in refusal(bed, remote, status=2, StrictHostKeyChecking="maybe")


def test_what_an_alias_sets_up_for_a_shell_is_left_out(bed, mount, remote, root):
    remote.configure(
        RemoteCommand="tmux attach",
        RequestTTY="force",
        StdinNull="yes",
        ForkAfterAuthentication="yes",
        PermitLocalCommand="yes",
        LocalCommand=f"touch {bed.folder}/ran",
        LocalForward=f"{bed.folder}/forward {bed.folder}/nowhere",
    )
    assert_serves(mount(transport="ssh"), root)
    assert not (bed.folder / "ran").exists() and not (bed.folder / "forward").exists()


@pytest.mark.parametrize(
    "setting",
    [
        {"Ciphers": "chacha20-poly1305@openssh.com"},
        {"MACs": "hmac-sha2-512-etm@openssh.com"},
        {"KexAlgorithms": "sntrup761x25519-sha512@openssh.com"},
        {"RevokedHostKeys": "/dev/null"},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_a_setting_that_libssh2_would_ignore_goes_to_ssh(bed, mount, remote, setting):
    assert "use transport=auto" in refusal(bed, remote, transport="libssh2", **setting)
    assert set(transports(mount(flags=["-d"], **setting))) == {"ssh"}


def test_libssh2_offers_no_weak_algorithm(bed):
    remote = bed.remote(bed.server(config={"Ciphers": "aes128-cbc"}))
    assert "key exchange" in refusal(bed, remote, transport="libssh2")
    assert "no algorithm in common" in refusal(bed, remote)


def test_a_server_that_libssh2_cannot_talk_to_is_tried_only_once(bed):
    server = bed.server(config={"Ciphers": "aes256-gcm@openssh.com"})
    remote = bed.remote(server)
    m = bed.mount(remote, flags=["-d"], max_conns=1)
    remote.relay.cut()
    assert_serves(m, server.root)
    assert transports(m) == ["ssh", "ssh"]
    assert m.log().count("turning to ssh") == 1


def test_data_from_a_far_server_moves_over_libssh2(mount, relay, root):
    relay.shape(Link(round_trip=0.01))
    (root / "big").write_bytes(bytes(4 * MIB))
    m = mount(flags=["-d"])
    assert (m / "big").read_bytes() == bytes(4 * MIB)
    wait_until(lambda: len(transports(m)) > 1, "a connection for data")
    assert set(transports(m)) == {"libssh2"}


@BOTH
@pytest.mark.parametrize("flags", [[], ["-C"]], ids=["plain", "compressed"])
def test_both_ways_at_once_while_the_keys_change(bed, transport, flags):
    server = bed.server(config={"RekeyLimit": "1M"})
    remote = bed.remote(server)
    data = random.Random(1).randbytes(MIB // 2).hex().encode() * 3
    (server.root / "down").write_bytes(data)
    m = bed.mount(remote, flags=flags, transport=transport, max_conns=1)
    with ThreadPoolExecutor() as pool:
        download = pool.submit((m / "down").read_bytes)
        (m / "up").write_bytes(data)
        assert download.result() == data == (server.root / "up").read_bytes()
    assert server.logins() == 1
    assert (remote.relay.counters().bytes_down < len(data)) == bool(flags)


@BOTH
def test_relative_paths_still_work_at_a_reconnect(bed, server, remote, root, transport):
    remote.configure(IdentityFile="client_key", UserKnownHostsFile=remote.known_hosts.name)
    m = prepare(bed, remote.source, flags=["-F", remote.ssh_config.name], transport=transport)
    assert run(m, cwd=server.folder).returncode == 0
    remote.relay.cut()
    assert_serves(m, root)


def test_ssh_heeds_signals_and_never_stays_behind(bed, remote, root):
    m = prepare(bed, remote, transport="ssh", max_conns=1)
    assert run(m).returncode == 0
    (daemon,) = processes_naming(m.path)
    (first,) = descendants(daemon)
    os.kill(first, signal.SIGTERM)
    wait_until(lambda: not Path(f"/proc/{first}").exists(), "ssh to end and be reaped")
    assert_serves(m, root)
    # On a silent link, ssh would wait for ever to close its channel.
    remote.relay.stall()
    os.kill(daemon, signal.SIGKILL)
    wait_until(lambda: not processes_naming(remote.ssh_config), "ssh to end")


def test_ssh_command(bed, mount, root):
    wrapper = bed.folder / "my ssh"
    wrapper.write_text(f'#!/bin/sh\necho "$1" > {bed.folder}/ran\nshift\nexec ssh "$@"\n')
    wrapper.chmod(0o755)
    assert_serves(mount(ssh_command=f"'{wrapper}' 'two words'"), root)
    assert (bed.folder / "ran").read_text() == "two words\n"


@BOTH
def test_sftp_server(bed, transport):
    server = bed.server(config={"Subsystem": "files internal-sftp"})
    remote = bed.remote(server)
    for name in ["files", shlex.join(server.sftp_server)]:
        assert_serves(bed.mount(remote, transport=transport, sftp_server=name), server.root)


def serve(bed, server, connection):
    with connection:
        process = subprocess.Popen(server.sftp_server, stdin=connection, stdout=connection)
    bed.stack.callback(kill_tree, process)


def test_directport(bed, server, root):
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        listener.settimeout(60)
        pool.submit(lambda: serve(bed, server, listener.accept()[0]))
        m = bed.mount(f"127.0.0.1:{root}", directport=listener.getsockname()[1], max_conns=1)
        assert_serves(m, root)
        m.unmount()


def test_passive(bed, server, root):
    ours, theirs = socket.socketpair()
    serve(bed, server, theirs)
    m = prepare(bed, f":{root}", passive=True)
    with ours:
        daemon = subprocess.Popen(m.command(), stdin=ours, stdout=ours, env=m.env)
    wait_until(lambda: m.mounted or daemon.poll() is not None)
    assert_serves(m, root)
    daemon.terminate()
    assert daemon.wait() == 0


def test_two_aliases_of_an_account_share_a_cache_and_another_port_does_not(bed, server, remote):
    cache = bed.folder / "cache"
    for alias in ["one", "two"]:
        bed.mount(f"{alias}:files", flags=["-F", remote.ssh_config], cache_dir=cache).unmount()
    flags = ["-F", bed.remote(server).ssh_config]
    assert str(cache) in refusal(bed, "one:files", flags=flags, cache_dir=cache)
