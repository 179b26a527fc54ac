"""Keeps garbage collections short, however many tuples are held.

A collection visits every container, and a full space is millions of them. But tuples are never garbage that
only a collection can free: they hold no cycles, and their records are unlinked when they go. So whenever
enough objects have survived, they are frozen, which hides them from later collections.

`gc.freeze` takes everything, and a frozen cycle is never freed. So the objects that may yet die in one, such
as a client's session, are thawed again at once. If there are too many of those, they stay frozen too, and a
collection of everything is owed. It is made when the host holds little, or else when memory runs short.

A collection also visits each item of a list or map, so those count too. The longest are hidden from it
altogether, and freed in slices. The program's own modules are hidden before everything is collected.
"""

from __future__ import annotations

import contextlib
import gc
import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, compress, repeat
from operator import is_not
from types import FunctionType, MethodType, ModuleType
from typing import Any

from peerd import timers
from peerd.daemon.tracking import Tracking
from peerd.data.long.freeing import Freer
from peerd.limits import MIB
from peerd.memory import resident_bytes
from peerd.ports import Clock, Timer
from peerd.space.entry import Entry

# How often the unfrozen objects are counted: while they grow, and otherwise. Python's own trigger is not
# enough, since it subtracts the objects that are freed, and so never fires for a long queue that keeps pace.
# Counting takes up to 1 ms.
COLLECTOR_BUSY_SECONDS = 0.03
COLLECTOR_IDLE_SECONDS = 0.2
# New objects at which they are collected. If half of them survive, they are frozen.
COLLECTOR_NEW_OBJECTS = 5000
# So many items of a container cost a collection as much as one object.
COLLECTOR_OBJECT_ITEMS = 16
# A few dead objects can hold large buffers, so they wait no longer than this.
COLLECTOR_GARBAGE_SECONDS = 5.0
# The most that are thawed again. Every collection and every freeze visits them all.
COLLECTOR_THAWED_OBJECTS = 8000
# A longer container stays frozen, since it may be as long as the space is large.
COLLECTOR_CONTAINER_ITEMS = 4096
# After a collection of everything, memory must grow by this much before it is the reason for another.
COLLECTOR_REGROWTH_BYTES = 64 * MIB
# While there are long values: how often they are looked at, and for how long in a turn they are freed. Their
# memory is no longer charged, so they must go about as fast as new tuples can come.
COLLECTOR_LONG_VALUES_SECONDS = 0.05
COLLECTOR_FREEING_SECONDS = 0.006

_CONTAINERS = (list, dict, tuple, set, frozenset, deque)
_is_container = frozenset(_CONTAINERS).__contains__
# These are in a cycle only by way of some other object.
_PASSIVE = (*_CONTAINERS, partial, MethodType, FunctionType, timers.Timer)
# These, and what only they lead to, are frozen even if an object that is thawed refers to them.
_ALWAYS_FROZEN = (Entry, type, ModuleType)


