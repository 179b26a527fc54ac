"""Copying lookups that other hosts hold, pass on and answer while their asker is away, on virtual time."""

from collections import Counter

import pytest

from peerd import limits
from peerd.data import cbor
from peerd.limits import Quotas
from peerd.space import messages
from peerd.space.lookup import notes
from peerd.space.lookup.held import bounds
from peerd.space.lookup.memory import TABLE_ITEM_BYTES
from tests.simulation.network import Network
from tests.simulation.world import World

ANY = {"$any": True}

pytestmark = pytest.mark.slow


class Hosts:
    """`a` asks. Nobody is in range of anybody until `meet`."""

    def __init__(self, names, **settings):
        self.world = World(1, Network(1, discovery=True))
        for name in names:
            self.world.add(name, **{"quotas": Quotas(), **settings.get(name, {})})
        self.machines = self.world.machines
        self.world.network.arrange(lambda x, y: False)
        for machine in self.machines.values():
            machine.start()

    def meet(self, *parts):
        """The hosts of each part are in range of each other, and of no others."""
        self.world.run(0.5)
        self.world.network.arrange(lambda x, y: any(x.name in part and y.name in part for part in parts))
        self.world.run(6)

    def restart(self, name, power_cut=False):
        self.machines[name].die(power_cut)
        self.world.run(5)
        self.machines[name].start()
        self.world.run(2)

    def record(self, name, op, **fields):
        client = self.world.connect(name)
        record = client.ask(op, **fields)
        assert self.world.run(60, lambda: record.reply) and record.reply["ok"], record
        client.close()
        return record

    def call(self, name, op, **fields):
        return self.record(name, op, **fields).reply

    def find(self, lifetime=3600, group="/", pattern=("t", ANY)):
        self.call("a", "find", group=group, pattern=list(pattern), copy=True, lifetime=lifetime)
        self.world.run(1)

    def stop(self):
        self.call("a", "lookups", stop=self.call("a", "lookups")["lookups"][0]["lookup"])

    def come_and_go(self, name, *values, **fields):
        for value in values:
            self.call(name, "out", tuple=["t", value], **fields)
            self.call(name, "in", pattern=["t", value])

    def copies(self):
        return [event["tuple"][1] for _, event in self.record("a", "scan").events]

    def stat(self, name, what):
        return self.machines[name].node.space.stats()[what]

    def warnings(self, name):
        return " ".join(self.call(name, "status")["warnings"])

    def messages(self):
        return sum(machine.device.mesh.counters()["messages_out"] for machine in self.machines.values())


def _left_with(names, lifetime=3600, **settings):
    """`a` has asked `b`, and gone."""
    hosts = Hosts(names, **settings)
    hosts.meet("ab")
    hosts.find(lifetime)
    hosts.meet()
    return hosts


@pytest.mark.parametrize("restarted", ["", "a", "b"])
def test_a_tuple_that_came_and_went_while_the_asker_was_away_is_copied_once(restarted):
    hosts = _left_with("ab")
    hosts.come_and_go("b", 1)
    hosts.call("b", "out", tuple=["t", 2])
    hosts.world.run(1)
    for name in restarted:
        hosts.restart(name, power_cut=True)
    hosts.come_and_go("b", 3)
    for _ in range(2):
        hosts.meet("ab")
        assert hosts.copies() == [1, 2, 3] and hosts.stat("b", "kept_results") == 0
        hosts.meet()


def test_so_is_one_from_before_the_holder_noticed_that_the_asker_had_gone():
    hosts = Hosts("ab")
    hosts.meet("ab")
    hosts.find()
    hosts.machines["a"].die(power_cut=True)
    hosts.come_and_go("b", 1, 2)
    hosts.restart("b")
    hosts.machines["a"].start()
    hosts.meet("ab")
    assert hosts.copies() == [1, 2]


