import pytest

from tests.cli.shell import Ctl, empty
from tests.support.daemons import Daemons


@pytest.fixture(scope="package")
def mesh():
    """`a` is linked to `b`, which alone takes moved processes."""
    with Daemons() as daemons:
        b = daemons.start("b", "--accept-agents", "--guest-steps", "3000", "--guest-memory", "32M")
        a = daemons.start("a", peers=[b])
        a.sees("b")
        yield a, b


@pytest.fixture
def a(mesh):
    yield mesh[0]
    empty(mesh[0])


@pytest.fixture
def b(mesh):
    return mesh[1]


@pytest.fixture
def ctl():
    """`ctl(daemon)` is peerctl for that daemon."""
    started = []
    yield lambda daemon: Ctl(daemon.socket, started)
    for process in started:
        process.kill()
        process.wait()
        for stream in (process.stdin, process.stdout, process.stderr):
            if stream is not None:
                stream.close()
