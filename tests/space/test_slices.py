"""However much waits or arrives, one round of the loop does a bounded amount, and the promises hold."""

from collections import Counter
from itertools import pairwise
from random import Random

import pytest

from peerd import limits, work
from peerd.api.session import Session
from peerd.budget import Account
from peerd.data.patterns import Pattern
from peerd.mesh.protocol.stream import Stream
from peerd.space.local import waiters
from peerd.space.lookup.held import bounds
from peerd.space.lookup.requester import ASK_BURST_LOOKUPS
from tests.space.test_races import ANY, Stage

pytestmark = pytest.mark.slow

N = {"$any": True, "$as": "n"}
MANY = 1500


class Crowd(Stage):
    """Counts what host `a` does at each instant of virtual time, which is one round of its loop."""

    def __init__(self, monkeypatch):
        super().__init__()
        self._monkeypatch = monkeypatch
        self.rounds = Counter()

    def count(self, kind, method, concerns=lambda instance: True):
        original = getattr(kind, method)

        def counted(instance, *arguments):
            self.rounds[self.world.now] += concerns(instance)
            return original(instance, *arguments)

        self.world.run(1)
        self._monkeypatch.setattr(kind, method, counted)

    def is_of_a(self, stream):
        return stream._owner is self.a.device.mesh._streams

    def check(self, total, most):
        self.world.run(5)
        assert self.rounds.total() >= total and max(self.rounds.values()) <= most

    def many(self, on, op, count=MANY, **fields):
        return [self.start(on, op, **fields) for _ in range(count)]

    def fill(self, on, count, **fields):
        for n in range(count):
            self.start(on, "out", tuple=["t", n], **{"keep": "memory"} | fields)
        self.world.run(1)


@pytest.fixture
def crowd(monkeypatch):
    return Crowd(monkeypatch)


@pytest.fixture
def stage():
    return Stage()


@pytest.mark.parametrize("ask", [{"op": "rd"}, {"op": "in"}, {"op": "find", "group": "/", "lifetime": 600}])
def test_a_batch_of_tuples_meets_guarded_waiters_in_slices_and_other_tuples_pass(crowd, ask):
    crowd.many("a", count=400, pattern=["t", N], where="n < 0", **ask)
    other = crowd.start("a", "in", pattern=["other", ANY])
    crowd.count(Pattern, "matches")
    for n in range(100):
        crowd.start("a", "out", tuple=["t", n], keep="memory")
    crowd.start("a", "out", tuple=["other", 1], keep="memory")
    crowd.finish(other)
    assert crowd.rounds.total() < 10_000
    crowd.check(total=40_000, most=3200)


def test_long_guards_make_shorter_slices(crowd):
    crowd.many("a", "rd", count=200, pattern=["t", N], where=" or ".join(["n < 0"] * 400))
    crowd.count(Pattern, "matches")
    crowd.fill("a", 2)
    crowd.check(total=400, most=25)


@pytest.mark.parametrize("ask", [{"op": "rd"}, {"op": "in"}, {"op": "find", "group": "/"}])
def test_many_searches_share_one_slice(crowd, ask):
    crowd.fill("a", 600)
    crowd.count(Pattern, "matches")
    calls = crowd.many("a", count=80, pattern=["t", N], where="n < 0", timeout=0, **ask)
    crowd.check(total=48_000, most=3200)
    assert all(call.reply for call in calls)


def test_many_scans_share_one_slice(crowd):
    crowd.fill("a", 600)
    crowd.count(Pattern, "matches")
    calls = crowd.many("a", "scan", count=80, pattern=["t", N], where="n < 1")
    crowd.check(total=48_000, most=3200)
    assert {call.reply["count"] for call in calls} == {1}


def test_one_tuple_wakes_every_reader_in_slices_before_a_taker_gets_it_or_it_expires(crowd):
    taker = crowd.start("a", "in", pattern=["t", ANY])
    readers = crowd.many("a", "rd", pattern=["t", ANY])
    brief_readers = crowd.many("a", "rd", pattern=["brief"])
    crowd.count(Session, "send")
    crowd.start("a", "out", tuple=["t", 1], keep="memory")
    crowd.start("a", "out", tuple=["brief"], keep="memory", ttl=2e-6)
    crowd.check(total=2 * MANY, most=300)
    assert all(call.reply["ok"] for call in [*readers, *brief_readers, taker])
    assert crowd.ask("a", "status")["tuples"] == 0


def test_lookups_hear_in_slices_and_in_order_of_tuples_that_come_and_go(crowd):
    lookups = crowd.many("a", "find", count=500, group="/", pattern=["t", ANY], lifetime=600)
    crowd.count(Session, "send")
    for n in range(2):
        crowd.start("a", "out", tuple=["t", n], keep="memory")
        crowd.start("a", "in", pattern=["t", n], timeout=0)
    crowd.check(total=2000, most=300)
    for lookup in lookups:
        events = [(event["event"], event["tuple"][1]) for _, event in lookup.events]
        assert sorted(events, key=lambda event: event[1]) == [
            (name, n) for n in range(2) for name in ("match", "gone")
        ]


def test_a_clients_tuples_go_in_slices(crowd):
    crowd.fill("a", MANY, keep="connection")
    crowd.count(type(crowd.a.node.space.accounting), "destroy")
    crowd.clients["a"].close()
    crowd.check(total=MANY, most=300)
    assert crowd.a.node.space.stats()["tuples"] == 0


