import pytest

from tests.support.daemons import Daemons


@pytest.fixture(scope="package")
def hosts():
    """A device's daemon and a server's, for tests that leave them as they were."""
    with Daemons() as daemons:
        yield daemons.chain("pi", "laptop")
