"""Ctrl-C, put off to moments at which nothing can be lost.

Inside `Held` a signal to stop is only noted. It is raised at the next `Allowed`, which surrounds each
wait, or when `Held` ends. So it never falls between reading a reply and acting on it.
A second signal is raised at once, in case the daemon has stopped reading.
"""

from __future__ import annotations

import os


class Interrupt(KeyboardInterrupt):
    """SIGINT, SIGTERM or SIGHUP. Its one argument is the signal's number."""


class _State:
    held = False
    pending = 0


def _handle(number: int, frame: object) -> None:
    insisted, _State.pending = _State.pending, number
    if insisted or not _State.held:
        _raise_pending()


def _raise_pending() -> None:
    number, _State.pending = _State.pending, 0
    if number:
        raise Interrupt(number)


class Held:
    def __enter__(self) -> None:
        import signal

        _State.held = True
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # nohup and background jobs ignore some of them on purpose.
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, _handle)

    def __exit__(self, kind: object, *rest: object) -> None:
        _State.held = False
        if kind is None:
            _raise_pending()


class Allowed:
    def __enter__(self) -> None:
        _raise_pending()
        self._before, _State.held = _State.held, False

    def __exit__(self, *rest: object) -> None:
        _State.held = self._before


def die(interrupt: KeyboardInterrupt) -> int:
    """Ends by the signal itself, which is how a shell knows to leave its loop."""
    import signal

    number: int = interrupt.args[0] if isinstance(interrupt, Interrupt) else signal.SIGINT
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
    return 128 + number
