"""Runs an ordinary function in slices, so that the checks need no second version for long values.

The function gets a thread only as a stack of its own. It runs while its caller waits, and it pauses only in
`spend` and `paced`. So nothing runs at the same time, and the slices fall alike in every run.
The function must touch nothing that can change while it pauses.
"""

from __future__ import annotations

# `threading` is slow to import, and every peerctl command loads this module.
import _thread
from itertools import islice

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterable, Iterator
    from typing import Any, TypeVar

    _Item = TypeVar("_Item")

# The values that are checked in one slice: about a millisecond.
SLICE_VALUES = 4096

# By thread.
_sliced: dict[int, _Sliced] = {}


class _Abandoned(BaseException):
    """Unwinds a function whose result nobody wants any more."""


class _Sliced:
    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function
        self._spent = 0
        self.ended = self._abandoned = False
        self.result: Any = None
        self.error: BaseException | None = None
        # Each side waits on its own lock, which the other releases.
        self._own, self._callers = _thread.allocate_lock(), _thread.allocate_lock()
        self._own.acquire()
        self._callers.acquire()

    def run(self) -> None:
        _sliced[_thread.get_ident()] = self
        try:
            self._await_turn()
            self.result = self._function()
        except _Abandoned:
            pass
        except BaseException as error:
            self.error = error
        del _sliced[_thread.get_ident()], self._function
        self.ended = True
        self._hand_back()

    def _hand_back(self) -> None:
        self._callers.release()

    def _await_turn(self) -> None:
        self._own.acquire()
        if self._abandoned:
            raise _Abandoned

    def spend(self, values: int) -> None:
        self._spent += values
        if self._spent >= SLICE_VALUES:
            self._spent = 0
            self._hand_back()
            self._await_turn()

    def step(self) -> None:
        self._own.release()
        self._callers.acquire()

    def abandon(self) -> None:
        if not self.ended:
            self._abandoned = True
            self._own.release()


def in_slices(function: Callable[[], _Item]) -> Generator[None, None, _Item]:
    """Yields after each slice. It returns what the function returns, and raises what that raises."""
    sliced = _Sliced(function)
    try:
        _thread.start_new_thread(sliced.run, ())
    except RuntimeError:
        # The process may start no more threads. One long turn is better than no answer.
        return function()
    try:
        sliced.step()
        while not sliced.ended:
            yield
            sliced.step()
    finally:
        sliced.abandon()
    if sliced.error is None:
        result: _Item = sliced.result
        return result
    try:
        raise sliced.error
    finally:
        # The traceback holds this frame, and a cycle would keep the long value alive.
        sliced.error = None


def is_sliced() -> bool:
    return _thread.get_ident() in _sliced


def spend(values: int) -> None:
    """Notes work that is worth so many values. Under `in_slices` it may pause."""
    if _sliced and (sliced := _sliced.get(_thread.get_ident())) is not None:
        sliced.spend(values)


def paced(items: Iterable[_Item], count: int) -> Iterable[_Item]:
    """The same `count` items. Under `in_slices` a loop over them may pause."""
    if not _sliced or (sliced := _sliced.get(_thread.get_ident())) is None:
        return items
    if count > SLICE_VALUES:
        return _paced(iter(items), sliced)
    sliced.spend(count + 2)
    return items


def run_paced(steps: Generator[None, None, _Item]) -> _Item:
    """Runs work that is written in steps to its end. Under `in_slices` each step is a slice."""
    try:
        while True:
            next(steps)
            spend(SLICE_VALUES)
    except StopIteration as end:
        result: _Item = end.value
        return result


def _paced(items: Iterator[_Item], sliced: _Sliced) -> Iterator[_Item]:
    while some := list(islice(items, SLICE_VALUES // 4 + 1)):
        sliced.spend(len(some))
        yield from some
