from functools import partial
from random import Random

from peerd.timers import Timers


def test_timers_fire_in_order_while_cancelled_ones_are_dropped_a_few_at_a_time():
    random, timers, fired, live, most = Random(1), Timers(), [], {}, 0
    for serial in range(20_000):
        key = random.randrange(1000), serial
        live[key] = timers.add(key[0], partial(fired.append, key))
    for key in [*sorted(live)[:3000], *random.sample(sorted(live)[3000:], 7100)]:
        before = len(timers._heap) + len(timers._old)
        live.pop(key).cancel()
        most = max(most, before - len(timers._heap) - len(timers._old))
    assert timers._old and 0 < most <= 64
    while (action := timers.pop_due(1000)) is not None:
        action()
    assert fired == sorted(live) and timers.next_deadline() is None
