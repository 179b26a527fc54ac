"""What comes from other hosts, or goes to them, is also handled in slices."""

import gc
import hashlib

import pytest

from peerd import limits
from peerd.api.call import SessionCall
from peerd.api.session import Session
from peerd.data import cbor
from peerd.data.patterns import Pattern
from peerd.data.values import Reader
from peerd.errors import BadRequest
from peerd.mesh.protocol.stream import Stream
from peerd.space.entry import PLAIN
from peerd.space.local.index import TupleIndex
from peerd.space.local.leases import Lease
from peerd.space.local.pattern_index import PatternIndex
from peerd.space.local.space import LocalSpace
from peerd.space.local.waiters import Waiters
from peerd.space.lookup.held import bounds
from peerd.space.lookup.held.lookup import HeldLookup
from peerd.space.lookup.requester import Lookup
from peerd.space.lookup.responder import Answer
from tests.space.test_races import ANY, Stage
from tests.space.test_slices import Crowd, N

MANY = 600


@pytest.fixture
def crowd(monkeypatch):
    return Crowd(monkeypatch)


@pytest.mark.parametrize("holder", "ab")
def test_tethered_leases_end_in_slices(crowd, holder):
    crowd.fill("a", MANY)
    crowd.many(holder, "in", MANY, pattern=["t", ANY], host="a", lease=600, tethered=True)
    crowd.count(LocalSpace, "show")
    crowd.clients["a"].close() if holder == "a" else crowd.b.die()
    crowd.check(total=MANY, most=300)
    assert crowd.a.node.space.stats()["leases"] == 0


@pytest.mark.parametrize("lease", [{}, {"lease": 600, "tethered": True}])
def test_tuples_on_their_way_to_a_host_that_goes_come_home_in_slices(crowd, lease):
    crowd.many("b", "in", MANY, pattern=["t", ANY], host="a", **lease)
    crowd.count(Waiters, "offer", lambda space: not crowd.a.device.mesh.hosts)
    crowd.b.device.freeze()
    crowd.fill("a", MANY)
    crowd.check(total=MANY, most=300)
    assert [event["tuple"][1] for _, event in _scan(crowd, "a")] == list(range(MANY))


@pytest.mark.parametrize("where", [{"host": "a"}, {"host": "a", "lease": 600}, {"group": "/"}])
def test_the_takers_of_a_host_that_goes_are_dropped_in_slices_and_get_nothing_meanwhile(crowd, where):
    crowd.many("b", "in", MANY, pattern=["t", ANY], **where)
    crowd.count(PatternIndex, "discard")
    crowd.b.die()
    assert crowd.world.run(60, lambda: not crowd.a.device.mesh.hosts)
    local = crowd.a.node.space.local
    assert local.waiters > MANY // 2
    local.put(["t", 1], 512, PLAIN["memory"])
    crowd.check(total=MANY, most=300)
    assert crowd.ask("a", "in", pattern=["t", ANY], timeout=0)["tuple"] == ["t", 1]
    assert local.waiters == crowd.a.node.budget.waiters.used == 0


def test_the_followers_of_peers_hear_in_slices_of_a_host_that_goes_and_comes(crowd):
    followers = crowd.many("a", "peers", MANY, follow=True)
    crowd.count(Session, "send")
    crowd.b.die()
    crowd.world.run(5)
    crowd.b.start()
    crowd.check(total=2 * MANY, most=300)
    assert [event["event"] for _, event in followers[-1].events] == ["up", "down", "up"]


def test_a_drop_frees_one_heavy_tuple_in_a_slice(crowd):
    for _ in range(8):
        crowd.ask("a", "out", tuple=["t", bytes(2**20)], keep="memory")
    crowd.count(TupleIndex, "remove")
    assert crowd.ask("a", "drop", pattern=["t", ANY])["count"] == 8
    crowd.check(total=8, most=1)


def test_calls_that_are_slow_to_stop_are_stopped_a_few_at_a_time(crowd, monkeypatch):
    crowd.many("a", "in", 50, pattern=["t", ANY])
    crowd.count(SessionCall, "stop")
    clock, each = crowd.a.node.clock, limits.CLIENT_SLICE_SECONDS / 4
    monkeypatch.setattr(clock, "now", lambda now=clock.now: now() + each * crowd.rounds.total())
    crowd.clients["a"].close()
    crowd.check(total=50, most=10)


def test_leases_are_listed_in_slices(crowd):
    crowd.fill("a", MANY)
    crowd.many("a", "in", MANY, pattern=["t", ANY], lease=600)
    crowd.count(Lease, "seconds")
    listing = crowd.ask("a", "leases")
    crowd.check(total=MANY, most=300)
    assert [lease["tuple"][1] for lease in listing["leases"]] == list(range(MANY)) and "more" not in listing


@pytest.mark.parametrize("copy", [False, True])
def test_lookups_that_have_ended_need_no_garbage_collection(crowd, copy, monkeypatch):
    monkeypatch.setattr(bounds, "LOOKUP_LATE_SECONDS", 1)
    crowd.fill("b", 1)
    gc.collect()
    gc.disable()
    try:
        crowd.many("a", "find", 20, group="/", pattern=["t", ANY], lifetime=2, copy=copy)
        crowd.world.run(1)
        kinds = (Lookup, Answer, HeldLookup)
        held = sum(isinstance(it, kinds) for it in gc.get_objects())
        crowd.world.run(10)
        assert sum(isinstance(it, kinds) for it in gc.get_objects()) == held - 20 * (3 + copy)
    finally:
        gc.enable()