class Collector:
    """Freezes all that exists, and takes charge until `close`.

    `post` runs a function on the loop from any thread. `holds_little` says that a collection of everything
    would be short, and `bound_bytes` is the memory that the process must stay under. It empties
    `long_tuples`, those that the store has loaded.
    """

    def __init__(
        self,
        clock: Clock,
        post: Callable[[Callable[[], None]], object],
        holds_little: Callable[[], bool],
        bound_bytes: Callable[[], int],
        long_tuples: list[Any] | None = None,
    ) -> None:
        self._clock = clock
        self._post = post
        self._holds_little = holds_little
        self._bound_bytes = bound_bytes
        self._tracking: Tracking | None = None
        with contextlib.suppress(AttributeError, ImportError):
            self._tracking = Tracking()
        self._freer = Freer(self._tracking.hide if self._tracking else lambda container: None)
        self._freeing: Timer | None = None
        while long_tuples:
            self._freer.hold(long_tuples.pop())
        self._owed = self._posted = False
        self._freeze_all()
        # Python's own collections stay on for the young, since one handler can make much garbage.
        gc.set_threshold(COLLECTOR_NEW_OBJECTS // 2, 2, 2**30)
        gc.callbacks.append(self._python_collects)
        gc.enable()
        self._plan(COLLECTOR_IDLE_SECONDS, self._look)

    def close(self) -> None:
        gc.callbacks.remove(self._python_collects)
        self._timer.cancel()
        self._freer.close()
        if self._freeing is not None:
            self._freeing.cancel()

    def _free(self) -> None:
        deadline = self._clock.now() + COLLECTOR_FREEING_SECONDS
        while (goes_on := self._freer.step()) and self._clock.now() < deadline:
            pass
        self._freeing = None
        if goes_on or self._freer.held:
            pause = 0 if goes_on else COLLECTOR_LONG_VALUES_SECONDS
            self._freeing = self._clock.call_later(pause, self._free)

    def _plan(self, seconds: float, step: Callable[[], None]) -> None:
        self._next, self._timer = step, self._clock.call_later(seconds, step)

    def _python_collects(self, phase: str, info: dict[str, int]) -> None:
        """On any thread. Many objects are new, so the next step should not wait."""
        if info["generation"] < 2 and not self._posted:
            self._posted = True
            self._post(self._hurry)

    def _hurry(self) -> None:
        self._posted = False
        # By the timer, so that no turn has two steps. The other steps are due already.
        if self._python_collects in gc.callbacks and self._next == self._look:
            self._timer.cancel()
            self._plan(0, self._look)

    def _freeze_all(self) -> None:
        gc.freeze()
        self._thawed = self._survivors = self._counted = 0
        self._collect_at = self._clock.now() + COLLECTOR_GARBAGE_SECONDS
        self._tolerated_bytes = resident_bytes() + COLLECTOR_REGROWTH_BYTES

    def _look(self) -> None:
        if self._freer.held and self._freeing is None:
            self._freeing = self._clock.call_later(0, self._free)
        count = _count_unfrozen()
        busy, self._counted = count - self._counted > COLLECTOR_NEW_OBJECTS // 100, count
        overdue = self._clock.now() >= self._collect_at
        if overdue:
            self._collect_at = self._clock.now() + COLLECTOR_GARBAGE_SECONDS
        if overdue and self._owed and self._full_collection_is_due():
            self._plan(
                0, partial(self._collect_all, self._tracking.hide_code() if self._tracking else iter(()))
            )
            return
        if overdue or count > self._survivors + COLLECTOR_NEW_OBJECTS:
            gc.collect()
            self._survivors = self._counted = _count_unfrozen()
        if self._survivors > self._thawed + COLLECTOR_NEW_OBJECTS // 2:
            self._plan(0, self._freeze)
        else:
            self._plan(COLLECTOR_BUSY_SECONDS if busy else COLLECTOR_IDLE_SECONDS, self._look)

    def _freeze(self) -> None:
        kept, whole = _may_die_in_cycles(*_unfrozen()) if self._tracking else ([], False)
        gc.freeze()
        self._owed = self._owed or not whole
        self._plan(0, partial(self._thaw_again, kept))

    def _thaw_again(self, kept: list[Any]) -> None:
        if self._tracking:
            self._tracking.thaw(kept)
        kept.clear()
        self._thawed = self._survivors = self._counted = _count_unfrozen()
        self._plan(COLLECTOR_BUSY_SECONDS, self._look)

    def _full_collection_is_due(self) -> bool:
        # Long values that wait to be freed are in no account.
        is_cheap = self._freeing is None and self._holds_little()
        return is_cheap or resident_bytes() > max(self._bound_bytes(), self._tolerated_bytes)

    def _collect_all(self, hiding: Iterator[None]) -> None:
        for _ in hiding:
            self._plan(0, partial(self._collect_all, hiding))
            return
        # The host may have filled meanwhile.
        if self._full_collection_is_due():
            gc.unfreeze()
            gc.collect()
            self._freeze_all()
            self._owed = not self._holds_little()
        self._plan(COLLECTOR_BUSY_SECONDS, self._look)


def _is_active(kind: type) -> bool:
    """False for what tuples are made of. The space's records for each tuple are its classes with slots."""
    record = str(kind.__module__).startswith(("peerd.space.", "peerd.work")) and "__slots__" in vars(kind)
    return not record and not issubclass(kind, _PASSIVE + _ALWAYS_FROZEN)


def _count_unfrozen() -> int:
    """What a collection would cost, in objects. It is one step for the same reason as `_unfrozen`."""
    everything: list[Any] = []
    containers = compress(everything, map(_is_container, map(type, everything)))
    _, objects, items, _ = chain[Any](
        map(everything.extend, map(gc.get_objects, [None])),
        map(len, [everything]),
        map(sum, [map(len, containers)]),
        map(list.clear, [everything]),
    )
    return int(objects + items // COLLECTOR_OBJECT_ITEMS)


def _unfrozen() -> tuple[list[Any], set[int]]:
    """The unfrozen objects that are not tuples, and the ids of all of them.

    Another thread may be half way through `tuple(items)`, which raises `SystemError` if anything else then
    refers to that tuple. No Python code runs between these steps, so no other thread does.
    """
    everything: list[Any] = []
    others: list[Any] = []
    ids: set[int] = set()
    steps = chain(
        map(everything.extend, map(gc.get_objects, [None])),
        map(ids.update, [map(id, everything)]),
        map(others.extend, [compress(everything, map(is_not, map(type, everything), repeat(tuple)))]),
        map(list.clear, [everything]),
    )
    deque(steps, maxlen=0)
    # These two are among the objects themselves, and must neither be kept nor be left in a cycle.
    ids -= {id(ids), id(others)}
    objects = others.copy()
    others.clear()
    return objects, ids


def _may_die_in_cycles(objects: list[Any], unseen: set[int]) -> tuple[list[Any], bool]:
    """The active ones among `objects`, with those that they lead to, and whether none was left out."""
    active = set(filter(_is_active, set(map(type, objects))))
    level = list(compress(objects, map(active.__contains__, map(type, objects))))
    if len(level) > COLLECTOR_THAWED_OBJECTS:
        return [], False
    unseen.difference_update(map(id, level))
    # Every function leads to its module's globals.
    unseen.difference_update(map(id, gc.get_referents(*sys.modules.values())))
    kept: list[Any] = []
    whole, room = True, COLLECTOR_THAWED_OBJECTS - len(level)
    while level:
        kept += level
        referents, level = gc.get_referents(*level), []
        for item in compress(referents, map(unseen.__contains__, map(id, referents))):
            unseen.remove(id(item))
            items = len(item) if issubclass(type(item), _CONTAINERS) else 0
            if items > COLLECTOR_CONTAINER_ITEMS:
                whole = False
            # A tuple may have died meanwhile, and left its id to something that cannot be thawed.
            elif gc.is_tracked(item) and not issubclass(type(item), _ALWAYS_FROZEN):
                level.append(item)
                room -= 1 + items // COLLECTOR_OBJECT_ITEMS
                if room < 0:
                    return [], False
    return kept, whole