def test_while_the_asker_is_there_a_tuple_crosses_once_and_nothing_stays():
    hosts = Hosts("ab")
    hosts.meet("ab")
    hosts.find()
    hosts.call("b", "out", tuple=["t", bytes(100_000)])
    hosts.call("b", "release", lease=hosts.call("b", "in", pattern=["t", ANY], lease=9)["lease"])
    hosts.world.run(1)
    assert hosts.world.network.wire_bytes(*(it.device for it in hosts.machines.values())) < 120_000
    assert len(hosts.copies()) == 1 and hosts.stat("b", "kept_results") == 0
    hosts.world.run(10)
    hosts.meet()
    hosts.restart("b")
    assert hosts.stat("b", "kept_results") == 0


@pytest.mark.parametrize("restarts", [False, True])
def test_results_of_hosts_that_never_meet_the_asker_come_back_the_way_the_lookup_went(restarts):
    hosts = Hosts("abcd")
    hosts.call("d", "out", tuple=["t", "before", 0])
    hosts.meet("ab")
    hosts.find(pattern=["t", {"$any": "rest"}])
    for pair in ("bc", "cd", "bc", "ab", "bc", "cd"):
        hosts.meet(pair)
        if pair == "cd" and not hosts.copies():
            hosts.come_and_go("d", "later")
        for name in pair * restarts:
            hosts.restart(name, power_cut=True)
    assert hosts.copies() == ["before", "later"]
    # The news that they arrived has come the same way. The news that one has gone takes one more trip.
    for pair in ("bc", "ab", "bc", "cd"):
        hosts.meet(pair)
    assert [hosts.stat(name, "kept_results") for name in "bcd"] == [0, 0, 0]
    hosts.meet("abcd")
    assert hosts.copies() == ["before", "later"]


@pytest.mark.parametrize("order", ["bc", "cb"])
def test_a_result_that_comes_by_two_ways_is_copied_once_however_many_went_between(order, monkeypatch):
    monkeypatch.setattr(limits, "LOOKUP_GONE_NOTES", 2)
    hosts = _left_with("abc")
    hosts.meet("bc")
    hosts.come_and_go("c", *range(10))
    for name in order:
        hosts.meet("a" + name)
        assert hosts.copies() == list(range(10))
        hosts.restart("a")


def test_the_asker_forgets_the_tuples_of_a_sensor_that_it_never_meets(monkeypatch):
    monkeypatch.setattr(limits, "LOOKUP_GONE_NOTES", 2)
    hosts = _left_with("abc")
    for trip in range(6):
        hosts.call("c", "drop", pattern=["t", ANY])
        for n in range(10):
            hosts.call("c", "out", tuple=["t", 10 * trip + n])
        hosts.meet("bc")
        hosts.meet("ab")
    assert len(list(hosts.machines["a"].store.records(notes.COPIED))) == 10 + 2
    hosts.meet("abc")
    assert hosts.copies() == list(range(60))


def test_it_also_forgets_those_that_expired_before_the_sensor_heard_that_they_had_arrived(monkeypatch):
    monkeypatch.setattr(limits, "LOOKUP_GONE_NOTES", 2)
    hosts = _left_with("abc")
    for trip in range(6):
        hosts.meet("bc")
        for n in range(10):
            hosts.call("c", "out", tuple=["t", 10 * trip + n], ttl=10)
        hosts.meet("ab")
        assert hosts.copies() == list(range(10 * trip, 10 * trip + 10))
        hosts.world.run(10)
    assert len(list(hosts.machines["a"].store.records(notes.COPIED))) == 10 + 2
    hosts.stop()
    hosts.world.run(1)
    assert hosts.machines["a"].node.budget.lookups.used == 0


def test_only_members_hold_it_and_one_that_joins_the_group_later_does():
    lab = {"group": "lab"}
    hosts = Hosts("abcd", b=lab, d=lab)
    hosts.meet("abc")
    hosts.find(group="lab")
    hosts.meet("bc", "cd")
    assert [hosts.stat(name, "held_lookups") for name in "bcd"] == [1, 0, 1]
    hosts.come_and_go("c", "outside")
    hosts.call("c", "chgrp", group="lab/near")
    hosts.call("d", "chgrp", group="yard")
    hosts.world.run(1)
    hosts.come_and_go("c", "inside")
    hosts.come_and_go("d", "left")
    hosts.meet("abcd")
    assert hosts.copies() == ["inside"]


