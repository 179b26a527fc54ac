from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.data.patterns import INDEXED_BYTES, Pattern
from peerd.data.weights import INDEXED_ITEMS
from peerd.space.entry import Entry, Traits
from peerd.space.local.index import START, TupleIndex
from peerd.space.local.pattern_index import PatternIndex, oldest_first
from tests.support.compiled import replaces_code
from tests.support.strategies import close_values, naive_match, near_items

ANY = {"$any": True}
WIDE_MAP = {"a": 1} | {f"k{n}": n for n in range(INDEXED_ITEMS)}
PAYLOAD = bytes(INDEXED_BYTES + 1)
tuples = st.lists(close_values | st.sampled_from([WIDE_MAP, PAYLOAD, [PAYLOAD]]), min_size=1, max_size=2)


def _entry(order, fields):
    return Entry(order, order, fields, 100, Traits())


def _search(index, pattern):
    found, cursor = [], START
    while cursor is not None:
        more, cursor = index.search(pattern, cursor, 2, 0.0)
        found += [entry.order for entry in more]
    return found


def _matching(watchlist, fields):
    places = oldest_first(watchlist.lines(fields), 10**6)
    return [place.item for place in places if place.pattern.matches(fields)]


@settings(max_examples=80)
@given(st.data(), st.lists(tuples, min_size=1, max_size=12))
def test_the_index_finds_what_a_full_scan_does_oldest_first(data, stored):
    index = TupleIndex()
    entries = {
        order: _entry(order, stored[order]) for order in data.draw(st.permutations(range(len(stored))))
    }
    for entry in entries.values():
        index.add(entry)
    for order in data.draw(st.sets(st.sampled_from(sorted(entries)))):
        index.remove(entries.pop(order))
    assert _search(index, None) == sorted(entries)
    for fields in stored[:4]:
        wire = data.draw(near_items(fields))
        assert _search(index, Pattern(wire)) == [n for n in sorted(entries) if naive_match(wire, stored[n])]


@settings(max_examples=80)
@given(st.data(), st.lists(tuples, min_size=1, max_size=6))
def test_the_watchlist_finds_what_trying_every_pattern_does_oldest_first(data, stored):
    wires = dict(enumerate(data.draw(near_items(fields)) for fields in stored))
    watchlist = PatternIndex()
    for number, wire in wires.items():
        watchlist.add(number, Pattern(wire), number)
    for number in data.draw(st.sets(st.sampled_from(sorted(wires)), max_size=2)):
        watchlist.discard(number)
        del wires[number]
    for fields in stored:
        expected = [number for number, wire in wires.items() if naive_match(wire, fields)]
        assert _matching(watchlist, fields) == expected


class _Counting(Pattern):
    tried = 0

    def matches(self, fields):
        _Counting.tried += 1
        return super().matches(fields)


@replaces_code
def test_a_literal_in_any_field_leads_straight_to_its_tuple():
    index = TupleIndex()
    for n in range(5000):
        index.add(_entry(n, ["job", n, f"name{n}", {"id": n}, [0, -n]]))
    for position, literal in enumerate([4321, "name4321", {"id": 4321}, [ANY, -4321]], 1):
        wire = ["job", ANY, ANY, ANY, ANY]
        wire[position] = literal
        _Counting.tried = 0
        assert _search(index, _Counting(wire)) == [4321]
        assert _Counting.tried == 1


@replaces_code
def test_a_new_tuple_is_not_tried_against_unrelated_waiters():
    watchlist = PatternIndex()
    for n in range(5000):
        watchlist.add(n, _Counting(["reply", n, "done"]), n)
    _Counting.tried = 0
    assert _matching(watchlist, ["reply", 77, "done"]) == [77]
    assert _Counting.tried <= 3


def test_a_search_goes_on_correctly_when_tuples_are_removed_between_its_slices():
    index = TupleIndex()
    entries = [_entry(n, ["job", n]) for n in range(2000)]
    for entry in entries:
        index.add(entry)
    pattern = Pattern(["job", {"$any": True, "$as": "n"}], "n % 1000 == 999")
    found, cursor = index.search(pattern, START, 5, 0.0)
    assert not found and 0 < cursor < 999
    for entry in entries[:999] + entries[1000:1900]:
        index.remove(entry)
    assert [entry.order for entry in index.search(pattern, cursor, 1, 0.0)[0]] == [999]


@pytest.mark.parametrize("seed", range(10))
def test_searches_agree_with_a_full_scan_while_tuples_are_hidden_shown_and_put_back(seed):
    random, index, entries = Random(seed), TupleIndex(), {}
    wires = [["job", ANY, ANY], [ANY, 1, ANY], [ANY, ANY, {"k": 0}], [ANY, ANY, ANY]]
    for _ in range(60):
        start, action = random.randrange(300), random.choice(["add", "add", "hide", "hide", "show", "remove"])
        for order in range(start, start + random.choice([1, 30, 150])):
            entry = entries.get(order)
            if entry is None:
                if action == "add":
                    entries[order] = _entry(order, ["job", order % 2, {"k": order % 3}])
                    index.add(entries[order])
            elif action == "hide":
                entry.leased = True
            elif action == "show" and entry.leased:
                index.unhide(entry)
            elif action == "remove":
                index.remove(entries.pop(order))
        wire = random.choice(wires)
        visible = [n for n in sorted(entries) if not entries[n].leased]
        assert _search(index, Pattern(wire)) == [n for n in visible if naive_match(wire, entries[n].fields)]
        assert _search(index, None) == visible
        assert all(index.get(3, order) is entries.get(order) for order in range(start, start + 20))


@pytest.mark.parametrize("ahead", [[], [["job", "of another type"]]])
def test_a_lease_and_its_release_cost_the_same_among_many_leases(ahead):
    def steps_among(leases):
        steps = []
        index, pattern = TupleIndex(steps.append), Pattern(["job", {"$any": "int"}])
        entries = [_entry(n, fields) for n, fields in enumerate(ahead + [["job", n] for n in range(leases)])]
        for entry in entries:
            index.add(entry)
        for entry in entries[len(ahead) :]:
            assert index.search(pattern, START, 1, 0.0)[0] == [entry]
            entry.leased = True
        steps.clear()
        for entry in Random(1).sample(entries[len(ahead) :], 200):
            index.unhide(entry)
            assert index.search(pattern, START, 1, 0.0)[0] == [entry]
            entry.leased = True
        return sum(steps)

    assert 0 < steps_among(10_000) < 1.5 * steps_among(200)


def test_tuples_that_go_from_behind_an_old_one_are_freed_in_lots():
    index, entries = TupleIndex(), [_entry(n, ["t", n]) for n in range(40_000)]
    for entry in entries:
        index.add(entry)
    bucket, most = index._shelves[2].all, 0
    for entry in Random(1).sample(entries[1:], len(entries) - 4):
        before = len(bucket.entries)
        index.remove(entry)
        most = max(most, before - len(bucket.entries))
    assert 0 < most <= 4096 and len(bucket.entries) < 100
    assert _search(index, Pattern(["t", ANY])) == [entry.order for entry in entries if entry.fields]
