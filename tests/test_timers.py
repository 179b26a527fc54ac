from functools import partial
from random import Random

from peerd.timers import Deadline, Timers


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


def test_a_deadline_that_is_set_again_runs_only_its_latest_action():
    timers, fired = Timers(), []
    replaced, cancelled = Deadline(timers.add), Deadline(timers.add)
    replaced.set(1, partial(fired.append, "first"))
    replaced.set(2, partial(fired.append, "second"))
    cancelled.set(1, partial(fired.append, "cancelled"))
    cancelled.cancel()
    while (action := timers.pop_due(2)) is not None:
        action()
    assert fired == ["second"]