def test_a_ttl_runs_on_while_a_result_waits():
    hosts = _left_with("abc")
    hosts.meet("bc")
    began = hosts.world.now
    hosts.come_and_go("c", "brief", ttl=10)
    hosts.come_and_go("c", "lasting", ttl=100)
    hosts.meet("c")
    hosts.restart("b")
    hosts.meet("ab")
    assert hosts.copies() == ["lasting"]
    assert hosts.call("a", "in", pattern=["t", ANY])["ttl"] == pytest.approx(
        began + 100 - hosts.world.now, abs=0.2
    )


def test_it_ends_with_its_lifetime_everywhere_and_results_from_before_still_arrive():
    hosts = _left_with("abcd", lifetime=30)
    hosts.meet("bc")
    hosts.meet()
    hosts.restart("c")
    hosts.come_and_go("c", "in time")
    hosts.world.run(12)
    hosts.restart("a")
    for name in "bcd":
        hosts.call(name, "out", tuple=["t", "too late"])
    hosts.meet("bcd")
    hosts.meet("ab")
    assert hosts.copies() == ["in time"] and hosts.call("a", "lookups")["lookups"] == []
    assert hosts.stat("d", "held_lookups") == 0


def test_results_that_nobody_fetches_are_dropped_in_the_end(monkeypatch):
    monkeypatch.setattr(bounds, "LOOKUP_LATE_SECONDS", 20)
    hosts = _left_with("abc", lifetime=30)
    hosts.meet("bc")
    hosts.come_and_go("c", 1)
    hosts.world.run(45)
    for machine in hosts.machines.values():
        assert machine.node.budget.lookups.used == machine.node.budget.tuples.used == 0
        assert machine.disk.contents()[0] == {}
        assert not [kind for kind, _ in machine.disk.contents()[1] if kind.startswith(("held", "lookup"))]


def test_the_asker_corrects_a_holder_that_lost_count_of_the_time():
    hosts = _left_with("ab", lifetime=30)
    hosts.machines["b"].die()
    hosts.world.run(60)
    hosts.machines["b"].disk.born += 60
    hosts.machines["b"].start()
    assert hosts.stat("b", "held_lookups") == 1
    hosts.meet("ab")
    assert hosts.stat("b", "held_lookups") == 0


@pytest.mark.parametrize("meetings", [["ab", "bcd"], ["ac", "cd", "bd"], ["abcd"]])
def test_a_stop_reaches_holders_that_were_away_also_through_others(meetings):
    hosts = _left_with("abcd")
    hosts.meet("bcd")
    hosts.come_and_go("d", 1)
    hosts.stop()
    for part in meetings:
        hosts.meet(part)
        hosts.restart(part[-1])
    hosts.meet("bcd")
    assert [hosts.stat(name, "held_lookups") + hosts.stat(name, "kept_results") for name in "bcd"] == [
        0,
        0,
        0,
    ]
    hosts.meet("abcd")
    assert hosts.copies() == []


def test_a_holder_lists_and_stops_the_lookup_of_an_absent_asker_which_asks_again_if_it_returns():
    hosts = _left_with("abc")
    hosts.meet("bc")
    hosts.come_and_go("c", 1)
    hosts.call("c", "out", tuple=["t", 2])
    [held], [asked] = (hosts.call(name, "lookups")["lookups"] for name in "ca")
    assert (held["lookup"], held["results"]) == (asked["lookup"], 2)
    assert held["asker"] == hosts.call("a", "status")["host_id"]
    hosts.call("c", "lookups", stop=held["lookup"])
    hosts.meet()
    hosts.meet("bc")
    assert [hosts.stat(name, what) for name in "bc" for what in ("held_lookups", "kept_results")] == [0] * 4
    hosts.meet("abc")
    assert hosts.copies() == [2] and hosts.stat("c", "held_lookups") == 1
    assert hosts.call("c", "lookups")["lookups"] == []


