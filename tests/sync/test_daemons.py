"""Rendezvous on real daemons, with the examples of Umedu's thesis, "Formal Description Language and
Middleware for Managing Communication among Mobile Terminals"."""

import itertools
from collections import Counter

import pytest

from tests.support.daemons import ANY, Daemons, wait_for

numbers = itertools.count()


class Agent:
    def __init__(self, daemon, label):
        self.label = label
        self.name = f"{label}.{next(numbers)}"
        self.wire = daemon.connect()
        self._notices = self.wire.start("notices", agent=self.name)

    def send(self, op, **fields):
        return self.wire.send(op, agent=self.name, **fields)

    def call(self, op, **fields):
        return self.wire.call(op, agent=self.name, **fields)

    def join(self, other, gates, other_gates=None):
        advert = self.send("advertise", gates=list(gates), topic=self.name, hops=3)
        sid = other.call("participate", gates=list(other_gates or gates), topic=self.name, hops=3)["sid"]
        assert self.wire.finish(advert)["sid"] == sid
        return sid

    def hears(self, kind, sid):
        """Waits for a notice, and returns the group's tree as the thesis writes it."""
        while ((notice := self.wire.next(self._notices))["event"], notice["sid"]) != (kind, sid):
            pass
        return formula(notice["tree"])


def formula(tree, index=0):
    entry = tree[index]
    if "agent" in entry:
        return entry["agent"].partition(".")[0]
    return f"({formula(tree, entry['left'])}|[{','.join(entry['gates'])}]|{formula(tree, entry['right'])})"


def together(*calls, **fields):
    """Sends one `sync` for each (agent, offers), and returns the replies."""
    sent = [(agent, agent.send("sync", offers=offers, **fields)) for agent, offers in calls]
    return [agent.wire.finish(id) for agent, id in sent]


def on(gate, *fields):
    return {"gate": gate, "fields": list(fields)}


@pytest.fixture(scope="module")
def hosts():
    with Daemons() as daemons:
        yield daemons.chain("a", "b", "c", "d")


@pytest.fixture
def agents(hosts):
    return [Agent(daemon, f"A{number}") for number, daemon in enumerate(hosts, 1)]


def test_table_2_3_three_agents_combine_step_by_step(agents):
    a1, a2, a3, _ = agents
    first = a2.join(a3, "f", "x")
    assert a3.hears("join", first) == "(A2|[f]|A3)"
    second = a1.join(a3, "g", "y")
    assert {agent.hears("join", second) for agent in (a1, a2, a3)} == {"(A1|[g]|(A2|[f]|A3))"}
    assert together((a2, [on("f", 1)]), (a3, [on("x", ANY)]))[1]["values"] == [1]
    assert together((a1, [on("g", 2)]), (a3, [on("y", ANY)]))[1]["values"] == [2]


@pytest.mark.parametrize(
    ("caller", "join", "groups"),
    [
        pytest.param(1, 0, ["(A1|[h]|A3)", "A2", "(A1|[h]|A3)"], id="example 1"),
        pytest.param(1, 1, ["(A1|[g]|A2)", "(A1|[g]|A2)", "A3"], id="example 2"),
        pytest.param(2, 1, ["(A1|[g]|A2)", "(A1|[g]|A2)", "A3"], id="example 3"),
    ],
)
def test_table_2_4_disc_isolates_the_callers_side(agents, caller, join, groups):
    a1, a2, a3, _ = agents
    sids = a1.join(a2, "g"), a1.join(a3, "h")
    assert a2.hears("join", sids[1]) == "((A1|[g]|A2)|[h]|A3)"
    agents[caller].call("disc", sid=sids[join])
    assert [agent.hears("pdisc", sids[join]) for agent in (a1, a2, a3)] == groups
    partner, gate = (a3, "h") if join == 0 else (a2, "g")
    assert together((a1, [on(gate)]), (partner, [on(gate)]))[0]["parties"] == 2


