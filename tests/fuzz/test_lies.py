"""More inputs that once stopped a daemon, or kept it from starting."""

from random import Random

import pytest

from peerd import limits
from peerd.errors import BadRequest
from peerd.sync.records import rank, read_epoch, renewed_epoch
from peerd.testing import Mesh
from tests.fuzz.stage import Stage


def lying(change):
    def tap(device):
        send = device.mesh.send
        device.mesh.send = lambda host, service, message, *rest, **named: send(
            host, service, change(message), *rest, **named
        )

    return tap


def test_the_highest_event_number_spoils_only_its_own_group():
    stage = Stage("ab", lying(lambda m: [*m[:2], 2**53 - 1, *m[3:]] if m[0] == "commit" else m))
    a, b = map(stage.client, "ab")
    stage.step(a.ask("advertise", agent="p", gates=["g"]), b.ask("participate", agent="q", gates=["g"]))
    a.ask("sync", agent="p", offers=[{"gate": "g"}])
    assert stage.call(b, "sync", agent="q", offers=[{"gate": "g"}])["seq"] == 2**53 - 1
    stage.step(a.close())
    # Another agent's epoch comes to rank higher, so this host proposes the join to itself with that number.
    for _ in range(4):
        stage.step(b.ask("advertise", agent="r", gates=[]), b.ask("participate", agent="s", gates=[]))
        stage.step(b.ask("leave", agent="s"))
    stage.step(b.ask("advertise", agent="q", gates=[]), b.ask("participate", agent="r", gates=[]))
    stage.step(b.close())
    stage.demand_service()


def test_every_epoch_that_is_accepted_can_be_renewed():
    assert rank(renewed_epoch(Random(0), read_epoch("9" * 18 + "-" + "a" * 45)))[0] == 10**18 - 1
    with pytest.raises(BadRequest):
        rank(renewed_epoch(Random(0), read_epoch("9" * 62 + "-a")))


def test_a_value_that_would_outgrow_the_limit_as_a_loan_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "TUPLE_BYTES", 4096)

    lies = [None]

    def fill(message):
        for transfer in message[3] if message[0] == "move" else ():
            if transfer[4][0] == "value" and lies:
                lies.pop()
                transfer[4] = [*transfer[4][:3], "v" * (4096 - len("value") - len(transfer[4][1]))]
        return message

    stage = Stage("ab", lying(fill))
    a, b = map(stage.client, "ab")
    source, sink = stage.call(a, "channel.create", type="fifo")["ends"]
    stage.call(a, "channel.move", end=source, host="b")
    stage.call(b, "channel.write", end=source, value=1)
    taken = b.ask("channel.take", end=sink)
    stage.step(seconds=5)
    assert not lies
    assert b.reply(taken)["value"] == 1
    stage.demand_service()


def test_a_stored_tuple_past_the_limit_does_not_keep_a_host_from_starting(monkeypatch):
    stage = Stage("a")
    stage.call(stage.client("a"), "out", tuple=["v" * 5000])
    monkeypatch.setattr(limits, "TUPLE_BYTES", 4096)
    stage.demand_service()
    assert stage.call(stage.client("a"), "status")["tuples"] == 1


def test_a_state_directory_whose_name_is_not_utf_8_can_be_reported(tmp_path):
    with Mesh() as mesh, mesh.add("a", "--state-dir", f"{tmp_path}/caf\udce9").connect() as client:
        assert "caf\\udce9" in client.call("inspect")["store"]["path"]
