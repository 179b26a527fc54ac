import _thread

import pytest

from peerd.data.slicing import SLICE_VALUES, in_slices, paced, spend
from tests.data.test_long import finish
from tests.support.daemons import wait_for

COUNT = 5 * SLICE_VALUES


def test_the_function_runs_only_while_its_caller_waits():
    seen = []
    steps = in_slices(lambda: seen.extend(paced(range(COUNT), COUNT)) or "result")
    progress = [len(seen) for _ in range(3) if next(steps) is None]
    assert 0 < progress[0] < progress[1] < progress[2] <= 3 * SLICE_VALUES + 3
    assert finish(steps) == "result" and seen == list(range(COUNT))


def test_its_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        finish(in_slices(lambda: (spend(COUNT), 1 / 0)))


def test_a_function_that_is_abandoned_unwinds_and_does_no_more():
    reached = []

    def function():
        try:
            spend(COUNT)
            reached.append("went on")
        finally:
            reached.append("unwound")

    steps = in_slices(function)
    next(steps)
    steps.close()
    assert wait_for(lambda: reached) == ["unwound"]


def test_with_no_thread_to_be_had_it_runs_at_once(monkeypatch):
    def refuse(*_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(_thread, "start_new_thread", refuse)
    assert finish(in_slices(lambda: sum(paced(range(COUNT), COUNT)))) == sum(range(COUNT))
