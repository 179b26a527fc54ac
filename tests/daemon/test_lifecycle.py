"""Starting, reloading and stopping the real process."""

import grp
import os
import signal
import socket
import stat

import pytest

from tests.support.daemons import TOKEN, wait_for


def _refusal(daemon):
    status = daemon.launch().process.wait(30)
    return status, daemon.log


def test_a_second_daemon_disturbs_neither_the_socket_nor_the_store_of_the_first(daemons, daemon):
    daemon.call("out", tuple=["kept"])
    status, log = _refusal(daemons.make("b", "--socket", daemon.socket))
    assert status == 1 and "already running" in log
    status, log = _refusal(daemons.make("c", "--state-dir", daemon.state_dir))
    assert status == 1 and "--state-dir" in log
    assert daemon.tuples() == [["kept"]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--socket", "/tmp/" + "x" * 120], "too long"),
        (["--key-file", "/nonexistent/token"], "/nonexistent/token"),
        (["--state-dir", "/dev/null/state"], "--state-dir"),
        (["--name", "\x1b[2J"], "control characters"),
    ],
)
def test_a_daemon_that_cannot_start_says_why(daemons, arguments, cause):
    status, log = _refusal(daemons.make("a", *arguments, token=None))
    assert status in (1, 2) and cause in log and "\x1b" not in log


def test_a_file_in_the_sockets_place_is_left_alone(daemons):
    a = daemons.make("a")
    a.socket.write_text("notes")
    assert "not a socket" in _refusal(a)[1]
    assert a.socket.read_text() == "notes"


def test_the_socket_can_be_opened_to_a_group(daemons):
    a = daemons.start("a", "--socket-group", grp.getgrgid(os.getgid()).gr_name)
    assert (stat.S_IMODE(a.socket.stat().st_mode), a.socket.stat().st_gid) == (0o660, os.getgid())


def test_invite_join_and_rekey_decide_who_is_in_the_mesh_across_restarts(daemons):
    a = daemons.start("a")
    b = daemons.start("b", peers=[a], token=None)
    wait_for(lambda: "peerctl join" in str(b.status()["warnings"]))
    assert a.peers() == b.peers() == {}
    b.call("join", token=a.call("invite")["token"])
    a.sees("b")
    a.call("rekey")
    b.sees()
    a.stop()
    assert not a.socket.exists()
    assert a.start().call("invite")["token"] != TOKEN
    b.call("join", token=a.call("invite")["token"])
    a.sees("b")


def test_sighup_reloads_what_it_can_and_keeps_the_old_settings_if_the_new_are_bad(daemons):
    a = daemons.start("a")
    config = daemons.directory / "b.toml"
    config.write_text("")
    b = daemons.start("b", "--config", config)
    config.write_text(f'peer = ["{a.address}"]\ngroup = "lab"\nmax-tuples = 5\nfsync = "always"\n')
    b.process.send_signal(signal.SIGHUP)
    wait_for(lambda: a.peers().get("b", {}).get("group") == "lab")
    assert b.status()["limits"]["tuples"] == 5
    assert "fsync takes effect at the next start" in b.log
    config.write_text("group = ")
    b.process.send_signal(signal.SIGHUP)
    wait_for(lambda: "not reloaded" in b.log)
    assert b.status()["group"] == "lab"


def test_systemd_hears_of_readiness_life_reloading_and_stopping(daemons):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(path := str(daemons.directory / "notify"))
        manager.settimeout(30)
        a = daemons.make("a", env={"NOTIFY_SOCKET": path, "WATCHDOG_USEC": "200000"}).launch()

        def expect(wanted):
            while not (message := manager.recv(4096)).startswith(wanted):
                assert message == b"WATCHDOG=1"

        expect(b"STATUS=starting: reading the store")
        expect(b"READY=1\nSTATUS=a ")
        assert a.status()["name"] == "a"
        expect(b"WATCHDOG=1")
        expect(b"WATCHDOG=1")
        a.process.send_signal(signal.SIGHUP)
        expect(b"RELOADING=1\nMONOTONIC_USEC=")
        expect(b"READY=1")
        a.process.terminate()
        expect(b"STOPPING=1")
        assert a.process.wait(30) == 0


def test_the_daemon_runs_on_plain_asyncio_too(daemons):
    (daemons.directory / "uvloop.py").write_text("raise ImportError")
    a = daemons.start("a", "--fsync", "always", env={"PYTHONPATH": str(daemons.directory)})
    b = daemons.start("b", peers=[a])
    b.call("out", tuple=["x"], host="a", wait=True)
    assert a.call("in", pattern=["x"], timeout=0)["tuple"] == ["x"]
    a.stop()
