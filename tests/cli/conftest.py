import tempfile
from pathlib import Path

import pytest

from tests.cli.shell import Ctl, empty
from tests.support.daemons import Daemons


@pytest.fixture
def short_dir():
    """A directory whose path is short enough for a socket."""
    with tempfile.TemporaryDirectory(prefix="cli") as directory:
        yield Path(directory)


@pytest.fixture
def peerctl():
    """Makes a `Ctl` for a socket. What it leaves running is ended after the test."""
    started = []
    yield lambda socket: Ctl(socket, started)
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def no_daemon(peerctl, short_dir):
    return peerctl(short_dir / "absent.sock")


@pytest.fixture(scope="module")
def shared_daemon():
    with Daemons() as daemons:
        yield daemons.start("a")


@pytest.fixture
def space(shared_daemon):
    """A daemon with no tuples."""
    empty(shared_daemon)
    return shared_daemon


@pytest.fixture
def ctl(peerctl, space):
    return peerctl(space.socket)
