"""The space over links that are slow, stall or break, on virtual time."""

import itertools

import pytest

from peerd import limits
from peerd.limits import KIB, MIB, Quotas
from tests.simulation.world import World

ANY = {"$any": True}
MBIT = 125_000


class Chain:
    """Hosts in a row, one for each letter."""

    def __init__(self, names="ab", rate=MBIT, **settings):
        world = self.world = World(1)
        self.network, self.run = world.network, world.run
        machines = [world.add(name, direct_links=False, quotas=Quotas(), **settings) for name in names]
        for machine, following in itertools.pairwise(machines):
            machine.device.peer(following.device)
        for machine in machines:
            machine.start()
        self.network.settle()
        self.network.bandwidth, self.network.hidden_bytes = rate, 64 * KIB
        self.a, self.b = machines[0], machines[-1]
        self.ends = machines[0].device, machines[1].device
        self.clients = {name: world.connect(name) for name in names}

    def start(self, on, op, **fields):
        return self.clients[on].ask(op, **fields)

    def finish(self, record, seconds=600):
        assert self.run(seconds, lambda: record.reply), record
        return record.reply

    def ask(self, on, op, **fields):
        return self.finish(self.start(on, op, **fields))

    def call(self, on, op, **fields):
        reply = self.ask(on, op, **fields)
        assert reply["ok"], reply
        return reply

    def seconds_for(self, on, op, **fields):
        began = self.world.now
        self.call(on, op, **fields)
        return self.world.now - began

    def stall(self, seconds):
        self.network.stall(*self.ends, seconds)

    def stall_every(self, period, seconds):
        self.world.after(period - seconds, lambda: self.stall(seconds))
        self.world.after(period, lambda: self.stall_every(period, seconds))

    @property
    def wire_bytes(self):
        return self.network.wire_bytes(*self.ends)

    def warnings(self, on):
        return " ".join(self.call(on, "status")["warnings"])

    def tags(self, on):
        scanning = self.start(on, "scan")
        self.finish(scanning)
        return [event["tuple"][0] for _, event in scanning.events]

    def is_clean(self):
        """True if nothing is left of any upload once their starts have been kept for their time."""
        self.run(limits.UPLOAD_KEEP_SECONDS + 1)
        nodes = [machine.node for machine in self.world.machines.values()]
        return not any(
            it.space.stats()["large_values"] or it.space.accounting.budget.links.used for it in nodes
        )


def photo(size):
    return ["photo", bytes(size)]


@pytest.mark.parametrize("names", ["ab", "arb"])
def test_small_requests_pass_a_transfer_in_either_direction(names):
    chain = Chain(names)
    for on, other in ("ab", "ba"):
        chain.call(on, "out", tuple=["note", 1])
        chain.call(on, "out", tuple=["picture", bytes(100_000)])
        for _ in range(9):
            chain.call(on, "out", tuple=["job", other])
    leases = {
        on: chain.call(on, "in", pattern=["job", on], host=other, lease=5)["lease"]
        for on, other in ("ab", "ba")
    }
    moving = chain.start("a", "out", tuple=photo(2 * MIB), host="b", wait=True)
    for _ in range(4):
        chain.run(0.7)
        for on, other in ("ab", "ba"):
            assert chain.seconds_for(on, "rd", pattern=["note", ANY], host=other) < 0.5
            assert chain.seconds_for(on, "renew", lease=leases[on], seconds=5) < 0.5
            assert chain.seconds_for(on, "in", pattern=["job", on], host=other) < 1
    assert chain.seconds_for("b", "rd", pattern=["picture", ANY], host="a") < 3
    assert moving.reply is None
    assert chain.finish(moving)["ok"] and chain.is_clean()


def test_a_small_take_passes_a_large_one():
    chain = Chain()
    chain.call("a", "out", tuple=photo(2 * MIB))
    chain.call("a", "out", tuple=["note", 1])
    large = chain.start("b", "in", pattern=["photo", ANY], host="a")
    chain.run(2)
    assert chain.seconds_for("b", "in", pattern=["note", ANY], host="a") < 1
    assert chain.finish(large)["tuple"] == photo(2 * MIB)


