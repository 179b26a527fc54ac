"""What must still hold when messages of the space overtake each other, or wait behind others."""

import pytest

from peerd.limits import KIB, MIB
from tests.space.test_slow_links import ANY, MBIT, Chain, photo

TAKES = [{"op": "rd"}, {"op": "in"}, {"op": "in", "lease": 60}]


def leased_job(chain, seconds):
    chain.call("a", "out", tuple=["job"])
    return chain.call("b", "in", pattern=["job"], host="a", lease=seconds)["lease"]


def test_a_lease_runs_out_after_a_refused_ack_that_overtook_the_news_of_it():
    chain = Chain()
    lease = leased_job(chain, 5)
    chain.a.device.quotas.tuples = 1
    # A long pattern makes bulk of the flow of small messages.
    chain.start("b", "rd", pattern=photo(100 * KIB), host="a")
    assert chain.ask("b", "ack", lease=lease, out=[photo(5 * KIB), ["more"]])["error"] == "full"
    assert chain.call("a", "in", pattern=["job"], timeout=10)


@pytest.mark.parametrize("size", [20 * KIB, MIB])
def test_a_release_does_not_overtake_the_ack_of_its_lease(size):
    chain = Chain()
    lease = leased_job(chain, 5)
    acking = chain.start("b", "ack", lease=lease, out=[photo(size)])
    releasing = chain.start("b", "release", lease=lease)
    assert chain.finish(acking)["ok"] and chain.finish(releasing)["error"] == "lease_expired"
    assert chain.tags("a") == ["photo"]


@pytest.mark.parametrize("rate", [MBIT, 100 * MBIT])
def test_a_full_home_is_not_sent_the_same_results_again_and_again(rate):
    chain, size = Chain(rate=rate), 300 * KIB
    chain.call("b", "out", tuple=["first", bytes(size)], host="a", wait=True)
    lease = leased_job(chain, 60)
    chain.a.device.quotas.tuples = 2
    before, results = chain.wire_bytes, [photo(size), ["more"]]
    for _ in range(8):
        assert chain.ask("b", "ack", lease=lease, out=results)["error"] == "full"
    chain.call("a", "in", pattern=["first", ANY])
    chain.call("b", "ack", lease=lease, out=results)
    assert chain.wire_bytes - before < 2.2 * size and chain.tags("a") == ["photo", "more"]


@pytest.mark.parametrize("fields", TAKES)
def test_many_short_answers_that_nobody_waits_for_leave_the_link_and_the_timeouts_say_why(fields):
    chain, count = Chain(), 60
    for _ in range(count):
        chain.call("a", "out", tuple=photo(20 * KIB), max_deliveries=1)
    asked = [chain.start("b", pattern=["photo", ANY], host="a", timeout=1, **fields) for _ in range(count)]
    late = [reply["message"] for reply in map(chain.finish, asked) if not reply["ok"]]
    assert len(late) > count / 2 and all("did not answer in time" in message for message in late)
    chain.run(15)
    assert chain.wire_bytes < 4 * MBIT
    left = count if fields["op"] == "rd" else len(late)
    assert chain.tags("a").count("photo") == left


def test_a_large_tuple_behind_a_refused_one_does_not_keep_a_full_host_from_getting_answers():
    chain = Chain(rate=100 * MBIT)
    chain.call("a", "out", tuple=["picture", bytes(5 * MIB)])
    chain.call("b", "out", tuple=["first", bytes(5 * MIB)])
    # The first is on its way when the room for the second is asked for.
    chain.call("a", "out", tuple=["warm"], host="b", wait=True)
    chain.network.delay = 0.05
    chain.b.device.quotas.tuples = 3
    for fields in (["fits"], ["refused"], photo(5 * MIB)):
        moving = chain.start("a", "out", tuple=fields, host="b", wait=True)
    chain.run(10)
    chain.b.device.quotas.bytes = 6 * MIB
    assert chain.call("b", "rd", pattern=["picture", ANY], host="a", timeout=20)
    chain.b.device.quotas.tuples, chain.b.device.quotas.bytes = 100, 100 * MIB
    assert chain.finish(moving)["ok"]


def test_a_large_value_of_a_channel_that_changes_its_way_leaves_nothing_behind():
    chain = Chain()
    source, sink = chain.call("a", "channel.create", type="fifo")["ends"]
    chain.call("a", "channel.move", end=sink, host="b")
    chain.call("a", "channel.write", end=source, value=bytes(MIB))
    chain.run(1)
    chain.call("a", "channel.move", end=sink, host="a")
    assert chain.call("a", "channel.take", end=sink)["value"] == bytes(MIB)
    assert chain.is_clean()


def test_the_end_of_a_channel_does_not_overtake_its_value_but_another_channel_does():
    chain = Chain()
    arrived, owner = [], chain.b.node.space.internal.owner
    owner.arrived = lambda entry, then=owner.arrived: (arrived.append(entry.fields[0]), then(entry))
    source, sink = chain.call("a", "channel.create", type="fifo")["ends"]
    other_source, other_sink = chain.call("a", "channel.create", type="fifo")["ends"]
    for host in "ba":
        chain.call("a", "channel.move", end=source, host=host)
    chain.call("a", "channel.write", end=source, value=bytes(MIB))
    chain.call("a", "channel.write", end=other_source, value=1)
    chain.start("b", "channel.take", end=sink)
    chain.run(1)
    chain.start("a", "channel.destroy", end=source)
    assert chain.seconds_for("b", "channel.take", end=other_sink) < 1
    chain.run(15)
    assert arrived[-3:] == ["loan", "loan", "destroy"]


def test_an_answer_resumes_at_a_full_host_that_keeps_being_offered_a_tuple():
    chain = Chain(rate=4 * MBIT)
    chain.call("a", "out", tuple=["picture", bytes(3 * MIB)])
    chain.call("b", "out", tuple=["first", bytes(6 * MIB)])
    chain.b.device.quotas.bytes = 6 * MIB
    chain.call("a", "out", tuple=photo(3 * MIB), host="b")
    for _ in range(4):
        reply = chain.ask("b", "rd", pattern=["picture", ANY], host="a", timeout=2)
        chain.run(5)
    assert reply["ok"]


def test_the_start_of_a_value_that_is_kept_gives_way_to_a_tuple():
    chain = Chain(rate=40 * MBIT)
    chain.b.device.quotas.bytes = 16 * MIB
    chain.call("a", "out", tuple=photo(15 * MIB))
    assert chain.ask("b", "rd", pattern=["photo", ANY], host="a", timeout=2.5)["error"] == "timeout"
    chain.run(1)
    assert chain.b.node.space.accounting.budget.links.used > 8 * MIB
    chain.call("b", "out", tuple=photo(13 * MIB))


def test_a_move_waits_for_a_large_value_of_its_buffer():
    chain = Chain()
    source, sink = chain.call("a", "channel.create", type="fifo")["ends"]
    chain.call("a", "channel.write", end=source, value=bytes(MIB))
    chain.call("a", "channel.move", end=sink, host="b")
    chain.a.die()
    assert chain.call("b", "channel.take", end=sink, timeout=5)["value"] == bytes(MIB)
