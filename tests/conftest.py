import gc
import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from tests.support import compiled, quick
from tests.support.daemons import Daemons

# A loaded machine is no failure, and CI must not fail on an example that no earlier run has tried.
settings.register_profile(
    "peerd", deadline=None, suppress_health_check=[HealthCheck.too_slow], derandomize="CI" in os.environ
)
settings.register_profile("quick", settings.get_profile("peerd"), max_examples=quick.EXAMPLES)
settings.load_profile("peerd")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the tests that need no real time")
    parser.addoption("--thorough", action="store_true", help="let Hypothesis try twice as many examples")
    parser.addoption("--rewrite-transcripts", action="store_true", help="record tests/transcripts/ anew")


def pytest_configure(config):
    # A shell starts background jobs with Ctrl-C ignored, and the commands under test would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Otherwise each of a thousand processes would compile its modules again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    # A simulated world lives for a moment and dies whole. Python's defaults would search it many times.
    gc.set_threshold(50_000, 5, 10)
    # xdist would start with the files that have the most tests, which are not the longest.
    config.option.loadscopereorder = False
    if compiled.IS_COMPILED:
        compiled.skip_when_code_is_replaced()
    if config.getoption("quick"):
        settings.load_profile("quick")
        config.pluginmanager.register(quick.RealTimeGuard())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=list(filter(quick.is_slow, items)))
        items[:] = [item for item in items if not quick.is_slow(item)]
        for function in {item.function for item in items}:
            quick.try_fewer_examples(function, 5)
    elif not config.getoption("thorough"):
        for function in {item.function for item in items}:
            quick.try_fewer_examples(function, 2)
    if "PYTEST_XDIST_WORKER" in os.environ:
        _put_long_files_first(items)


def _put_long_files_first(items):
    """So that no worker is left with a long file while the others have finished."""
    longest = {item.path for item in items if item.get_closest_marker("timeout")}
    marked = {item.path for item in items if item.get_closest_marker("slow")}
    real = {item.path for item in items if quick.is_slow(item)}
    items.sort(key=lambda item: [item.path not in files for files in (longest, marked, real)])


def pytest_collection_finish():
    """Modules and collected tests stay to the end, so no garbage collection need visit them."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def daemons():
    with Daemons() as started:
        yield started
        # pytest shows this only if the test failed.
        for each in started.all:
            if each.process is not None:
                print(f"The log of {each.name} ends:\n{each.log[-2000:]}")


@pytest.fixture
def daemon(daemons):
    return daemons.start("a")
