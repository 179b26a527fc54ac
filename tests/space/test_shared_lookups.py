"""`find` and `drop` among shared tuples, on virtual time."""

from collections import Counter
from random import Random

import pytest

from peerd.limits import Quotas
from peerd.space import messages
from peerd.space.lookup.memory import TABLE_ITEM_BYTES
from tests.space.test_held_lookups import ANY, Hosts

LAB = {"group": "lab"}
PATTERN = ["t", ANY, ANY]
asker_inside_or_not = pytest.mark.parametrize("asker", ["lab", "yard"])


def _mesh(asker):
    hosts = Hosts("abcd", a={"group": asker}, b=LAB, c=LAB, d=LAB)
    hosts.meet("abcd")
    return hosts


def _set(hosts, on, name, value, group="lab"):
    hosts.call(on, "set", tuple=["t", name, value], group=group)
    hosts.world.run(1)


def _events(record):
    events, record.events = record.events, []
    return [(event["event"], *event["tuple"][1:], event.get("shared", False)) for _, event in events]


def _idle(hosts):
    hosts.world.run(1)
    return not any(machine.node.budget.lookups.used for machine in hosts.machines.values())


@asker_inside_or_not
def test_each_is_reported_once_beside_ordinary_tuples(asker):
    hosts = _mesh(asker)
    _set(hosts, "b", "x", 1)
    _set(hosts, "c", "x", 2, "/")
    hosts.call("d", "out", tuple=["t", "x", 3])
    for group in ("/", "lab"):
        found = hosts.record("a", "find", group=group, pattern=PATTERN)
        assert not found.reply["missed"] and {event["host"] for _, event in found.events} <= set(
            found.reply["answered"]
        )
        assert sorted(_events(found)) == [
            ("match", "x", 1, True),
            ("match", "x", 2, True),
            ("match", "x", 3, False),
        ]
    assert not hosts.record("a", "find", group="nobody", pattern=PATTERN).events and _idle(hosts)


@pytest.mark.parametrize(("asker", "crossings"), [("lab", 0), ("yard", 1)])
def test_replicas_cross_to_the_asker_once_or_not_at_all(asker, crossings):
    hosts = _mesh(asker)
    for n in range(10):
        _set(hosts, "b", n, bytes(20_000))
    a, *others = (machine.device for machine in hosts.machines.values())

    def received():
        return sum(hosts.world.network.wire(other, a).bytes for other in others)

    before = received()
    assert len(hosts.record("a", "find", group="/", pattern=PATTERN).events) == 10
    assert 0 < received() - before - crossings * 200_000 < 10_000


@asker_inside_or_not
def test_a_continuous_lookup_follows_values_and_not_the_hosts_that_have_them(asker):
    hosts = _mesh(asker)
    _set(hosts, "b", "x", 1)
    _set(hosts, "b", "y", 1)
    client = hosts.world.connect("a")
    found = client.ask("find", group="lab", pattern=PATTERN, lifetime=600)
    hosts.world.run(1)
    assert _events(found) == [("match", "x", 1, True), ("match", "y", 1, True)]
    _set(hosts, "c", "x", 2)
    assert _events(found) == [("gone", "x", 1, True), ("match", "x", 2, True)]
    for leaver in "bcd":
        hosts.meet(set("abcd") - {leaver})
        hosts.meet("abcd")
    for leaver in "bcd":
        hosts.call(leaver, "chgrp", group="yard")
        hosts.world.run(1)
        hosts.call(leaver, "chgrp", group="lab")
        hosts.world.run(3)
    assert _events(found) == []
    hosts.call("d", "unset", pattern=["t", "y", ANY])
    hosts.world.run(1)
    assert _events(found) == [("gone", "y", 1, True)]
    hosts.meet("bcd")
    assert _events(found) == ([] if asker == "lab" else [("gone", "x", 2, True)])
    client.close()
    assert _idle(hosts)


def test_a_value_that_is_replaced_while_another_host_takes_over_is_reported_gone():
    hosts = _mesh("yard")
    _set(hosts, "b", "x", 1)
    _set(hosts, "b", "y", 1)
    found = hosts.world.connect("a").ask("find", group="lab", pattern=PATTERN, lifetime=600)
    hosts.world.run(1)
    reporter = found.events[0][1]["host"]
    _events(found)
    hosts.machines[reporter].die(power_cut=True)
    _set(hosts, min(set("bcd") - {reporter}), "x", 2)
    hosts.world.run(6)
    assert sorted(_events(found)) == [("gone", "x", 1, True), ("match", "x", 2, True)]


def test_a_silent_member_does_not_keep_them_from_a_single_answer():
    hosts = _mesh("lab")
    _set(hosts, "b", "x", 1)
    hosts.machines["c"].freeze()
    found = hosts.record("a", "find", group="/", pattern=PATTERN, timeout=1)
    assert (_events(found), found.reply["missed"]) == ([("match", "x", 1, True)], ["c"])


@asker_inside_or_not
def test_a_copying_lookup_copies_each_value_once(asker):
    hosts = _mesh(asker)
    _set(hosts, "b", "x", 1)
    hosts.find(group="lab", pattern=PATTERN)
    _set(hosts, "c", "x", 2)
    for name in "abcd":
        hosts.restart(name)
    hosts.meet("bcd")
    _set(hosts, "d", "x", 3)
    hosts.meet("abcd")
    events = hosts.record("a", "scan").events
    assert [event["tuple"][2] for _, event in events if "shared" not in event] == [1, 2, 3]


