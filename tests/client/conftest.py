import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

import peerd
from tests.client.driven import async_connect
from tests.client.meeting import chain
from tests.support.cutter import Cutter
from tests.support.daemons import Daemons


@pytest.fixture(scope="package")
def shared():
    with Daemons() as started:
        yield started


@pytest.fixture(scope="package")
def lone(shared):
    return shared.start("lone")


@pytest.fixture(scope="package")
def linked(shared):
    return shared.chain("here", "there")


@pytest.fixture(scope="package")
def trio():
    with Daemons() as started:
        yield chain(started)


def empty(daemon):
    with peerd.connect(daemon.socket) as space:
        space.unset(peerd.REST)
        space.drop(peerd.REST)


@pytest.fixture
def daemon(lone):
    """A daemon that tests share. Each leaves its space empty."""
    yield lone
    empty(lone)


@pytest.fixture
def pair(linked):
    yield linked
    for daemon in linked:
        empty(daemon)


@pytest.fixture(params=["blocking", "async"])
def connect(request, daemon):
    """`peerd.connect`, and then a stand-in that makes async clients. Clients are closed after the test."""
    with contextlib.ExitStack() as stack:
        connect = peerd.connect if request.param == "blocking" else stack.enter_context(async_connect())
        yield lambda socket=daemon.socket: stack.enter_context(connect(socket))


@pytest.fixture
def space(connect):
    return connect()


@pytest.fixture
def blocking(daemon):
    with peerd.connect(daemon.socket) as space:
        yield space


@pytest.fixture
async def aspace(daemon):
    async with peerd.connect_async(daemon.socket) as space:
        yield space


@pytest.fixture
def threads():
    # After a failure a thread may still be blocked, until its client is closed.
    pool = ThreadPoolExecutor(8)
    yield pool
    pool.shutdown(wait=False)


@pytest.fixture
def cutter(daemon):
    with Cutter(daemon) as started:
        yield started


@pytest.fixture
def cut_off(cutter):
    """Both clients share the reconnector, so most of its rules are tried with one."""
    with peerd.connect(cutter.socket, reconnect=True) as space:
        space.status()
        yield space


@pytest.fixture(scope="module")
def mortal():
    """A daemon that each test leaves running."""
    with Daemons() as daemons:
        yield daemons.start("mortal")
