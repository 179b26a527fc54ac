import pytest

from tests.simulation.member_hosts import KeyedWorld
from tests.simulation.network import Network


@pytest.fixture
def world():
    """Its hosts link only to their peers."""
    return KeyedWorld(0)


@pytest.fixture
def lan():
    """Its hosts discover each other."""
    return KeyedWorld(0, Network(discovery=True))
