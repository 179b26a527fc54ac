"""A real daemon stays within its bound, and goes on working when it is full."""

import pytest

from peerd.limits import MIB
from tests.memory import loads
from tests.support.daemons import ANY, wait_for


def held(daemon, account):
    return daemon.status()["memory"][account]


def test_a_full_space_stays_near_its_limit_and_can_be_read_waited_on_and_emptied(daemons):
    a = daemons.start("a", "--max-bytes", "16M")
    idle = loads.resident(a)
    a.connect("cbor").call("out", tuple=["photo", bytes(4 * MIB)])
    message = loads.fill(a, "maps of 8 keys")
    assert "in tuples; take some" in message
    assert loads.resident(a) < idle + 1.25 * 16 * MIB + 8 * MIB
    wire = a.connect("cbor")
    waiting = wire.start("in", pattern=["later"])
    assert len(wire.call("rd", pattern=["photo", ANY])["tuple"][1]) == 4 * MIB
    wire.call("ack", lease=wire.call("in", pattern=["photo", bytes(4 * MIB)], lease=60)["lease"])
    wire.call("out", tuple=["later"])
    assert wire.finish(waiting)["tuple"] == ["later"]
    stored = a.status()["tuples"]
    a.stop()
    a.arguments += ["--max-bytes", "1M"]
    assert a.start().status()["tuples"] == stored
    assert a.ask("out", tuple=[1])["error"] == "full"
    assert a.call("in", pattern=["row", ANY])["tuple"][0] == "row"


def test_an_empty_space_that_keys_have_filled_says_so(daemons):
    a = daemons.start("a", "--max-bytes", "64K", "--max-tuples", "100000")
    with a.connect("cbor") as wire:
        outs = ({"tuple": [1], "keep": "memory", "ttl": 1e-9, "key": f"{n:0200}"} for n in range(5000))
        refusal = next(reply for reply in loads.pipelined(wire, "out", outs) if not reply["ok"])
    wait_for(lambda: a.status()["tuples"] == 0)
    assert "in keys" in refusal["message"]
    assert (
        "wait, since the key of an `out` is kept for 10 minutes"
        in a.ask("out", tuple=[1], key="k" * 200)["message"]
    )


def test_readers_of_one_tuple_share_it(daemons):
    a = daemons.start("a", "--max-bytes", "16M")
    idle = loads.resident(a)
    loads.readers_of_one_tuple(a, 12, 6 * MIB)
    assert loads.resident(a, "VmHWM") < idle + 40 * MIB
    assert held(a, "clients") == 0


@pytest.mark.parametrize("way", ["cbor", "json", "http", "websocket"])
def test_half_sent_requests_wait_and_are_freed_when_their_clients_die(daemons, way):
    a = daemons.start("a", "--max-bytes", "8M")
    clients = loads.half_sent(a, way, 12, 4 * MIB)
    wait_for(lambda: held(a, "clients") > 8 * MIB)
    assert held(a, "clients") < 16 * MIB
    a.call("out", tuple=["short requests go on"])
    most = loads.resident(a)
    for client in clients:
        client.close()
    wait_for(lambda: held(a, "clients") == 0)
    wait_for(lambda: loads.resident(a) < most - 4 * MIB)


@pytest.mark.parametrize("way", ["cbor", "http"])
def test_a_stalled_sender_is_refused_so_that_another_can_send(daemons, way):
    a = daemons.start("a", "--max-bytes", "4M")
    stalled, data = loads.open_request(a, way, 10 * MIB)
    stalled.sock.sendall(data[:-10])
    a.connect("cbor").call("out", tuple=[bytes(MIB)])
    heard = b""
    while b"stopped arriving" not in heard:
        heard += (more := stalled.sock.recv(4096))
        assert more, heard


def test_writers_that_have_no_room_together_take_turns(daemons):
    a = daemons.start("a", "--max-bytes", "40M")
    idle = loads.resident(a)
    assert None in loads.writers_at_once(a, 12, 8 * MIB)
    assert loads.resident(a, "VmHWM") < loads.bound(idle, 40 * MIB)
    assert held(a, "clients") == held(a, "tuples") == 0


def test_a_short_frame_of_many_values_is_refused_before_they_fill_the_memory(daemons):
    a = daemons.start("a", "--max-bytes", "8M")
    idle = loads.resident(a)
    assert loads.short_frames_of_many_values(a, 3) == ["full"] * 3
    assert loads.resident(a, "VmHWM") < idle + 32 * MIB


def test_waiting_requests_are_refused_by_their_memory(daemons):
    a = daemons.start("a", "--max-bytes", "1M")
    assert "in waiters; end some waiting requests" in loads.waiters_until_refused(a)["message"]
    wait_for(lambda: held(a, "waiters") == 0)