def test_a_transfer_resumes_after_each_stall_shows_its_progress_and_keeps_its_place():
    chain, size = Chain(), 5 * MIB
    chain.stall_every(20, 5)
    chain.call("a", "out", tuple=photo(size), host="b")
    behind = chain.start("a", "out", tuple=["photo", "next"], host="b", wait=True)
    seen = []
    for _ in range(5):
        chain.run(9)
        seen.append(chain.call("a", "outbox")["tuples"][0])
        assert not chain.warnings("a")
    assert not any(it["in_doubt"] for it in seen) and {it["size"] // 100 for it in seen} == {size // 100}
    assert all(0 < first["sent"] < second["sent"] < size for first, second in itertools.pairwise(seen))
    assert chain.finish(behind, 30)["ok"]
    assert [chain.call("b", "in", pattern=["photo", ANY])["tuple"][1] for _ in "12"] == [bytes(size), "next"]
    assert chain.wire_bytes < 1.15 * size


@pytest.mark.parametrize("fields", [{"op": "rd"}, {"op": "in"}, {"op": "in", "lease": 2}])
@pytest.mark.parametrize("where", [{"host": "a"}, {"group": "/"}])
def test_a_large_answer_resumes_too(fields, where):
    chain = Chain()
    chain.call("a", "out", tuple=photo(MIB), max_deliveries=1)
    chain.stall_every(9, 5)
    reply = chain.finish(chain.start("b", pattern=["photo", ANY], **fields, **where), 60)
    assert reply["tuple"] == photo(MIB) and reply.get("deliveries", 1) == 1
    assert chain.wire_bytes < 1.3 * MIB


def test_the_results_of_a_lookup_resume_and_let_small_requests_by():
    chain = Chain()
    chain.call("a", "out", tuple=photo(MIB))
    for _ in range(100):
        chain.call("a", "out", tuple=photo(3000))
    chain.call("a", "out", tuple=["note"])
    finding = chain.start("b", "find", group="/", pattern=["photo", ANY], lifetime=60)
    chain.world.after(6, lambda: chain.stall(5))
    for _ in range(5):
        chain.run(0.5)
        assert chain.seconds_for("b", "rd", pattern=["note"], host="a") < 0.5
    assert chain.run(20, lambda: len(finding.events) == 101)
    assert chain.wire_bytes < 1.2 * (MIB + 300_000)


def test_the_results_of_a_lookup_that_has_ended_leave_the_link():
    chain = Chain()
    chain.call("a", "out", tuple=photo(2 * MIB))
    assert chain.call("b", "find", group="/", pattern=["photo", ANY], timeout=1)["missed"] == ["a"]
    chain.run(20)
    assert chain.wire_bytes < 2 * MBIT and chain.is_clean()


def test_status_warns_of_a_transfer_that_starts_again_for_ever():
    chain = Chain(protocol=1)
    chain.stall_every(12, 5)
    chain.call("a", "out", tuple=photo(2 * MIB), host="b")
    chain.run(10)
    assert not chain.warnings("a")
    chain.run(30)
    assert "a tuple for b makes no progress; upgrade peerd there" in chain.warnings("a")


def test_status_warns_of_a_transfer_that_stands_still_on_a_link_that_does_not_drop():
    chain = Chain()
    chain.call("a", "out", tuple=photo(2 * MIB), host="b")
    chain.run(2)
    chain.network.bandwidth, chain.network.packet_bytes = 50, 10
    chain.run(30)
    assert "a tuple for b makes no progress; check the link" in chain.warnings("a")


def test_a_tuple_that_is_half_across_can_be_withdrawn_and_those_behind_it_go_on():
    chain = Chain()
    waiting = chain.start("a", "out", tuple=photo(2 * MIB), host="b", wait=True, timeout=3)
    behind = chain.start("a", "out", tuple=["note", 1], host="b", wait=True)
    assert chain.finish(waiting)["error"] == "timeout"
    assert chain.finish(behind, 2)["ok"]
    assert chain.call("b", "status")["tuples"] == 1 and chain.is_clean()


@pytest.mark.parametrize("protocol", [1, 2])
def test_a_full_receiver_is_not_sent_the_same_tuple_again_and_again(protocol):
    chain = Chain(rate=100 * MBIT, protocol=protocol)
    chain.call("a", "out", tuple=["first", bytes(4 * MIB)], host="b", wait=True)
    chain.b.device.quotas.tuples = 1
    before = chain.wire_bytes
    moving = chain.start("a", "out", tuple=photo(2 * MIB), host="b", wait=True)
    chain.run(59)
    assert chain.wire_bytes - before < (2.1 if protocol == 2 else 4.1) * MIB
    assert "tuples for b wait in the outbox, because there" in chain.warnings("a")
    chain.call("b", "in", pattern=["first", ANY])
    assert chain.finish(moving, 5 if protocol == 2 else 31)["ok"]


@pytest.mark.parametrize("fields", [{"op": "rd"}, {"op": "in"}, {"op": "in", "lease": 60}])
def test_an_answer_that_nobody_waits_for_leaves_the_link_and_the_timeout_says_why(fields):
    chain = Chain()
    chain.call("a", "out", tuple=photo(2 * MIB), max_deliveries=1)
    for _ in range(5):
        reply = chain.ask("b", pattern=["photo", ANY], host="a", timeout=1, **fields)
        assert (
            reply["error"] == "timeout" and "did not answer in time: its match is large" in reply["message"]
        )
    chain.run(1)
    before = chain.wire_bytes
    chain.run(10)
    assert chain.wire_bytes - before < KIB
    assert chain.call("a", "in", pattern=["photo", ANY], lease=1, timeout=0)["deliveries"] == 1


def test_polling_for_a_large_tuple_gets_it_in_the_end():
    chain = Chain()
    chain.call("a", "out", tuple=photo(500_000))
    assert any(chain.ask("b", "rd", pattern=["photo", ANY], host="a", timeout=1)["ok"] for _ in range(8))


def test_a_single_try_waits_for_a_match_that_is_on_its_way():
    chain = Chain()
    chain.call("a", "out", tuple=photo(2 * MIB))
    assert (
        chain.seconds_for("b", "rd", pattern=["photo", ANY], host="a", timeout=0) > limits.ROUND_TRIP_SECONDS
    )


@pytest.mark.parametrize("where", [{"host": "a"}, {"group": "/"}])
def test_a_timeout_tells_a_host_that_is_silent_from_one_with_no_match(where):
    chain = Chain()
    assert chain.ask("b", "rd", pattern=["note"], timeout=1, **where)["message"] == "no tuple matched"
    chain.call("a", "out", tuple=["note"])
    chain.stall(2)
    assert "did not answer in time" in chain.ask("b", "rd", pattern=["note"], timeout=1, **where)["message"]


@pytest.mark.parametrize("tethered", [False, True])
def test_a_lease_is_not_spent_on_its_job_or_its_result(tethered):
    chain = Chain()
    chain.call("a", "out", tuple=photo(MIB), max_deliveries=1)
    lease = chain.call("b", "in", pattern=["photo", ANY], host="a", lease=3, tethered=tethered)["lease"]
    chain.run(2)
    assert chain.seconds_for("b", "ack", lease=lease, out=[["result", bytes(MIB)]]) > 5
    assert chain.tags("a") == ["result"]


def test_an_ack_that_a_lost_link_cuts_short_is_not_in_doubt_and_goes_on_from_there():
    chain = Chain()
    chain.call("a", "out", tuple=["job"], max_deliveries=1)
    lease = chain.call("b", "in", pattern=["job"], host="a", lease=6)["lease"]
    chain.world.after(7, lambda: chain.stall(5))
    reply = chain.ask("b", "ack", lease=lease, out=[photo(MIB)])
    assert reply["error"] == "unreachable" and not reply.get("in_doubt")
    chain.network.settle()
    chain.call("b", "ack", lease=lease, out=[photo(MIB)])
    assert chain.wire_bytes < 1.2 * MIB


def test_the_ack_of_a_tethered_lease_is_not_overtaken_by_the_end_of_its_client():
    chain = Chain()
    chain.call("a", "out", tuple=["job"])
    lease = chain.call("b", "in", pattern=["job"], host="a", lease=60, tethered=True)["lease"]
    chain.start("b", "ack", lease=lease, out=[photo(MIB)])
    chain.clients["b"].close()
    chain.run(15)
    assert chain.tags("a") == ["photo"]


@pytest.mark.parametrize("tethered", [False, True])
@pytest.mark.parametrize(("lease", "stall"), [(1, 2), (1, 8), (600, 8)])
def test_a_lease_that_never_arrived_is_no_delivery(lease, stall, tethered):
    chain = Chain()
    taking = chain.start("b", "in", pattern=["job"], host="a", lease=lease, tethered=tethered, timeout=1.5)
    chain.run(0.5)
    chain.network.block(*chain.ends)
    chain.call("a", "out", tuple=["job"], max_deliveries=1)
    chain.run(stall)
    chain.network.mend(*chain.ends)
    assert chain.finish(taking)["error"] == "timeout"
    assert chain.call("b", "in", pattern=["job"], host="a", lease=1, timeout=10)["deliveries"] == 1


def test_a_lease_whose_arrival_was_not_reported_is_exclusive_and_counts_once_the_hosts_meet():
    chain = Chain()
    taking = chain.start("b", "in", pattern=["job"], host="a", lease=20)
    chain.run(0.5)
    chain.network.block(*reversed(chain.ends))
    chain.call("a", "out", tuple=["job"], max_deliveries=1)
    assert chain.finish(taking)["ok"]
    chain.run(6)
    chain.network.mend(*chain.ends)
    assert chain.ask("a", "rd", pattern=["job"], timeout=14)["error"] == "timeout"
    assert chain.call("a", "rd", pattern=["peerd.dead", ["job"]], timeout=10)


def test_a_far_taker_of_a_group_that_has_waited_longest_is_not_passed_by_near_ones():
    chain = Chain()
    chain.network.delay = 0.6
    chain.call("a", "out", tuple=["warm"], host="b", wait=True)
    far = chain.start("b", "in", pattern=["job", ANY], group="/")
    chain.run(2)
    near = chain.start("a", "in", pattern=["job", ANY])
    chain.call("a", "out", tuple=["job", 1])
    assert chain.finish(far, 10)["tuple"] == ["job", 1] and near.reply is None


def test_tuples_kept_in_memory_cross_without_a_write_to_either_disk():
    chain = Chain()
    for number in range(20):
        chain.call("a", "out", tuple=["temp", number], host="b", keep="memory")
        assert chain.call("b", "in", pattern=["temp", ANY], timeout=1)["tuple"] == ["temp", number]
        chain.run(number % 8)
    assert (chain.a.store.changes, chain.b.store.changes) == (0, 0)


@pytest.mark.parametrize("crashes", [False, True])
def test_a_tuple_kept_in_memory_whose_answer_is_lost_is_there_once(crashes):
    chain = Chain()
    chain.call("a", "out", tuple=["temp", 0], host="b", keep="memory", wait=True)
    chain.network.block(*reversed(chain.ends))
    chain.call("a", "out", tuple=["temp", 1], host="b", keep="memory")
    # With its sender out of reach it is shown all the same.
    assert chain.call("b", "in", pattern=["temp", 1], timeout=10)
    if crashes:
        chain.b.die(power_cut=True)
        chain.b.start()
        chain.clients["b"] = chain.world.connect("b")
    chain.network.mend(*chain.ends)
    assert chain.ask("b", "in", pattern=["temp", 1], timeout=20)["error"] == "timeout"
    assert chain.call("a", "status")["outbox"] == 0


@pytest.mark.parametrize(("tethered", "most"), [(False, 30), (True, 0)])
def test_an_hour_of_renewals_seldom_writes_and_the_lease_still_outlasts_a_restart(tethered, most):
    chain = Chain("ab")
    chain.call("a", "out", tuple=["job"])
    lease = chain.call("a", "in", pattern=["job"], lease=30, tethered=tethered)["lease"]
    before = chain.a.store.changes
    for _ in range(600):
        chain.run(6)
        chain.call("a", "renew", lease=lease, seconds=30)
    assert chain.a.store.changes - before <= most
    chain.a.die()
    chain.a.start()
    chain.clients["a"] = chain.world.connect("a")
    waited = chain.seconds_for("a", "in", pattern=["job"])
    assert waited < 1 if tethered else 29 < waited <= 31 + limits.LEASE_STORED_AHEAD_SECONDS
