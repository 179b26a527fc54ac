"""A bar on standard error for bytes on their way. It shows only at a terminal, after a moment."""

from __future__ import annotations

from time import monotonic

from peerd.cli import output
from peerd.data.files import amount
from peerd.data.names import printable

_FIRST_SECONDS = 0.2
_REDRAW_SECONDS = 0.1
_NAME_CHARS = 24
_BAR_CHARS = 20


def describe(name: str, done: int, total: int | None, rate: float) -> str:
    name = printable(name)
    if len(name) > _NAME_CHARS:
        name = name[: _NAME_CHARS - 3] + "..."
    speed = f"{amount(rate)}/s"
    if not total:
        return f"{name}  {amount(done)}  {speed}"
    bar = ("#" * (_BAR_CHARS * done // total)).ljust(_BAR_CHARS, "-")
    left = "  {}:{:02}".format(*divmod(round((total - done) / rate), 60)) if rate else ""
    return f"{name}  [{bar}] {100 * done // total:3}% of {amount(total)}  {speed}{left}"


class Bar:
    """Call it with the bytes so far and their total, in a `with` block. A smaller count starts it again."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._due = monotonic() + _FIRST_SECONDS
        self._since = self._first = self._last = 0.0
        self._is_shown = False

    def __call__(self, done: int, total: int | None) -> None:
        now = monotonic()
        if not self._since or done < self._last:
            # A transfer that resumes does not start at zero.
            self._since, self._first = now, done
        self._last = done
        if now >= self._due:
            self._due, self._is_shown = now + _REDRAW_SECONDS, True
            rate = (done - self._first) / (now - self._since) if now > self._since else 0.0
            output.progress(describe(self._name, done, total, rate))

    def __enter__(self) -> Bar:
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_shown:
            output.progress("")
