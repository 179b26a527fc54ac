"""Results as a table at a terminal, and as JSON lines anywhere else."""

from __future__ import annotations

import unicodedata
from argparse import Namespace
from collections.abc import Callable, Sequence

from peerd.cli import output
from peerd.data import syntax
from peerd.data.names import printable
from peerd.data.values import Value

# Rows gathered before any is printed: enough to align a screenful, with bounded memory.
TABLE_BATCH_ROWS = 500
# JSON lines gathered into one write while more are arriving: what a pipe holds.
OUTPUT_BATCH_CHARS = 64 * 1024
# A longer cell would not be read on a screen; --json gives it whole.
TABLE_CELL_CHARS = 200
# Rows this close in time are aligned together, and nobody notices the wait.
TABLE_GATHER_SECONDS = 0.1

_NARROWEST_COLUMN = 8


def field_cell(wire: Value) -> str:
    """A field as it would be typed, so that the text "1" and the number 1 look different."""
    if type(wire) is bytes:
        return f"<{output.counted(len(wire), 'byte')}>"
    word = syntax.write_field(wire)[: TABLE_CELL_CHARS + 1]
    return word if word == wire else output.safe_json(word)


def width(text: str) -> int:
    """The columns that printable text takes at a terminal."""
    if text.isascii():
        return len(text)
    spacing = (char for char in text if unicodedata.category(char) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in spacing)


class Results:
    """Prints a stream of results. `cells` makes a result's row; its first `whole` cells are never cut."""

    def __init__(
        self, args: Namespace, headings: Sequence[str], cells: Callable[[Value], list[str]], whole: int = 0
    ) -> None:
        self.count = 0
        self._whole = whole
        self._cells = cells if output.wants_table(args.json) else None
        self._headings = list(headings)
        self._lines: list[str] = []
        self._rows: list[list[str]] = []
        self._widths: list[int] = []
        self._chars = 0
        self._cut = False

    def add(self, result: Value, *, more_follow: bool = True) -> None:
        self.count += 1
        if self._cells is None:
            self._lines.append(output.json_line(result))
            self._chars += len(self._lines[-1])
        else:
            self._rows.append([_showable(cell) for cell in self._cells(result)])
        if not more_follow or len(self._rows) >= TABLE_BATCH_ROWS or self._chars >= OUTPUT_BATCH_CHARS:
            self.flush()

    @property
    def gather_seconds(self) -> float:
        """How long to wait for another result before printing those gathered."""
        return 0 if self._cells is None else TABLE_GATHER_SECONDS

    def finish(self, if_none: str) -> None:
        self.flush()
        if not self.count:
            output.hint(if_none)
        elif self._cut:
            output.hint("long fields were cut to fit; --json prints them whole")

    def flush(self) -> None:
        if self._rows:
            rows = [self._headings, *self._rows] if self._headings else self._rows
            self._rows, self._headings = [], []
            self._measure(rows)
            self._lines = [self._line(row) for row in rows]
        lines, self._lines, self._chars = self._lines, [], 0
        output.write("".join(lines))

    def _measure(self, rows: list[list[str]]) -> None:
        widths = self._widths
        for row in rows:
            widths += [0] * (len(row) - len(widths))
            for column, cell in enumerate(row):
                widths[column] = max(widths[column], min(width(cell), TABLE_CELL_CHARS))
        room = (output.terminal_columns() or 1000) - 2 * (len(widths) - 1)
        room -= sum(widths[: self._whole])
        rest = widths[self._whole :]
        widest = max(rest, default=0)
        while widest > _NARROWEST_COLUMN and sum(min(each, widest) for each in rest) > room:
            widest -= 1
        widths[self._whole :] = [min(each, widest) for each in rest]

    def _line(self, row: list[str]) -> str:
        return "  ".join(map(self._fit, row, self._widths)).rstrip() + "\n"

    def _fit(self, cell: str, columns: int) -> str:
        if width(cell) > columns:
            self._cut = True
            while width(cell) > columns - 3:
                cell = cell[: min(len(cell) - 1, 2 * columns)]
            cell += "..."
        return cell + " " * (columns - width(cell))


def _showable(cell: str) -> str:
    return printable(cell).encode(output.encoding(), "backslashreplace").decode(output.encoding())


def show_list(results: Results, items: list[Value], if_none: str) -> None:
    for item in items:
        results.add(item)
    results.finish(if_none)


def show_pairs(pairs: Sequence[tuple[str, str]]) -> None:
    """Labels and their values, one pair a line."""
    columns = max(len(label) for label, _ in pairs)
    output.write("".join(printable(f"{label:{columns}}  {value}") + "\n" for label, value in pairs))
