"""Lets an exchange of many requests be written once, as a coroutine, for both clients.

On the blocking client every `await` blocks and none suspends, so the coroutine needs no event loop.
"""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

from peerd.client.connection.core import Call, Connection
from peerd.client.wire import Message

T = TypeVar("T")


class Bell(Protocol):
    def ring(self) -> None:
        """Makes those who wait look at their conditions again."""

    async def until(self, condition: Callable[[], object], timeout: float | None = None) -> bool:
        """False if the time ran out first."""


class Runner(Protocol):
    @property
    def connection(self) -> Connection: ...

    def run(self, steps: Coroutine[Any, Any, T]) -> T:
        """What an op returns: the result on a blocking client, and the coroutine on an async one."""

    def spawn(self, steps: Coroutine[Any, Any, None]) -> None:
        """Runs the steps in a thread or a task of their own."""

    def bell(self) -> Bell: ...

    async def call(
        self, request: Message, convert: Callable[[Message], T], started: Callable[[int], None] | None = None
    ) -> T: ...

    async def wait_for_event(self, call: Call[Any]) -> None: ...

    async def wait_at_most(self, call: Call[Any], seconds: float) -> None:
        """As `wait_for_event`, but only for spawned steps, which no signal interrupts."""
