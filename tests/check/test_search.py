import itertools

import pytest

from peerd.check.budget import Budget
from peerd.check.model import LimitReached
from peerd.check.search import search
from tests.check.helpers import Table, figures


class Endless(Table):
    def initial(self):
        return 0

    def successors(self, state):
        return [("up", state + 1)]


def test_the_trace_is_a_shortest_one_whichever_branch_comes_first():
    result = search(Table("s long a", "a on b", "b on far", "s short c", "c stop near"))
    assert result.trace() == ["short", "stop"]
    assert (result.path[-1], result.deadlocks) == ("near", 2)


def test_each_firing_is_an_edge_even_between_the_same_states():
    assert figures(search(Table("s a t", "s b t", "t back s", "t stay t"))) == (2, 4, False)


def test_successful_termination_is_no_deadlock():
    assert search(Table("s a t", finals=["t"])).deadlock is False
    assert search(Table("s a t", "s b u", finals=["t"])).trace() == ["b"]


@pytest.mark.parametrize("limit", [1, 2, 256, 257, 1000])
def test_at_the_state_limit_there_is_no_verdict(limit):
    result = search(Endless(), Budget(states=limit))
    assert (result.states, result.deadlock, result.complete) == (limit, None, False)
    assert "--max-states" in result.limit


def test_a_model_that_just_fits_the_limit_is_complete():
    assert figures(search(Table("s a t", "t b s"), Budget(states=2))) == (2, 2, False)


def test_a_deadlock_found_before_the_limit_stands():
    result = search(Table("s a dead", "s b t", "t c u"), Budget(states=3))
    assert (result.deadlock, result.complete, result.trace()) == (True, False, ["a"])


def test_the_memory_limit_stops_a_single_state_with_endless_successors():
    class Wide(Endless):
        def successors(self, state):
            return (("to", number) for number in itertools.count())

    result = search(Wide(), Budget(memory_bytes=1))
    assert result.deadlock is None
    assert "--max-memory" in result.limit


@pytest.mark.parametrize("error", [LimitReached("the depth limit"), MemoryError()])
def test_a_model_that_runs_out_of_room_leaves_the_search_incomplete(error):
    class Failing(Endless):
        def successors(self, state):
            raise error

    assert search(Failing()).deadlock is None


def test_progress_gives_the_counts_so_far():
    seen = []
    search(Endless(), Budget(states=600, progress=seen.append))
    assert [message.split(", ")[:2] for message in seen] == [
        ["256 states", "255 edges"],
        ["512 states", "511 edges"],
    ]
