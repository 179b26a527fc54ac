"""What a cell of a table means: a number as some country writes it, a boolean, null or text."""

from __future__ import annotations

import math
import re

from peerd.data.values import INT_MAX, INT_MIN, Value, brief
from peerd.errors import BadRequest

_WORDS = {"": None, "null": None, "true": True, "false": False}
_WORDS |= {spell(word): _WORDS[word] for word in ("true", "false") for spell in (str.upper, str.title)}
_NUMBER_STARTS = frozenset("-−0123456789")
_INTEGER = re.compile(r"-?(?:0|[1-9][0-9]{0,17})")
_ADDRESS = re.compile(r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}")
_DATA = re.compile(r"[-+−(]?[$€£]?[.,]?\d")


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    # A leading zero or plus sign marks a code, such as 007 or a telephone number, as it does in JSON.
    whole = rf"0|[1-9][0-9]*|[1-9][0-9]{{0,2}}(?:[{groups}'’\u00a0\u202f][0-9]{{3}})+"
    return re.compile(rf"(-?(?:{whole}))(?:[{mark}]([0-9]+))?([eE][-+]?[0-9]+)?")


_NUMBERS = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}


def looks_like_data(cell: str) -> bool:
    """True for a number, date, time or boolean: what a column's name hardly ever is."""
    return bool(cell) and (cell in _WORDS or _DATA.match(cell) is not None)


def _readings(cell: str) -> dict[str, str]:
    """The number in `cell` as Python writes it, for each decimal mark under which it is one."""
    if cell[:1] not in _NUMBER_STARTS or _ADDRESS.fullmatch(cell):
        return {}
    readings = {}
    for mark, pattern in _NUMBERS.items():
        if found := pattern.fullmatch(cell.replace("−", "-")):
            whole, fraction, exponent = found.groups("")
            readings[mark] = re.sub("[^-0-9]", "", whole) + (fraction and f".{fraction}") + exponent
    return readings


def is_number(cell: str) -> bool:
    return bool(_readings(cell))


def shown_mark(cell: str) -> str | None:
    """The decimal mark, if the cell is a number under only one."""
    readings = _readings(cell)
    return next(iter(readings)) if len(readings) == 1 else None


class Cells:
    """Reads the cells of one file, which has one decimal mark. `mark` is None until a cell shows it."""

    def __init__(self, mark: str | None, *, usually_point: bool) -> None:
        self.mark = mark
        self._usually_point = usually_point

    def read(self, cell: str) -> Value:
        if cell[:1] not in _NUMBER_STARTS:
            return _WORDS.get(cell, cell)
        if _INTEGER.fullmatch(cell):
            return int(cell)
        readings = _readings(cell)
        return _number(self._choose(cell, readings), cell) if readings else cell

    def _choose(self, cell: str, readings: dict[str, str]) -> str:
        if self.mark is None:
            if len(readings) == 1:
                (self.mark,) = readings
            elif readings["point"] == readings["comma"]:
                return readings["point"]
            elif self._usually_point and "." in cell:
                self.mark = "point"
            else:
                raise BadRequest(
                    f"{brief(cell)} may be {readings['point']} or {readings['comma']}; "
                    "give --decimal point or --decimal comma, or keep the column with --text COLUMN"
                )
        if self.mark not in readings:
            raise BadRequest(
                f"{brief(cell)} does not fit the decimal {self.mark} that the file is read with; "
                "correct it, give --decimal, or keep the column with --text COLUMN"
            )
        return readings[self.mark]


def _number(written: str, cell: str) -> int | float:
    if not written.lstrip("-").isdigit():
        if math.isfinite(float(written)):
            return float(written)
    elif len(written) <= 20 and INT_MIN <= int(written) <= INT_MAX:
        return int(written)
    raise BadRequest(f"{brief(cell)} is too large for a number; keep the column with --text COLUMN")
