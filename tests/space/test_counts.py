"""`scan` with `counts`, on virtual time."""

import pytest

from peerd.space.ops.counts import COUNTS_FIELD_CHARS, COUNTS_FIELDS
from tests.shared.stage import ANY, Stage


def _stage(tuples):
    stage = Stage("a")
    records = [stage.start("a", "out", tuple=fields, keep="memory") for fields in tuples]
    assert stage.finish(records[-1])["ok"]
    return stage


def _counts(stage, **fields):
    reply = stage.ask("a", "scan", counts=True, **fields)
    return reply["count"], [(repr(it["first"]), it["count"]) for it in reply["counts"]]


def test_it_counts_what_a_scan_would_list_by_first_field():
    unnamed = [[["list"]], [{"a": 1}], ["x" * (COUNTS_FIELD_CHARS + 1)]]
    stage = _stage([[True], [1], [1.0, "x"], ["temp", 1], ["temp", 2, 3], [None], ["job"], *unnamed])
    stage.set("a", "temp", "hall", 20)
    stage.ask("a", "in", pattern=["job"], lease=60)
    assert _counts(stage) == (10, [("'temp'", 3), ("1", 2), ("True", 1), ("None", 1)])
    assert _counts(stage, pattern=["temp", ANY, ANY]) == (2, [("'temp'", 2)])
    assert _counts(stage, limit=3) == (3, [("1", 2), ("True", 1)])
    assert _counts(stage, limit=0) == (0, [])


@pytest.mark.parametrize("common_first", [True, False])
def test_a_common_field_is_counted_exactly_among_too_many_others(common_first):
    common, unique = [["temp", n] for n in range(20)], [[n] for n in range(4 * COUNTS_FIELDS + 9)]
    total, counts = _counts(_stage(common + unique if common_first else unique + common))
    assert (total, counts[0]) == (len(common + unique), ("'temp'", 20))
    assert len(counts) <= COUNTS_FIELDS and {count for _, count in counts[1:]} == {1}


def test_a_long_count_lets_others_pass_and_frees_its_memory_when_cancelled():
    stage = _stage([["n", n] for n in range(3000)])
    counting = stage.start("a", "scan", counts=True)
    during = stage.start("a", "status")
    stage.start("a", "cancel", request=counting.request["id"])
    assert stage.finish(counting)["error"] == "cancelled"
    assert during.reply["memory"]["waiters"] > stage.ask("a", "status")["memory"]["waiters"] == 0
