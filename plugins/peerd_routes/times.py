"""Times as whole nanoseconds, so that sums of decimal times are exact."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

# The longest time in a file: a hundred years.
ROUTES_TIME_SECONDS = 100 * 365 * 86400

SECOND = 10**9
NEVER = math.inf

# An int, or NEVER.
Time = float
Json = dict[str, Any]

_UNITS: dict[str, Fraction | int] = {"": 1, "ms": Fraction(1, 1000), "s": 1, "m": 60, "h": 3600, "d": 86400}
_TIME = re.compile(r"([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})\s*(ms|s|m|h|d|)")


class Span(NamedTuple):
    """The times from `low` to `high`, both included."""

    low: Time
    high: Time

    def plus(self, other: Span) -> Span:
        return Span(self.low + other.low, self.high + other.high)

    def meets(self, other: Span) -> bool:
        return self.low <= other.high and other.low <= self.high

    def widened(self, margin: Time) -> Span:
        return Span(max(self.low - margin, 0), self.high + margin)

    def json(self) -> list[float | None]:
        return [seconds(self.low), None if self.high == NEVER else seconds(self.high)]

    def __str__(self) -> str:
        return f"[{write_time(self.low)},{write_time(self.high)}]"


ZERO = Span(0, 0)
ANY_TIME = Span(0, NEVER)


@functools.lru_cache(4096)
def read_span(text: str) -> Span:
    """What stands between the brackets of `[9]`, `[10,15]` or `[5m,-]`. Raises `ValueError`."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) > 2:
        raise ValueError("a range has one time or two, as in [1.5,2]; a decimal takes a point")
    if len(parts) == 1:
        return Span(_read_time(parts[0]), _read_time(parts[0]))
    low = 0 if parts[0] == "-" else _read_time(parts[0])
    high = NEVER if parts[1] in ("-", "inf", "∞") else _read_time(parts[1])
    if low > high:
        raise ValueError(f"the range {Span(low, high)} ends before it starts; put the smaller time first")
    return Span(low, high)


def _read_time(text: str) -> int:
    found = _TIME.fullmatch(text)
    if found is None:
        raise ValueError(f"expected a time such as 9, 1.5 or 5m, not {text[:40]!r}")
    time = Fraction(found[1]) * _UNITS[found[2]] * SECOND
    if time.denominator != 1 or time > ROUTES_TIME_SECONDS * SECOND:
        raise ValueError(f"{text} is finer than a nanosecond or longer than 100 years")
    return int(time)


def from_seconds(value: float) -> int:
    return round(value * SECOND)


def seconds(time: Time) -> float:
    return time // SECOND if time % SECOND == 0 else time / SECOND


def write_time(time: Time) -> str:
    if time == NEVER:
        return "-"
    whole, part = divmod(int(time), SECOND)
    return f"{whole}.{part:09}".rstrip("0").rstrip(".")


def union(spans: Iterable[Span]) -> list[Span]:
    """The same times as spans that are apart and in order."""
    merged: list[Span] = []
    for span in sorted(spans):
        if not merged or span.low > merged[-1].high:
            merged.append(span)
        elif span.high > merged[-1].high:
            merged[-1] = Span(merged[-1].low, span.high)
    return merged
