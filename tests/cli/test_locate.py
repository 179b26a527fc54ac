import os
import socket

import pytest

from peerd.client.connection import locate
from peerd.errors import NoDaemon


@pytest.fixture(autouse=True)
def private_places(monkeypatch, short_dir):
    monkeypatch.delenv("PEERD_SOCKET", raising=False)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(short_dir))
    monkeypatch.setattr(locate, "SYSTEM_SOCKET", str(short_dir / "system.sock"))
    (short_dir / "peerd").mkdir()


def listening(path):
    server = socket.socket(socket.AF_UNIX)
    server.bind(path)
    server.listen()
    return server


def reached(explicit=None):
    client = locate.open_socket(explicit)
    try:
        return client.getpeername()
    finally:
        client.close()


def test_a_named_socket_is_the_only_candidate(monkeypatch, short_dir):
    assert locate.socket_candidates(None) == [f"{short_dir}/peerd/peerd.sock", locate.SYSTEM_SOCKET]
    monkeypatch.setenv("PEERD_SOCKET", "from-variable")
    assert locate.socket_candidates(None) == ["from-variable"]
    assert locate.socket_candidates("from-flag") == ["from-flag"]


def test_the_users_daemon_comes_first_and_a_stale_socket_is_passed_over():
    with listening(locate.SYSTEM_SOCKET):
        with listening(locate.user_socket()):
            assert reached() == locate.user_socket()
        assert reached() == locate.SYSTEM_SOCKET


@pytest.mark.parametrize(("has_run_user", "place"), [(True, "/run/user/{}/peerd"), (False, "/tmp/peerd-{}")])
def test_without_a_runtime_directory_the_place_follows_from_the_user(monkeypatch, has_run_user, place):
    monkeypatch.delenv("XDG_RUNTIME_DIR")
    monkeypatch.setattr(os.path, "isdir", lambda path: has_run_user)
    assert locate.user_socket() == place.format(os.getuid()) + "/peerd.sock"


def test_a_shared_directory_is_trusted_only_if_it_is_the_users_own(monkeypatch):
    monkeypatch.setattr(locate, "_fallback_socket", locate.user_socket)
    with listening(locate.user_socket()):
        assert reached() == locate.user_socket()
        another = os.getuid() + 1
        monkeypatch.setattr(os, "getuid", lambda: another)
        with pytest.raises(NoDaemon, match="not your own directory"):
            reached()


def test_a_path_that_is_too_long_says_so(short_dir):
    with pytest.raises(NoDaemon, match="too long"):
        reached(short_dir / ("x" * 200))


def test_a_socket_closed_to_the_user_says_how_to_get_in():
    is_root = os.geteuid() == 0
    with listening(locate.user_socket()), listening(locate.SYSTEM_SOCKET):
        os.chmod(locate.user_socket(), 0)
        try:
            if is_root:
                os.seteuid(65534)
            with pytest.raises(NoDaemon, match=r"permission denied.*usermod"):
                reached()
        finally:
            if is_root:
                os.seteuid(0)