def test_lookups_learn_in_slices_of_a_host_that_goes_and_comes(crowd):
    crowd.ask("b", "out", tuple=["t"])
    lookups = crowd.many("a", "find", count=600, group="/", pattern=["t"], lifetime=600)
    crowd.count(Session, "send", lambda session: crowd.b.device.running is False)
    crowd.b.die()
    crowd.check(total=600, most=300)
    crowd.rounds.clear()
    crowd.count(Stream, "send_short", lambda stream: crowd.is_of_a(stream) and not lookups[0].events[2:])
    crowd.b.start()
    crowd.world.network.settle()
    crowd.check(total=300, most=300)
    assert {tuple(event["event"] for _, event in lookup.events) for lookup in lookups} == {
        ("match", "gone", "match")
    }


def test_a_host_that_comes_is_asked_no_faster_than_it_answers(crowd):
    crowd.b.die()
    crowd.world.run(5)
    crowd.many("a", "find", count=600, group="/", pattern=["t"], lifetime=600)
    crowd.world.network.delay = 0.1
    crowd.b.start()
    answers = []
    while not answers or answers[-1] < 600:
        assert len(answers) < 100
        crowd.world.run(0.1)
        answers.append(crowd.b.node.space.stats()["answers"])
    assert max(later - earlier for earlier, later in pairwise(answers)) <= ASK_BURST_LOOKUPS


def test_a_lookup_reports_in_slices_that_a_hosts_tuples_have_gone(crowd):
    crowd.fill("b", MANY)
    crowd.start("a", "find", group="/", pattern=["t", ANY], lifetime=600)
    crowd.count(Session, "send")
    crowd.b.die()
    crowd.check(total=MANY, most=300)


@pytest.mark.parametrize("copy", [False, True])
def test_a_lookup_that_ends_frees_what_it_held_in_slices(crowd, copy, monkeypatch):
    monkeypatch.setattr(bounds, "LOOKUP_LATE_SECONDS", 0.5)
    crowd.fill("a", 3000)
    crowd.start("a", "find", group="/", pattern=["t", ANY], lifetime=3, copy=copy)
    crowd.count(Account, "release")
    crowd.check(total=6000, most=4200)
    assert crowd.a.node.budget.lookups.used == 0


@pytest.mark.parametrize("first", [{"on": "a"}, {"on": "b", "group": "/"}])
@pytest.mark.parametrize("stored", [False, True])
def test_a_guarded_taker_that_is_still_searching_keeps_its_place(stage, first, stored):
    for n in range(3000):
        stage.start("a", "out", tuple=["t", n], keep="memory")
    if stored:
        stage.ask("a", "out", tuple=["t", -1], keep="memory")
    stage.world.run(1)
    slow = stage.start(op="in", pattern=["t", N], where="n < 0", **first)
    assert stage.world.run(1, lambda: stage.a.node.space.stats()["waiters"])
    later = stage.start("a", "in", pattern=["t", -1])
    unrelated = stage.start("a", "in", pattern=["t", 2999], timeout=0)
    if not stored:
        stage.start("a", "out", tuple=["t", -1], keep="memory")
    assert stage.finish(unrelated)["ok"] and slow.reply is None
    assert stage.finish(slow)["tuple"] == ["t", -1]
    assert later.reply is None


def _one_at_a_time(requests):
    """The tuple that each request gets if each is carried out whole before the next."""
    stored, waiting, got = [], [], {}
    for number, request in enumerate(requests):
        if request["op"] == "out":
            stored.append(request["tuple"])
        else:
            waiting.append(number)
        for asker in sorted(waiting, key=lambda asker: requests[asker]["op"] == "in"):
            asked = requests[asker]
            match = next(filter(Pattern(asked["pattern"], asked.get("where")).matches, stored), None)
            if match is not None:
                got[asker] = match
                if asked["op"] == "in":
                    stored.remove(match)
            if match is not None or "timeout" in asked:
                waiting.remove(asker)
    return got


def _random_request(random, number):
    tag, kind = random.choice("xy"), random.randrange(3)
    if random.random() < 0.55:
        return {"op": "out", "tuple": [tag, kind, number], "keep": "memory"}
    pattern = [random.choice([tag, ANY]), random.choice([kind, ANY]), N]
    request = {"op": random.choice(["in", "in", "rd"]), "pattern": pattern}
    request["where"] = f"n % {random.choice([1, 2, 7, 30])} == 0"
    return request | random.choice([{}, {"timeout": 0}])


@pytest.mark.parametrize("seed", range(25))
def test_the_shortest_slices_give_each_taker_what_no_slices_would(stage, monkeypatch, seed):
    random = Random(seed)
    monkeypatch.setattr(limits, "SEARCH_SLICE_TUPLES", 1)
    monkeypatch.setattr(work, "WORK_SLICE_STEPS", random.choice([50, 200]))
    most = random.choice([200, 2000])
    for module in (work, waiters):
        monkeypatch.setattr(module, "WORK_ROUND_STEPS", most)
    requests = [_random_request(random, number) for number in range(120)]
    calls = []
    for request in requests:
        calls.append(stage.start("a", **request))
        stage.world.run(random.choice([0, 0, 2e-6, 1e-5]))
    stage.world.run(1)
    expected = _one_at_a_time(requests)
    for number, (request, call) in enumerate(zip(requests, calls, strict=True)):
        if request["op"] == "in":
            assert (call.reply or {}).get("tuple") == expected.get(number), number
        if number in expected or "timeout" in request:
            assert call.reply and (call.reply["ok"] or number not in expected), number


def test_a_client_that_stops_sending_still_gets_the_tuple_that_was_on_its_way(stage):
    for _ in range(MANY):
        stage.start("a", "rd", pattern=["t"])
    client = stage.world.connect("a")
    taker = client.ask("in", pattern=["t"])
    client.ask("out", tuple=["t"], keep="memory")
    client._session.ended()
    assert stage.finish(taker)["ok"]
