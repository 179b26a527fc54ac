import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from tests.support import quick
from tests.support.daemons import Daemons

# A loaded machine is no failure, and CI must not fail on an example that no earlier run has tried.
settings.register_profile(
    "peerd", deadline=None, suppress_health_check=[HealthCheck.too_slow], derandomize="CI" in os.environ
)
settings.register_profile("quick", settings.get_profile("peerd"), max_examples=20)
settings.load_profile("peerd")

# As `@pytest.mark.slow`, for every test whose id starts with one of these.
SLOW = (
    "tests/channels/test_simulated.py::test_the_guarantees_hold_through_faults",
    "tests/check/test_fuzz.py",
    "tests/check/test_symmetry.py::test_the_reduced_and_the_full_search_agree",
    "tests/data/test_codecs.py::test_a_short_encoding_of_many_values",
    "tests/mesh/test_namespaces",
    "tests/routes/test_brute_force.py",
    "tests/simulation/test_system.py",
    "tests/sync/test_failures.py::test_the_guarantees_hold_under_random_faults",
    "tests/sync/test_joins.py::test_a_thousand_agents",
    "tests/sync/test_peer_messages.py::test_a_damaged_message",
    "tests/test_demo.py",
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests that need no real time")
    parser.addoption("--rewrite-transcripts", action="store_true", help="record tests/transcripts/ anew")


def pytest_configure(config):
    # A shell starts background jobs with Ctrl-C ignored, and the commands under test would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if config.getoption("quick"):
        settings.load_profile("quick")
        config.pluginmanager.register(quick.RealTimeGuard())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.nodeid.startswith(SLOW):
            item.add_marker(pytest.mark.slow)
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=list(filter(quick.is_slow, items)))
        items[:] = [item for item in items if not quick.is_slow(item)]


@pytest.fixture
def daemons():
    with Daemons() as started:
        yield started


@pytest.fixture
def daemon(daemons):
    return daemons.start("a")
