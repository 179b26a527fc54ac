"""What is new in lookups, `drop` and the rest wildcard, with a released daemon in the middle.

a ---- old ---- b
"""

import pytest

from tests.compat.checks import assert_understood
from tests.compat.release import CURRENT
from tests.support.daemons import ANY, wait_for

READINGS = ["reading", ANY]
REST = ["rest", {"$any": "rest"}]


@pytest.fixture
def mesh(daemons, release):
    old = release.start(daemons, "old")
    a, b = (CURRENT.start(daemons, name, peers=[old]) for name in "ab")
    a.sees("old", "b")
    b.sees("old", "a")
    yield a, old, b
    assert_understood([a, old, b])


def test_drop_and_rest_are_refused_for_the_release_and_cross_it(mesh):
    a, old, b = mesh
    for daemon in (old, b):
        daemon.call("out", tuple=["rest", 1, 2])
    for op, pattern in (("drop", ["rest", 1, 2]), ("drop", REST), ("rd", REST), ("in", REST)):
        reply = a.ask(op, pattern=pattern, host="old")
        assert reply["error"] == "bad_request" and "upgrade" in reply["message"]
    found = a.call("find", group="/", pattern=REST)
    assert ([event["host"] for event in found["events"]], found["missed"]) == (["b"], ["old"])
    assert a.call("drop", pattern=REST, host="b")["count"] == 1
    assert (old.tuples(), b.tuples()) == ([["rest", 1, 2]], [])


def test_the_release_asks_answers_and_relays_a_copying_lookup_but_holds_none(mesh):
    a, old, b = mesh

    def readings(daemon):
        return sorted(fields[1] for fields in daemon.tuples(pattern=READINGS))

    b.call("set", tuple=["reading", "shared"], group="/")
    old.call("find", group="/", pattern=READINGS, copy=True, lifetime=600)
    b.call("out", tuple=["reading", "b first"])
    wait_for(lambda: readings(old) == ["b first"])
    b.call("unset", pattern=["reading", "shared"])
    wait_for(lambda: not readings(a))
    assert b.stats()["held_lookups"] == 0

    a.call("find", group="/", pattern=READINGS, copy=True, lifetime=600)
    old.call("out", tuple=["reading", "old first"])
    wait_for(lambda: readings(a) == ["b first", "old first"])
    a.stop()
    b.sees("old")
    for daemon in (old, b):
        daemon.call("out", tuple=["reading", f"{daemon.name} gone"])
        daemon.call("in", pattern=["reading", f"{daemon.name} gone"])
        daemon.call("out", tuple=["reading", f"{daemon.name} last"])
    a.start()
    wait_for(lambda: {"b last", "old last"} <= set(readings(a)) and not b.stats()["kept_results"])
    assert readings(a) == ["b first", "b gone", "b last", "old first", "old last"]

    a.call("lookups", stop=a.call("lookups")["lookups"][0]["lookup"])
    wait_for(lambda: not b.stats()["held_lookups"])

    # Upgraded, it goes on with the lookup and the notes that the release stored.
    wait_for(lambda: "b last" in readings(old))
    before = readings(old)
    old.stop()
    CURRENT.restart(old)
    wait_for(lambda: b.stats()["held_lookups"])
    old.stop()
    b.call("out", tuple=["reading", "upgraded"])
    b.call("in", pattern=["reading", "upgraded"])
    old.start()
    wait_for(lambda: old.peers().keys() >= {"b"} and not b.stats()["kept_results"])
    b.call("out", tuple=["reading", "very last"])
    wait_for(lambda: "very last" in readings(old))
    assert readings(old) == [*before, "upgraded", "very last"]
