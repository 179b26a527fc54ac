"""Work that waits several times, written from top to bottom. It is a generator that yields each `Wait`."""

from __future__ import annotations

from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from peerd.errors import PeerdError

# Starts something. It calls its argument once, in a later turn: with the result, or an error to raise.
Wait = Callable[[Callable[[Any], None]], object]
Steps = Generator[Wait, Any, Any]


class Routine:
    """`then` gets what the steps return, or the `PeerdError` that they raise."""

    def __init__(self, steps: Steps, then: Callable[[Any], object]) -> None:
        self._steps: Steps | None = steps
        self._then = then

    def start(self) -> None:
        self._resume(None)

    def stop(self) -> None:
        """No further step runs, nor does `then`."""
        self._steps = None

    def _resume(self, result: Any) -> None:
        steps = self._steps
        if steps is None:
            return
        try:
            wait = steps.throw(result) if isinstance(result, PeerdError) else steps.send(result)
        except StopIteration as end:
            self._finish(end.value)
        except PeerdError as error:
            self._finish(error)
        else:
            if self._steps is not None:
                wait(self._resume)

    def _finish(self, outcome: Any) -> None:
        if self._steps is not None:
            self._steps = None
            self._then(outcome)


def pause(call_later: Callable[[float, Callable[[], object]], object], seconds: float) -> Wait:
    return lambda resume: call_later(seconds, partial(resume, None))
