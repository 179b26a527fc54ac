import pytest

from tests.cli.conftest import no_daemon, peerctl, short_dir  # noqa: F401 (fixtures)
from tests.support.daemons import Daemons


@pytest.fixture(scope="package")
def hosts():
    """Three hosts in a line. Tests keep apart by the names of their runs."""
    with Daemons() as daemons:
        yield daemons.chain("a", "b", "c", groups=dict.fromkeys("abc", "yard/east"))
