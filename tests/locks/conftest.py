import pytest

from tests.cli.conftest import peerctl  # noqa: F401
from tests.support.daemons import Daemons


@pytest.fixture(scope="package")
def trio():
    """Three daemons, each linked to both others. A test that stops one starts it again."""
    with Daemons() as daemons:
        hosts = []
        for name in "abc":
            hosts.append(daemons.start(name, peers=hosts))
        for host in hosts:
            host.sees(*set("abc") - {host.name})
        yield hosts