def test_figure_3_1_one_gate_reaches_all_and_the_other_pairs_one_of_three(agents):
    a1, a2, a3, a4 = agents
    a1.join(a2, "g")
    a1.join(a3, "g")
    assert a4.hears("join", a1.join(a4, "gh")) == "(((A1|[g]|A2)|[g]|A3)|[g,h]|A4)"
    replies = together((a1, [on("g", "all")]), *[(agent, [on("g", ANY)]) for agent in (a2, a3, a4)])
    assert [(reply["values"], reply["parties"]) for reply in replies] == [(["all"], 4)] * 4
    waiting = {
        agent.label: (agent, agent.send("sync", offers=[on("h", agent.label)])) for agent in agents[:3]
    }
    for _ in range(3):
        reply = a4.call("sync", offers=[on("h", ANY)])
        agent, id = waiting.pop(reply["values"][0])
        assert (reply["parties"], agent.wire.finish(id)["seq"]) == (2, reply["seq"])


def test_figure_3_7_the_only_executable_event_is_g_with_1(agents):
    a1, a2, a3, a4 = agents
    a1.join(a2, "g")
    a2.join(a3, "gh")
    a1.join(a4, "gh")
    replies = together(
        (a1, [on("g", ANY)]),
        (a2, [on("g", ANY), on("h", 2)]),
        (a3, [on("g", 1), on("h", ANY)]),
        (a4, [on("g", ANY)]),
    )
    assert [(reply["gate"], reply["values"], reply["parties"]) for reply in replies] == [("g", [1], 4)] * 4


def test_three_talkers_agree_on_one_speaker_a_round_and_nobody_starves(agents):
    first, *others = talkers = agents[:3]
    for other in others:
        first.join(other, "g")
    speakers = Counter()
    for _ in range(300):
        replies = together(*[(talker, [on("g", talker.label), on("g", ANY)]) for talker in talkers])
        assert len({(reply["values"][0], reply["seq"]) for reply in replies}) == 1
        spoke = [talker.label for talker, reply in zip(talkers, replies, strict=True) if reply["offer"] == 0]
        assert spoke == replies[0]["values"]
        speakers.update(spoke)
    assert min(speakers[talker.label] for talker in talkers) >= 50


def test_with_linger_separate_connections_act_as_one_agent(hosts, agents):
    shell, partner = hosts[1], agents[0]
    shell.call("agent", agent="shell", linger=600)
    advert = partner.send("advertise", gates=["g"], topic="shell")
    sid = shell.call("participate", agent="shell", gates=["x"], topic="shell")["sid"]
    assert partner.wire.finish(advert)["sid"] == sid
    partner.send("sync", offers=[on("g", 5)])
    assert shell.call("sync", agent="shell", offers=[on("x", ANY)])["values"] == [5]
    shell.call("agent", agent="shell", linger=0.05)
    assert partner.hears("pdisc", sid) == "A1"


def test_groups_names_who_is_waited_for_on_a_host_that_does_not_coordinate(hosts, agents):
    a1, a2, _, _ = agents
    a1.join(a2, "g")
    a1.wire.start("sync", agent=a1.name, offers=[on("g")])
    me = {"agent": a2.name, "host": "b"}

    def waiting():
        return next(group for group in hosts[1].call("groups")["groups"] if me in group["members"])["waiting"]

    assert wait_for(waiting) == [{"gate": "g", "ready": [{"agent": a1.name, "host": "a"}], "missing": [me]}]


def test_a_killed_host_is_pruned_and_the_rest_go_on(daemons):
    hosts = daemons.chain("a", "b", "c")
    a1, a2, a3 = (Agent(daemon, f"A{number}") for number, daemon in enumerate(hosts, 1))
    sid = a1.join(a2, "g")
    a1.join(a3, "g")
    waiting = a2.wire.start("sync", agent=a2.name, offers=[on("g")])
    hosts[0].kill()
    reply = a2.wire.finish(waiting)
    assert (reply["error"], reply["sid"], reply["in_doubt"]) == ("disconnected", sid, False)
    assert a2.hears("pdisc", sid) == a3.hears("pdisc", sid) == "(A2|[g]|A3)"
    assert together((a2, [on("g", 1)]), (a3, [on("g", ANY)]))[1]["values"] == [1]