def test_a_full_holder_says_so_leaves_room_for_its_own_tuples_and_catches_up():
    hosts = _left_with("ab", b={"quotas": Quotas(tuples=20)})
    hosts.come_and_go("b", *range(6))
    for n in range(6, 21):
        hosts.call("b", "out", tuple=["t", n])
    assert "could be kept" in hosts.warnings("b") and hosts.stat("b", "kept_results") == 4
    hosts.meet("ab")
    assert hosts.copies() == [*range(4), *range(6, 21)]
    assert "may miss tuples: on b" in hosts.warnings("a") and hosts.warnings("b") == ""


@pytest.mark.parametrize("small", "bc")
def test_more_results_than_fit_are_carried_in_several_trips(small):
    hosts = _left_with("abc", **{small: {"quotas": Quotas(tuples=40)}})
    for n in range(25):
        hosts.call("c", "out", tuple=["t", n])
    hosts.meet("bc")
    assert "could be kept" in hosts.warnings(small)
    for pair in ["ab", "bc"] * 4:
        hosts.meet(pair)
    assert hosts.copies() == list(range(25))


def test_a_host_that_cannot_hold_it_says_so_and_answers_as_before():
    hosts = Hosts("ab", b={"quotas": Quotas(lookups=1)})
    hosts.meet("ab")
    hosts.find(pattern=["other"])
    hosts.find()
    assert "could not be held" in hosts.warnings("b") and "may miss tuples" in hosts.warnings("a")
    hosts.stop()
    hosts.call("b", "out", tuple=["t", 1])
    hosts.world.run(2)
    assert hosts.copies() == [1]


def test_a_full_asker_takes_the_results_once_it_has_room():
    hosts = _left_with("ab", a={"quotas": Quotas(tuples=2)})
    hosts.come_and_go("b", *range(5))
    hosts.meet("ab")
    assert "held up" in hosts.warnings("a")
    assert [hosts.call("a", "in", pattern=["t", ANY])["tuple"][1] for _ in range(5)] == list(range(5))


def test_a_host_of_the_first_protocol_is_asked_as_before_and_repeats_nothing_once_upgraded():
    hosts = _left_with("abc", c={"protocol": 1})
    hosts.call("c", "out", tuple=["t", 1])
    hosts.meet("bc")
    hosts.come_and_go("c", "unseen")
    hosts.meet("abc")
    assert hosts.copies() == [1]
    hosts.meet("bc")
    hosts.machines["c"].device.protocol = 2
    hosts.restart("c")
    hosts.come_and_go("c", 2)
    hosts.meet("abc")
    assert hosts.copies() == [1, 2]


def test_a_holder_that_starts_from_the_same_backup_each_time_loses_no_new_result():
    hosts = _left_with("abc")
    hosts.meet("bc")
    hosts.machines["c"].back_up()
    for boot in range(5):
        hosts.machines["c"].roll_back()
        hosts.machines["c"].start()
        hosts.come_and_go("c", boot)
        hosts.meet("bc")
        hosts.meet("ab")
    assert hosts.copies() == list(range(5))


def test_long_tuples_are_kept_carried_and_copied_without_being_encoded_at_once(monkeypatch):
    hosts = _left_with("abc")
    value, encode, longest = list(range(70_000)), cbor.encode, [0]
    for name in "ac":
        hosts.call(name, "out", tuple=["t", value])
    hosts.world.network.bandwidth = 125_000

    def measured(item):
        body = encode(item)
        longest[0] = max(longest[0], len(body) if item == ["t", value] else 0)
        return body

    monkeypatch.setattr(cbor, "encode", measured)
    hosts.meet("bc")
    hosts.meet("ab")
    hosts.restart("a")
    hosts.find()
    assert hosts.copies() == [value] * 4 and longest == [0]


def test_messages_grow_with_the_hosts_and_not_with_their_square_and_then_end():
    names = ["a", *(f"h{n}" for n in range(12))]
    hosts, counts = Hosts(names), Counter()
    hosts.meet(names[:2])
    hosts.find()
    for step, action in {
        "passed on": lambda: hosts.meet(names[1:]),
        "kept": lambda: [hosts.come_and_go(name, name) for name in names[1:]],
        "delivered": lambda: hosts.meet(names),
        "left": lambda: hosts.meet(names[1:]),
        "idle": lambda: None,
    }.items():
        before = hosts.messages()
        action()
        hosts.world.run(6)
        counts[step] = hosts.messages() - before
    assert sorted(hosts.copies()) == sorted(names[1:])
    for step, each in {"passed on": 4, "kept": 7, "delivered": 13, "left": 4, "idle": 0}.items():
        assert counts[step] <= each * len(names), counts


