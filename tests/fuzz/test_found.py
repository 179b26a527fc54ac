"""Inputs that once stopped a daemon."""

import pytest

from peerd import limits
from tests.fuzz.mutation import nested
from tests.fuzz.stage import Stage


def say(stage, sender, receiver, service, message):
    stage.machines[sender].device.mesh.send(stage.machines[receiver].device.id, service, message)
    stage.step()


def epoch_of(stage, host, agent):
    return stage.machines[host].node.sync._agents.by_name[agent].member.epoch


@pytest.mark.parametrize("levels", [100, 400, 600, 800])
def test_an_offer_that_is_nested_too_deep_is_refused(levels):
    stage = Stage("a")
    reply = stage.call(stage.client("a"), "sync", agent="p", offers=[{"gate": "g", "fields": nested(levels)}])
    assert reply["error"] == "too_large"


def test_a_pair_that_names_the_wrong_coordinator_is_refused():
    stage = Stage("ab")
    a, b = (machine.device.id for machine in stage.machines.values())
    client = stage.client("a")
    waiting = client.ask("participate", agent="p", gates=["g"])
    stage.step()
    theirs, ours = ["9-x", a, b, "q", 1, 0, ["g"]], [epoch_of(stage, "a", "p"), b, a, "p", 1, 0, ["g"]]
    say(stage, "b", "a", "sync", ["pair", ["s1", theirs, ours, []]])
    client.ask("advertise", agent="q", gates=["g"])
    stage.step()
    assert client.reply(waiting)["ok"]


def test_a_question_that_has_waited_once_is_not_refused_later(monkeypatch):
    monkeypatch.setattr(limits, "EPOCH_QUESTIONS", 1)
    stage = Stage("ab")
    client = stage.client("a")
    stage.step(client.ask("agent", agent="p"), client.ask("agent", agent="q"))
    first, second = epoch_of(stage, "a", "p"), epoch_of(stage, "a", "q")
    say(stage, "b", "a", "sync", ["probe", "7-x", [first, second]])
    say(stage, "b", "a", "sync", ["probe", "7-y", [second]])
    sent = stage.machines["a"].device.mesh.counters()["messages_out"]
    stage.step(client.close())
    assert stage.machines["a"].device.mesh.counters()["messages_out"] == sent + 2
