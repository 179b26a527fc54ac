"""Tells the tests that need no real time from the rest, for `pytest --quick`."""

import contextlib
import inspect
import sys
import threading
import time
from unittest import mock

import pytest
from hypothesis import settings

# Of a test that has a parameter `seed`, only the seeds below this are quick.
SEEDS = 2
# Hypothesis tries this many examples, or a fifth of what the test asks for if that is more.
EXAMPLES = 20

_REAL_FIXTURES = {"daemons", "chromium"}
# Python's audit events for what no quick test does.
_REAL = {
    "subprocess.Popen": "starts a process",
    "os.fork": "starts a process",
    "os.forkpty": "starts a process",
    "os.posix_spawn": "starts a process",
    "os.system": "starts a process",
    "socket.bind": "listens on a socket",
}


def is_slow(item):
    """What can be told without running the test."""
    seed = item.callspec.params.get("seed") if hasattr(item, "callspec") else None
    return (
        item.get_closest_marker("slow") is not None
        or not _REAL_FIXTURES.isdisjoint(item.fixturenames)
        or inspect.iscoroutinefunction(item.function)
        or (type(seed) is int and seed >= SEEDS)
    )


def try_fewer_examples(function, divisor):
    """A profile of Hypothesis does not reach a test that has its own `@settings`."""
    asked = getattr(function, "_hypothesis_internal_use_settings", None)
    if asked is not None and asked.max_examples > EXAMPLES:
        fewer = max(EXAMPLES, asked.max_examples // divisor)
        function._hypothesis_internal_use_settings = settings(asked, max_examples=fewer)


class RealTimeGuard:
    """A plugin that skips a test as soon as it, or a fixture, starts a process, listens or sleeps."""

    def __init__(self):
        self._armed = False
        sys.addaudithook(self._audit)

    def _audit(self, event, _):
        if event in _REAL:
            self._skip(_REAL[event])

    def _skip(self, what):
        if self._armed and threading.current_thread() is threading.main_thread():
            # Only once, so that the test can still clean up.
            self._armed = False
            pytest.skip(f"not quick: it {what}")

    @contextlib.contextmanager
    def _watching(self):
        real_sleep = time.sleep

        def sleep(seconds):
            self._skip("sleeps")
            real_sleep(seconds)

        self._armed = True
        try:
            with mock.patch("time.sleep", sleep):
                yield
        finally:
            self._armed = False

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_setup(self):
        with self._watching():
            return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self):
        with self._watching():
            return (yield)
