"""What is compiled from a request takes hundreds of times its length."""

import gc
import tracemalloc

from peerd import limits
from peerd.data import cbor
from peerd.data.recent import RECENT_BYTES
from peerd.sync import offers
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
    assert offers.unpack_events(packed[-1]) is offers.unpack_events(packed[-1])
