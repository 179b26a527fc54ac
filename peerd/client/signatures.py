"""Lets an op be written once, and have the right type on a blocking client, an async one and a pipeline.

An op returns what its client's `_call` does: the result, a coroutine, or nothing. These decorators tell type
checkers so. At run time they change nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar, overload

if TYPE_CHECKING:
    from peerd.client.wire import Message

P = ParamSpec("P")
T = TypeVar("T")
B = TypeVar("B")
A = TypeVar("A")


class Blocking:
    """Its ops return their results."""


class Async:
    """Its ops return coroutines."""


class Queued:
    """Its ops return nothing."""


class Caller(Protocol):
    def __call__(self, request: Message, convert: Callable[[Message], T], /) -> T: ...


class Both(Generic[B, A]):
    """A return type: `B` on a blocking client, `A` on an async one."""


if TYPE_CHECKING:

    class _Op(Generic[P, B, A]):
        @overload
        def __get__(self, instance: Blocking, owner: object) -> Callable[P, B]: ...
        @overload
        def __get__(self, instance: Async, owner: object) -> Callable[P, A]: ...
        @overload
        def __get__(self, instance: Queued, owner: object) -> Callable[P, None]: ...
        @overload
        def __get__(self, instance: object, owner: object) -> Callable[..., Any]: ...
        def __get__(self, instance: object, owner: object) -> Any: ...


def op(method: Callable[Concatenate[Any, P], T]) -> _Op[P, T, Coroutine[Any, Any, T]]:
    return method  # type: ignore[return-value]


def either(method: Callable[Concatenate[Any, P], Both[B, A]]) -> _Op[P, B, A]:
    return method  # type: ignore[return-value]
