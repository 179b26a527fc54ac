"""Collections stay short however much is held, and cycles are still freed."""

import gc
import sys
import threading
import types
import weakref
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import pytest

from peerd.daemon import collector
from peerd.data.long.runs import free_in_steps
from peerd.limits import MIB
from peerd.space.entry import PLAIN, Entry
from tests.simulation.clock import Timeline, VirtualClock
from tests.support.daemons import ANY, PATIENCE_SECONDS
from tests.support.garbage import Collections

pytestmark = pytest.mark.slow

# Three or four objects each.
ENOUGH_TO_FREEZE = collector.COLLECTOR_NEW_OBJECTS // 2


class Session:
    """In a cycle by way of a dict, a list, a tuple, a closure and a method."""

    def __init__(self):
        self.calls = {1: [(lambda: self.close,)]}

    def close(self):
        pass


class Host:
    def __init__(self):
        self.timeline = Timeline()
        self.entries = deque()
        self.little = False
        self.bound = 2**60
        gc.collect()
        clock = VirtualClock(self.timeline)
        self.collector = collector.Collector(clock, clock.call_soon, lambda: self.little, lambda: self.bound)

    def store(self, count):
        self.entries.extend(Entry(0, 0, ["job", [n]], 0, PLAIN["disk"]) for n in range(count))

    def wait(self):
        self.timeline.run(2 * collector.COLLECTOR_GARBAGE_SECONDS + 1)


@pytest.fixture
def host():
    thresholds = gc.get_threshold()
    yield (host := Host())
    host.collector.close()
    # What is frozen stays so, as all that pytest collected was before.
    gc.set_threshold(*thresholds)


def test_tuples_are_frozen_and_a_cycle_that_lived_through_that_is_freed_when_it_dies(host):
    session = Session()
    session.calls[2] = host.entries
    dead = weakref.ref(session)
    for _ in range(3):
        host.store(ENOUGH_TO_FREEZE)
        host.wait()
        assert len(gc.get_objects()) < 1000
    del session
    assert dead() is not None
    host.wait()
    assert dead() is None


def test_another_thread_can_finish_a_tuple_in_the_middle_of_a_freeze(host, monkeypatch):
    begun, go_on, is_active = threading.Event(), threading.Event(), collector._is_active

    def items():
        yield 1
        begun.set()
        go_on.wait(PATIENCE_SECONDS)

    def let_it_finish(kind):
        go_on.set()
        made.exception()
        return is_active(kind)

    monkeypatch.setattr(collector, "_is_active", let_it_finish)
    with ThreadPoolExecutor() as pool:
        made = pool.submit(tuple, items())
        begun.wait()
        host.store(ENOUGH_TO_FREEZE)
        host.wait()
        assert go_on.is_set() and made.result() == (1,)


def test_a_long_queue_that_keeps_pace_does_not_gather_for_one_long_collection(host):
    host.store(50_000)
    host.wait()
    for _ in range(50):
        for _ in range(1000):
            host.entries.popleft()
            host.store(1)
        host.timeline.run(collector.COLLECTOR_IDLE_SECONDS)
        assert len(gc.get_objects()) < 2 * collector.COLLECTOR_NEW_OBJECTS


def test_a_few_tuples_with_thousands_of_values_are_frozen_too(host):
    for _ in range(100):
        host.entries.append(Entry(0, 0, [0.5] * 4000, 0, PLAIN["disk"]))
        host.timeline.run(collector.COLLECTOR_IDLE_SECONDS)
        assert sum(len(it) for it in gc.get_objects() if type(it) is list) < 40 * 4000


def test_no_collection_visits_a_long_value_and_it_is_freed_once_it_is_unused(host):
    witness = Session()
    dead, values = weakref.ref(witness), [witness, *range(100_000)]
    free_in_steps(values)
    del witness
    host.wait()
    assert not gc.is_tracked(values) and len(values) == 100_001
    del values
    assert dead() is not None
    host.little = True
    host.wait()
    assert dead() is None


@pytest.mark.parametrize("reason", ["holds little", "memory is short"])
def test_cycles_too_many_to_thaw_are_freed_once_that_is_cheap_or_needed(host, monkeypatch, reason):
    sessions = [Session() for _ in range(collector.COLLECTOR_THAWED_OBJECTS // 2)]
    dead = weakref.ref(sessions[0])
    host.wait()
    assert len(gc.get_objects()) < 1000
    del sessions
    host.wait()
    assert dead() is not None
    if reason == "holds little":
        host.little = True
    else:
        host.bound = collector.resident_bytes() + 100 * MIB
        monkeypatch.setattr(collector, "resident_bytes", lambda: host.bound + 1)
    host.wait()
    assert dead() is None


def test_a_collection_of_everything_skips_the_modules_but_not_the_cycles_that_they_held(host, monkeypatch):
    module = types.ModuleType("loaded_late")
    exec("class Kind:\n def method(self): pass\ntable = {1: [Kind.method]}\nsessions = []", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    module.sessions += [Session() for _ in range(collector.COLLECTOR_THAWED_OBJECTS // 2)]
    dead = weakref.ref(module.sessions[0])
    host.wait()
    module.sessions.clear()
    host.little = True
    host.wait()
    assert dead() is None
    assert not any(map(gc.is_tracked, (module.Kind, module.Kind.method, module.table[1], Session.close)))
    del module.Kind.method, module.Kind, module.table
    gc.collect()


def test_no_collection_visits_the_whole_space_as_it_fills_or_after_a_restart(daemons):
    collections = Collections(daemons.directory, count=True)
    daemon = daemons.start("a", "--max-bytes", "1G", env=collections.env)
    # 200,000 lists in all.
    fields = [[[] for _ in range(100)]]
    for restart in (False, True):
        if restart:
            daemon.start()
        with daemon.connect("cbor") as wire:
            for number in range(1000):
                wire.call("out", tuple=[number, *fields], ttl=3600, key=f"{number} {daemon.process.pid}")
            wire.call("in", pattern=[ANY, ANY], lease=60)
        daemon.stop()
        assert 0 < collections.most_objects < 90_000
