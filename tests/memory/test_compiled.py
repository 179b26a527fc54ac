"""What is compiled from a request takes hundreds of times its length."""

import gc
import tracemalloc

import pytest

from peerd import limits
from peerd.api.framing import CborFrames
from peerd.api.requests import Requests
from peerd.data import cbor
from peerd.data.patterns import Pattern, pattern_bytes
from peerd.data.recent import RECENT_BYTES
from peerd.space.messages import read_pattern
from peerd.sync import offers
from tests.memory.test_sessions import Peer
from tests.simulation.world import World
from tests.support.daemons import ANY

PARTS = [ANY, *[[]] * 450]


def kept_by(action):
    gc.collect()
    tracemalloc.start()
    try:
        result = action()
        return tracemalloc.get_traced_memory()[0], result
    finally:
        tracemalloc.stop()


def test_an_offer_is_charged_for_the_parts_of_its_inputs():
    data = cbor.encode([{"gate": "g", "fields": [PARTS]}])
    memory, (_, _, charged) = kept_by(lambda: offers.read_offers(cbor.decode(data)))
    assert memory <= charged


def test_offers_that_are_kept_for_a_repeat_are_bounded():
    packed = [cbor.encode([[0, f"g{n}", [PARTS], None]]) for n in range(20)]
    assert len(packed[-1]) <= limits.REPEAT_REQUEST_BYTES
    assert kept_by(lambda: all(map(offers.unpack_events, packed)))[0] <= RECENT_BYTES
    assert offers.unpack_events(packed[-1])[0] is offers.unpack_events(packed[-1])[0]


def test_a_pattern_is_charged_for_its_parts():
    data = cbor.encode(PARTS)
    memory, pattern = kept_by(lambda: Pattern(cbor.decode(data)))
    assert memory <= pattern_bytes(pattern)


@pytest.mark.parametrize("op", ["rd", "scan"])
def test_requests_that_are_kept_for_a_repeat_are_bounded(op):
    requests, framing = Requests(), CborFrames()
    frames = [cbor.encode({"id": 100, "op": op, "pattern": [n, PARTS]}) for n in range(20)]
    assert kept_by(lambda: all(requests.read(framing, frame, True) for frame in frames))[0] <= RECENT_BYTES
    (_, (_, first, *_)), (_, (_, again, *_)) = (requests.read(framing, frames[-1], True) for _ in range(2))
    assert first is again


def test_other_hosts_patterns_that_are_kept_for_a_repeat_are_bounded():
    packed = [cbor.encode([[n, PARTS], None]) for n in range(20)]
    assert kept_by(lambda: all(map(read_pattern, packed)))[0] <= RECENT_BYTES


def test_a_scan_that_waits_for_its_client_is_charged_for_its_pattern():
    world = World(0)
    machine = world.add("a")
    machine.start()
    deaf, field = Peer(machine, 0), bytes(limits.MIB)
    for _ in range(8):
        deaf.send("out", tuple=[field], keep="memory")
    deaf.send("scan", pattern=[field])
    world.run(1)
    assert machine.node.open_calls == 1 and machine.node.budget.waiters.used > len(field)
