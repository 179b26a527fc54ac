"""What clients hear from a daemon that has been started, and does not listen yet."""

import grp
import os
import stat

import pytest

import peerd
from peerd.client.connection import locate
from tests.cli.shell import values
from tests.support.daemons import TOKEN, wait_for


@pytest.fixture
def starting(daemons):
    """It stays so until its key file, which is a FIFO, is written."""
    group = grp.getgrgid(os.getgid()).gr_name
    os.mkfifo(key_file := daemons.directory / "key")
    daemon = daemons.make("a", "--key-file", key_file, "--socket-group", group, token=None).launch()
    daemon.key_file = key_file
    wait_for(lambda: locate.is_starting(str(daemon.socket)))
    return daemon


def test_clients_peerctl_and_doctor_say_that_it_is_starting_until_it_is_ready(starting, peerctl):
    with pytest.raises(peerd.NoDaemon, match="is starting"):
        peerd.connect(starting.socket)
    ctl = peerctl(starting.socket)
    message = ctl.refused("status", status=3)
    assert "is starting" in message and "start one" not in message
    [finding] = values(ctl.run("doctor", "--json", status=1)[0])
    assert finding["check"] == "socket" and "is starting" in finding["message"]
    assert stat.S_IMODE(os.stat(f"{starting.socket}.lock").st_mode) == 0o640, "its group can ask too"
    starting.key_file.write_text(TOKEN)
    starting.ready()
    assert not locate.is_starting(str(starting.socket))


def test_a_daemon_that_was_killed_as_it_started_is_not_waited_for(starting):
    starting.kill()
    with pytest.raises(peerd.NoDaemon, match="start one"):
        peerd.connect(starting.socket)


def test_a_users_daemon_that_is_starting_is_not_passed_over_for_the_systems(starting, daemons, monkeypatch):
    monkeypatch.delenv("PEERD_SOCKET", raising=False)
    monkeypatch.setattr(locate, "user_socket", lambda: str(starting.socket))
    monkeypatch.setattr(locate, "SYSTEM_SOCKET", str(daemons.start("system").socket))
    with pytest.raises(peerd.NoDaemon, match="is starting"):
        peerd.connect()