def test_a_holder_that_restarted_alone_still_passes_it_on():
    hosts = _left_with("abc")
    hosts.restart("b")
    hosts.meet("bc")
    hosts.come_and_go("c", 1)
    hosts.meet("ab")
    assert hosts.copies() == [1]


def test_an_asker_that_never_returns_leaves_room_for_the_results_of_another():
    hosts = Hosts("abc", b={"quotas": Quotas(tuples=80)})
    hosts.meet("abc")
    hosts.call("c", "find", group="/", pattern=["t", {"$any": "int"}], copy=True, lifetime=3600)
    hosts.find(pattern=["t", {"$any": "str"}])
    hosts.meet()
    hosts.come_and_go("b", *range(30), "x", "y")
    hosts.meet("ab")
    assert hosts.copies() == ["x", "y"]


def test_results_that_expired_while_they_waited_leave_nothing_behind():
    hosts = _left_with("abc", c={"quotas": Quotas(tuples=80)})
    hosts.meet("bc")
    for n in range(30):
        hosts.call("c", "out", tuple=["t", n], ttl=1)
        hosts.world.run(1.5)
    assert [hosts.stat(name, "kept_results") for name in "bc"] == [0, 0]
    assert hosts.warnings("c") == ""


@pytest.mark.parametrize("room", [8, 8000])
def test_a_sensor_in_memory_makes_no_host_write_to_its_disk_while_the_asker_is_away(room):
    hosts = _left_with("abc", c={"quotas": Quotas(tuples=room)})
    hosts.meet("bc")

    def writes_after(readings):
        for n in range(readings):
            hosts.come_and_go("c", n, keep="memory")
            hosts.world.run(1)
        return [hosts.machines[name].disk.written for name in "bc"]

    assert writes_after(12) == writes_after(20)


def test_the_notes_of_lookups_that_have_ended_give_way_and_those_with_an_absent_holder_last():
    hosts = _left_with("abc", lifetime=10, a={"quotas": Quotas(bytes=2**20)})
    hosts.come_and_go("b", "late")
    for n in range(200):
        hosts.call("c", "out", tuple=["many", n])
    hosts.meet("ac")
    for _ in range(12):
        hosts.find(lifetime=0.5, pattern=["many", ANY])
        assert hosts.call("a", "drop", pattern=["many", ANY])["count"] == 200
    assert hosts.machines["a"].node.budget.lookups.used < 2**20 // 8
    hosts.meet("ab")
    assert hosts.copies() == ["late"]


@pytest.mark.parametrize("stopped", [False, True])
def test_the_start_and_the_stop_of_a_lookup_survive_a_crash_right_after_the_reply(stopped):
    hosts = Hosts("a")
    hosts.call("a", "find", group="/", pattern=["t"], copy=True, lifetime=3600)
    if stopped:
        hosts.world.run(1)
        hosts.stop()
    hosts.restart("a")
    assert len(hosts.call("a", "lookups")["lookups"]) == (not stopped)


def test_results_from_ever_new_hosts_cannot_take_the_asker_past_its_budget():
    hosts = Hosts("ab")
    hosts.meet("ab")
    hosts.find()
    a, b = (machine.node.space for machine in hosts.machines.values())
    key = int(hosts.call("a", "lookups")["lookups"][0]["lookup"], 16)
    account = hosts.machines["a"].node.budget.lookups
    account.charge(account.room())
    before = account.used
    for n in range(1, 200):
        result = [n] if n % 2 else [n, ["t", n], None, False]
        a.receive(b.hosts.me, messages.RESULTS(n, a.hosts.me, key, f"{n:016x}", 1, [[1, result]]))
    assert account.used - before < 100 * TABLE_ITEM_BYTES + 2048
