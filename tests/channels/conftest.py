import pytest

from tests.channels.scene import Scene
from tests.cli.conftest import peerctl  # noqa: F401
from tests.support.browser import browser, chromium  # noqa: F401
from tests.support.daemons import Daemons


@pytest.fixture(scope="session")
def chain():
    with Daemons() as daemons:
        yield daemons.chain("a", "b", "c")


@pytest.fixture
def hosts(chain):
    """Three daemons in a row, with no channel."""
    yield chain
    for channel in chain[0].call("channel.list")["channels"]:
        chain[0].call("channel.destroy", end=channel["ends"][0])


@pytest.fixture
def scene():
    return Scene()
