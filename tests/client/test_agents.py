import pytest

import peerd
from peerd import Offer
from tests.client.waiting import in_flight


@pytest.fixture
def joined(space, threads):
    """Two agents that share a gate, and their join's sid."""
    a, b = space.agent("a"), space.agent("b")
    advert = threads.submit(a.advertise, "g")
    sid = b.participate("mine").sid
    assert advert.result().sid == sid
    return a, b, sid


def test_a_join_passes_values_both_ways_under_a_guard(space, threads):
    advert = threads.submit(space.agent("a").advertise, "g", topic="t", fields=[{"$any": 1}, int])
    b = space.agent("b")
    with pytest.raises(peerd.Timeout):
        b.participate("g", topic="t", fields=(peerd.named("m"), 2), where="len(m) > 1", timeout=0.01)
    join = b.participate("g", topic="t", fields=(peerd.named("m"), 2), where="len(m) == 1", hops=0)
    assert join.values == advert.result().values == ({"$any": 1}, 2)


def test_exactly_one_offer_of_a_sync_happens(joined, threads):
    a, b, _ = joined
    speaker = threads.submit(a.sync, Offer("g", 7, str))
    event = b.sync(Offer("mine", peerd.named("n"), "no", where="n > 9"), Offer("mine", int, "yes"))
    assert (event.offer, event.gate, event.values, event.parties, event.sid) == (
        1,
        "mine",
        (7, "yes"),
        2,
        None,
    )
    assert (speaker.result().gate, speaker.result().seq) == ("g", event.seq)


def test_a_sync_can_choose_a_join(space, threads):
    advert = threads.submit(space.agent("a").sync, Offer.advertise("g", topic="t", fields=[1]))
    event = space.agent("b").sync(Offer("h"), Offer.participate("g", topic="t", fields=[int]))
    assert (event.offer, event.values, event.sid) == (1, (1,), advert.result().sid)


def test_disc_ends_a_pending_sync_and_is_noticed(space, joined, threads):
    a, b, sid = joined
    notices = a.notices()
    pending = threads.submit(a.sync, Offer("g"))
    in_flight(space, 2)
    b.disc(sid)
    assert isinstance(pending.exception(), peerd.Disconnected)
    assert pending.exception().details["sid"] == sid
    assert next(notice for notice in notices if notice.event == "pdisc").sid == sid


def test_groups_shows_a_join_until_an_agent_leaves(space, joined):
    a, _, sid = joined
    assert sum(sid in repr(group) for group in space.groups()) == 1
    a.leave()
    assert sid not in repr(space.groups())


def test_a_lingering_agent_outlives_its_client(space, connect, threads):
    advert = threads.submit(space.agent("a").advertise, "g")
    with connect() as first:
        first.agent("stays").linger(600)
        first.agent("stays").participate("g")
    advert.result()
    again = connect().agent("stays")
    speaker = threads.submit(space.agent("a").sync, Offer("g", 1))
    assert again.sync(Offer("g", int)).values == speaker.result().values == (1,)
    again.linger(0)


def test_mistaken_arguments_are_named(space):
    with pytest.raises(peerd.BadRequest, match=r"peerd\.Offer"):
        space.agent("a").sync(("g", 1))
    with pytest.raises(peerd.BadRequest, match="fields must be a list"):
        space.agent("a").advertise("g", fields="abc")