def test_a_host_of_the_first_protocol_is_told_of_none():
    hosts = Hosts("ab", a={"protocol": 1})
    hosts.meet("ab")
    _set(hosts, "b", "x", 1, "/")
    hosts.call("b", "out", tuple=["t", "x", 2])
    assert _events(hosts.record("a", "find", group="/", pattern=PATTERN)) == [("match", "x", 2, False)]


def test_drop_leaves_them():
    hosts = _mesh("lab")
    _set(hosts, "b", "x", 1)
    hosts.call("b", "out", tuple=["t", "x", 2])
    assert hosts.call("a", "drop", pattern=PATTERN, host="b")["count"] == 1
    assert hosts.call("b", "rd", pattern=PATTERN)["tuple"] == ["t", "x", 1]


def test_a_reporter_that_is_full_is_named_as_missed_and_a_copying_lookup_tries_another():
    hosts = Hosts("abc", a={"group": "yard"}, b=LAB | {"quotas": Quotas(lookups=1)}, c=LAB)
    hosts.meet("abc")
    _set(hosts, "b", "x", 1)
    hosts.meet("ab")
    hosts.find(group="lab", pattern=PATTERN)
    assert "held up" in hosts.warnings("a")
    assert hosts.call("a", "find", group="lab", pattern=PATTERN)["missed"] == ["b"]
    hosts.meet("abc")
    assert hosts.copies() == ["x"] and hosts.warnings("a") == ""


def test_a_member_that_restarts_before_its_replica_is_read_is_named_as_missed():
    hosts = Hosts("abc", a={"group": "yard"}, b=LAB, c={"group": "yard"})
    hosts.meet("ab", "ac")
    _set(hosts, "b", "x", 1)
    hosts.machines["c"].freeze()
    found = hosts.world.connect("a").ask("find", group="/", pattern=PATTERN, timeout=1)
    hosts.world.run(0.1)
    hosts.machines["b"].die()
    hosts.machines["b"].start()
    hosts.world.run(2)
    assert (found.events, found.reply["missed"]) == ([], ["b", "c"])


def test_a_reporter_that_left_the_group_and_came_back_while_the_asker_was_held_up_reports_again():
    hosts = Hosts("ab", a={"group": "yard", "quotas": Quotas(tuples=2)}, b=LAB)
    hosts.meet("ab")
    for n in range(2):
        hosts.call("a", "out", tuple=["filler", n])
    _set(hosts, "b", "x", 1)
    hosts.find(pattern=PATTERN)
    for group in ("yard", "lab"):
        hosts.call("b", "chgrp", group=group)
        hosts.world.run(1)
    _set(hosts, "b", "y", 2)
    hosts.call("a", "drop", pattern=["filler", ANY])
    hosts.world.run(3)
    assert hosts.copies() == ["x", "y"]


def test_a_host_that_names_ever_new_groups_cannot_take_the_asker_past_its_budget():
    hosts = Hosts("ab")
    hosts.meet("ab")
    found = hosts.world.connect("a").ask("find", group="/", pattern=PATTERN, lifetime=600)
    hosts.world.run(1)
    a, b = (machine.node.space for machine in hosts.machines.values())
    key = int(hosts.call("a", "lookups")["lookups"][0]["lookup"], 16)
    account = hosts.machines["a"].node.budget.lookups
    account.charge(account.room())
    before = account.used
    for n in range(20):
        a.receive(b.hosts.me, messages.FOUND_SHARED(key, f"group{n}"))
    assert account.used <= before
    hosts.world.run(1)
    assert found.reply["error"] == "full"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_through_random_changes_a_lookup_never_repeats_itself_and_ends_up_right(seed):
    random, hosts = Random(seed), _mesh(["lab", "yard"][seed % 2])
    client = hosts.world.connect("a")
    found = client.ask("find", group="lab", pattern=PATTERN, lifetime=3600)
    hosts.find(group="lab", pattern=PATTERN)
    for value in range(60):
        name, roll = random.choice("abcd"), random.random()
        if roll < 0.15:
            side = random.sample("abcd", random.randint(0, 2))
            hosts.world.network.arrange(lambda x, y, side=side: (x.name in side) == (y.name in side))
        elif roll < 0.25 and name != "a":
            hosts.machines[name].die(random.random() < 0.5)
            hosts.machines[name].start()
        else:
            op, fields = random.choice(
                [
                    *[("set", {"tuple": ["t", value % 4, value], "group": random.choice(["/", "lab"])})] * 4,
                    ("unset", {"pattern": ["t", value % 4, ANY]}),
                    ("chgrp", {"group": random.choice(["lab", "lab", "yard"])}),
                    ("find", {"group": "lab", "pattern": PATTERN, "timeout": random.choice([0, 0.003, 1])}),
                ]
            )
            hosts.world.connect(name).ask(op, **fields)
        hosts.world.run(random.choice([0, 0.001, 0.01, 2]))
    hosts.call("b", "chgrp", group="lab")
    hosts.meet("abcd")
    hosts.world.run(10)
    present = Counter()
    for event, _, value, _ in _events(found):
        present[value] += 1 if event == "match" else -1
        assert present[value] in (0, 1)

    def values(name, shared):
        return [it["tuple"][2] for _, it in hosts.record(name, "scan").events if ("shared" in it) == shared]

    assert sorted(+present) == sorted(values("b", True))
    copies = Counter(values("a", False))
    assert +present <= copies and max(copies.values()) == 1
    client.close()
    hosts.stop()
    hosts.world.run(2)
    assert all(machine.node.budget.lookups.used <= TABLE_ITEM_BYTES for machine in hosts.machines.values())
