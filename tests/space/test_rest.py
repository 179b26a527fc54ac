"""The rest wildcard in each op that takes a pattern."""

import math

import pytest

from peerd.data.syntax import read_pattern
from tests.space.test_slow_links import Chain

REST = {"$any": "rest"}
STORED = [["log", 1, 2], ["other"], ["log"], ["log", *range(40)], ["log", 3]]
LOGS = [fields for fields in STORED if fields[0] == "log"]


def _chain(**settings):
    chain = Chain(rate=math.inf, **settings)
    for fields in STORED:
        chain.call("a", "out", tuple=fields)
    return chain


@pytest.mark.parametrize(("on", "where"), [("a", {}), ("b", {"host": "a"}), ("b", {"group": "/"})])
def test_tuples_of_every_length_are_taken_oldest_first(on, where):
    chain = _chain()
    taken = [chain.ask(on, "in", pattern=["log", REST], timeout=0, **where).get("tuple") for _ in STORED]
    assert taken == [*LOGS, None]


def test_takers_with_and_without_it_wait_in_one_line():
    chain = _chain()
    takers = [chain.start("a", "in", pattern=it) for it in (["t", REST], ["t", 1], ["t", 1, 2, REST], [REST])]
    assert chain.finish(takers.pop())["tuple"] == STORED[0]
    for fields in (["t", 1], ["t", 1, 2], ["t", 1]):
        chain.call("a", "out", tuple=fields)
    assert [chain.finish(taker)["tuple"] for taker in takers] == [["t", 1], ["t", 1], ["t", 1, 2]]


def test_leased_tuples_are_passed_and_come_back_in_their_places():
    chain = Chain(rate=math.inf)
    stored = [["t", *[n] * (n % 3)] for n in range(60)]
    for fields in stored:
        chain.call("a", "out", tuple=fields)
    leases = [chain.call("a", "in", pattern=["t", REST], lease=60) for _ in stored]
    assert [lease["tuple"] for lease in leases] == stored
    for lease in reversed(leases):
        chain.call("a", "release", lease=lease["lease"])
    assert [chain.call("a", "in", pattern=["t", REST])["tuple"] for _ in stored] == stored


def test_a_guard_sees_the_items_as_a_list():
    reply = _chain().call("a", "rd", pattern=read_pattern(["log", "?xs:rest"]), where="len(xs) == 1")
    assert reply["tuple"] == ["log", 3]


def test_a_lookup_reports_stored_and_later_tuples():
    chain = _chain()
    find = chain.start("b", "find", group="/", pattern=["log", REST], lifetime=2)
    chain.run(1)
    chain.call("a", "out", tuple=["log", 4, 5, 6])
    chain.finish(find)
    assert [event["tuple"] for _, event in find.events] == [*LOGS, ["log", 4, 5, 6]]


def test_an_old_host_is_not_asked_and_the_caller_is_told_to_upgrade_it(caplog):
    chain, pattern = _chain(protocol=1), ["log", [REST]]
    reply = chain.ask("b", "rd", pattern=pattern, host="a")
    assert reply["error"] == "bad_request" and "on a" in reply["message"] and "upgrade" in reply["message"]
    reply = chain.ask("b", "in", pattern=pattern, group="/", timeout=1)
    assert reply["error"] == "timeout" and "upgrade" in reply["message"]
    assert chain.call("b", "find", group="/", pattern=pattern)["missed"] == ["a"]
    assert chain.call("b", "find", group="elsewhere", pattern=pattern)["missed"] == []
    assert "reset" not in caplog.text


def test_an_offer_refuses_it():
    reply = Chain(rate=math.inf).ask("a", "sync", agent="p", offers=[{"gate": "g", "fields": [1, REST]}])
    assert reply["error"] == "bad_request" and "rest" in reply["message"]


def test_words_that_were_names_or_text_stay_so():
    assert read_pattern(["?rest", "rest", "...", "_:rest"]) == [
        {"$any": True, "$as": "rest"},
        "rest",
        "...",
        REST,
    ]