def _scan(stage, on):
    scan = stage.start(on, "scan")
    stage.finish(scan)
    return scan.events


def test_takers_ask_a_host_that_comes_in_slices_and_oldest_first(crowd):
    crowd.b.die()
    crowd.world.run(5)
    takers = crowd.many("a", "in", MANY, pattern=["t", ANY], host="b")
    crowd.count(Stream, "send_short", crowd.is_of_a)
    crowd.b.start()
    crowd.check(total=MANY, most=300)
    crowd.clients["b"] = crowd.world.connect("b")
    crowd.fill("b", 3)
    assert [taker.reply and taker.reply["tuple"][1] for taker in takers[:4]] == [0, 1, 2, None]


def test_renewals_fail_in_slices_when_their_home_goes(crowd):
    crowd.fill("b", 1)
    lease = crowd.ask("a", "in", pattern=["t", ANY], host="b", lease=600)["lease"]
    crowd.b.device.freeze()
    renewals = crowd.many("a", "renew", MANY, lease=lease, seconds=600)
    crowd.count(Session, "send")
    crowd.check(total=MANY, most=300)
    assert all(renewal.reply["in_doubt"] for renewal in renewals)


def test_reclaims_search_the_outbox_in_slices_and_get_a_tuple_each(crowd):
    crowd.fill("a", 2000, host="away")
    crowd.count(Pattern, "matches")
    reclaims = crowd.many("a", "reclaim", 3, host="away", pattern=["t", N], where="n >= 1998")
    listing = crowd.start("a", "outbox")
    crowd.check(total=5000, most=1000)
    got = [call.reply.get("tuple") or call.reply["error"] for call in reclaims]
    assert got == [["t", 1998], ["t", 1999], "not_found"]
    assert len(listing.reply["tuples"]) == 1998


def test_a_reclaim_that_is_cancelled_takes_nothing(crowd):
    crowd.fill("a", 2000, host="away")
    reclaim = crowd.start("a", "reclaim", host="away", pattern=["t", N], where="n == 1999")
    crowd.start("a", "cancel", request=reclaim.request["id"])
    assert crowd.finish(reclaim)["error"] == "cancelled"
    assert len(crowd.ask("a", "outbox")["tuples"]) == 2000


def test_a_tuple_of_many_values_is_read_in_slices_and_stored_as_it_was(crowd):
    wide = ["t", {"$literal": {"$any": True}}, [[n] for n in range(30_000)], "é" * 100_000, bytes(100_000)]
    crowd.b.die()
    assert crowd.ask("a", "out", tuple=wide, host="b")["ok"]
    crowd.count(Reader, "enter")
    crowd.b.start()
    crowd.check(total=30_000, most=3000)
    crowd.b.die()
    crowd.b.start()
    crowd.world.run(1)
    crowd.rounds.clear()
    assert crowd.ask("a", "rd", pattern=["t", *[ANY] * 4], host="b")["tuple"] == wide
    crowd.check(total=30_000, most=3000)
    assert crowd.a.node.budget.links.used == crowd.b.node.budget.links.used == 0


class Uploader(Stage):
    """Speaks to host `a` in the name of `b`."""

    def say(self, *message):
        self.a.node.space.receive(self.b.device.id, list(message))

    def upload(self, id, data):
        self.say("large", id, hashlib.sha256(data).digest(), len(data), None)
        self.say("large.piece", id, data)


@pytest.mark.parametrize("data", [b"\x82\x01", b"\x80", b"\x01", b"\x81\xc1\x01", b"\x81\xf9\x7e\x00"])
def test_an_upload_that_is_no_tuple_is_refused_when_it_is_used(data):
    stage = Uploader()
    stage.upload(1, data)
    stage.world.run(1)
    with pytest.raises(BadRequest):
        stage.say("large.use", 1, [2], ["tuple", 1, None])


def test_only_one_decoded_upload_may_pass_the_budget_and_all_is_released():
    stage = Uploader()
    links = stage.a.node.budget.links
    others = links.room() - 200_000
    links.charge(others)
    for id in range(3):
        stage.upload(id, cbor.encode([id, [[]] * 10_000]))
    for id in range(3):
        stage.world.run(1)
        assert 1_000_000 < links.used - others < 2_000_000
        stage.say("large.use", id, [2], ["tuple", 1, None])
    assert links.used == others


def test_a_tuple_that_comes_back_beside_its_double_is_not_hidden_for_ever():
    """A store from a backup, or `reclaim` with `force`, can make such a double."""
    stage = Uploader()
    stage.ask("a", "out", tuple=["t", 0], keep="memory")
    order = stage.a.node.space.accounting.last_id
    for n in range(1, 40):
        stage.ask("a", "out", tuple=["t", n], keep="memory")
    stage.say("open", "take", 1)
    stage.say("move", "take", 1, [[1, "back", None, order, ["t", 0], ["memory", None, False, 0, None, None]]])
    stage.world.run(1)
    for lease in [stage.ask("a", "in", pattern=["t", ANY], lease=600)["lease"] for _ in range(41)]:
        stage.ask("a", "release", lease=lease)
    assert all(stage.ask("a", "in", pattern=["t", ANY], timeout=0)["ok"] for _ in range(41))


def test_a_lookup_follows_no_more_tuples_than_the_budget_holds():
    stage = Uploader()
    lookups = stage.a.node.budget.lookups
    stage.say("find", 1, "/", cbor.encode([["t"], None]), 600)
    others = lookups.room()
    lookups.charge(others)
    full = lookups.used
    stage.say("follow", 1, list(range(500)))
    assert lookups.used == full
    stage.world.run(1)
    assert lookups.used == others
