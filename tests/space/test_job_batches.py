"""`in` with `more` and `ack` with `also`, on virtual time."""

import pytest

from peerd.api.framing import JsonLines
from peerd.limits import Quotas
from tests.shared.stage import Stage
from tests.space.test_jobs import JOB, _lease, _submit


def _leased(reply):
    """By each job's number, its lease."""
    return {fields[1]: lease for lease, fields in [(reply["lease"], reply["tuple"]), *reply.get("more", ())]}


def _take(stage, on="a", more=100, **fields):
    return _leased(stage.ask(on, "in", pattern=JOB, lease=30, more=more, **fields))


def test_more_gives_the_next_in_line_while_they_are_alike_and_new():
    stage = Stage("a")
    _submit(stage, "a", range(6))
    _submit(stage, "a", [6, 7], max_deliveries=2)
    _submit(stage, "a", [8, 9], priority=1)
    batches = [_take(stage, more=3) for _ in range(4)]
    assert list(map(list, batches)) == [[8, 9], [0, 1, 2, 3], [4, 5], [6, 7]]
    for lease in batches[2].values():
        assert stage.ask("a", "release", lease=lease)["ok"]
    assert list(_take(stage)) == [4]
    stage.restart("a")
    assert stage.tuples("a") == [["job", 5]] and stage.ask("a", "ack", lease=batches[1][3])["ok"]


def test_a_reply_with_more_stays_short():
    stage = Stage("a")
    _submit(stage, "a", [letter * 30_000 for letter in "abc"] + ["d" * 100_000, "e"])
    assert [len(_take(stage)) for _ in range(4)] == [2, 1, 1, 1]


def test_a_waiting_taker_gets_jobs_that_arrive_together_but_none_of_an_earlier_taker():
    stage = Stage("ab")
    takers = [stage.start("a", "in", pattern=JOB, lease=30, more=more) for more in (100, 0)]
    _submit(stage, "b", range(5), host="a")
    assert [list(_leased(stage.finish(taker))) for taker in takers] == [[0, 2, 3, 4], [1]]


def test_a_client_that_goes_before_its_reply_spends_no_delivery():
    stage = Stage("a")
    _submit(stage, "a", range(3))
    node = stage.machines["a"].node

    class Gone:
        def write(self, data):
            return 0

        def set_reading(self, reading=True):
            pass

        close = set_reading

    session = node.connect(JsonLines(), Gone())
    session.received(b'{"op": "in", "pattern": ["job", {"$any": true}], "lease": 30, "more": 5}\n')
    stage.run(0.1)
    assert stage.tuples("a") == []
    session.lost()
    stage.run(0.1)
    assert list(_take(stage)) == [0, 1, 2]


def test_also_ends_all_the_leases_and_sends_their_result_to_the_submitter():
    stage = Stage("ab")
    _submit(stage, "b", range(3), host="a", reply=True, wait=True)
    first, *others = _take(stage).values()
    assert len(others) == 2 and stage.ask("a", "ack", lease=first, also=others, out=[["done"]])["ok"]
    stage.restart("a")
    stage.shows("b", ["done"])
    assert stage.ask("a", "status")["bytes"] == 0


@pytest.mark.parametrize(
    ("fault", "error"),
    [
        ("released", "lease_expired"),
        ("twice", "bad_request"),
        ("another reply", "bad_request"),
        ("another host", "bad_request"),
        ("offline", "bad_request"),
        ("no room", "full"),
    ],
)
def test_also_ends_none_if_it_cannot_end_all(fault, error):
    stage = Stage("ab", a={"quotas": Quotas(bytes=100_000)})
    _submit(stage, "a", range(2))
    leases = list(_take(stage).values())
    home = "b" if fault == "another host" else "a"
    _submit(stage, home, [2], reply=fault == "another reply")
    last = leases[0] if fault == "twice" else _lease(stage, "a", host=home)
    if fault == "released":
        stage.ask("a", "release", lease=last, delay=60)
    fields = {"out": [["done", "x" * 200_000 * (fault == "no room")]], "offline": fault == "offline"}
    assert stage.ask("a", "ack", lease=leases[0], also=[leases[1], last], **fields)["error"] == error
    assert all(stage.ask("a", "ack", lease=lease)["ok"] for lease in leases)
    assert all(fields[0] == "job" for fields in stage.tuples("a"))


@pytest.mark.parametrize("fields", [{}, {"lease": 1, "host": "b"}, {"lease": 1, "group": "/"}])
def test_more_is_only_for_leases_on_this_host(fields):
    assert Stage("a").ask("a", "in", pattern=JOB, more=1, **fields)["error"] == "bad_request"
