"""Works out a table's layout from its first lines: the delimiter, and the title and header above the data.

What the lines leave open is never guessed. It is an error that names the flag which settles it.
"""

from __future__ import annotations

import csv
from collections import Counter
from collections.abc import Sequence

from peerd.cli.load.cells import is_number, looks_like_data
from peerd.cli.load.lines import Line, at_line
from peerd.data.values import brief
from peerd.errors import BadRequest

# The number of a row's first line, and its cells without the spaces around them.
Row = tuple[int, list[str]]


def filled_width(cells: list[str]) -> int:
    """The number of cells without the empty ones at the end."""
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


def _split(lines: Sequence[Line], delimiter: str) -> list[list[str]]:
    """The rows that `delimiter` divides."""
    try:
        rows = csv.reader((text + "\n" for _, text in lines), delimiter=delimiter, skipinitialspace=True)
        return [row for row in rows if len(row) > 1]
    except csv.Error:
        return []


def _commas_are_explained(rows: list[list[str]]) -> bool:
    """True if the commas in these cells are decimal marks, apart from any in prose beside them."""
    cells = [cell.strip() for row in rows for cell in row if "," in cell]
    others = [cell for cell in cells if not is_number(cell)]
    return not others or (len(others) < len(cells) and all(", " in cell for cell in others))


def find_delimiter(lines: Sequence[Line]) -> str:
    lines = [line for line in lines if line[1].strip()]
    rows = {delimiter: _split(lines, delimiter) for delimiter in "\t;,|"}
    most = max(map(len, rows.values()))
    if most == 0:
        return ","
    if 2 * len(rows["\t"]) > most:
        return "\t"
    if 2 * len(rows[";"]) > most and _commas_are_explained(rows[";"]):
        return ";"
    first, *others = [delimiter for delimiter in ";,|" if len(rows[delimiter]) == most]
    if others:
        raise at_line(
            next(number for number, text in lines if first in text),
            BadRequest(
                f"either {first!r} or {others[0]!r} may separate the cells; say which with --delimiter"
            ),
        )
    return first if first == "," or 2 * most >= len(lines) else ","


def _usual_width(rows: Sequence[Row]) -> int:
    """The commonest width, in which the last row has the casting vote. A title has none."""
    widths = [filled_width(cells) for _, cells in reversed(rows)]
    return Counter([width for width in widths if width > 1] or [1]).most_common(1)[0][0]


def _data_columns(rows: Sequence[Row]) -> list[int]:
    """The columns in which at least half of the cells are numbers, dates or booleans."""
    lead: Counter[int] = Counter()
    for _, cells in rows:
        for column, cell in enumerate(cells):
            if cell:
                lead[column] += 1 if looks_like_data(cell) else -1
    return [column for column, votes in lead.items() if votes >= 0]


def _recurs(cells: list[str], below: Sequence[Row]) -> bool:
    """True if a cell appears again in its column. A whole repeated row may be a repeated header."""
    return any(a and a == b for _, row in below if row != cells for a, b in zip(cells, row, strict=False))


def _names_columns(cells: list[str], below: Sequence[Row]) -> bool:
    if any(map(looks_like_data, cells)) or _recurs(cells, below):
        return False
    return any(column < len(cells) and cells[column] for column in _data_columns(below))


def _table_start(rows: Sequence[Row]) -> int:
    """The first row that fills the table's width. A first column may lack a name, as an index does."""
    width = _usual_width(rows)
    used = {column for _, cells in rows[len(rows) // 2 :] for column, cell in enumerate(cells) if cell}
    needed = [column for column in used if 0 < column < width]
    for at, (_, cells) in enumerate(rows):
        if filled_width(cells) >= width and all(cells[column] for column in needed):
            return at
    return 0


def find_header(rows: Sequence[Row], *, promised: bool) -> tuple[int, bool]:
    """How many of `rows` are titles, and whether a header follows them. No row is blank."""
    start = _table_start(rows)
    (number, cells), below = rows[start], rows[start + 1 :]
    if promised or _names_columns(cells, below):
        if not promised and below and _is_second_header(below[0][1], below[1:]):
            raise at_line(
                below[0][0],
                BadRequest(
                    f"this may be a second header or a row of units; if so give --skip {below[0][0]} "
                    "--no-header, and otherwise --header"
                ),
            )
        return start, True
    if not any(map(looks_like_data, cells)) and not _recurs(cells, below) and not _is_ragged(rows[start:]):
        raise at_line(
            number,
            BadRequest(
                f"the row that starts with {brief(cells[0])} may be column names or a tuple; "
                "give --header or --no-header"
            ),
        )
    titles = 0
    while titles < start and filled_width(rows[titles][1]) == 1:
        titles += 1
    return titles, False


def _is_second_header(cells: list[str], below: Sequence[Row]) -> bool:
    named = [cells[column] for column in _data_columns(below) if column < len(cells) and cells[column]]
    return _names_columns(cells, below) and (len(named) > 1 or not cells[0] or named[0][0] in "([")


def _is_ragged(rows: Sequence[Row]) -> bool:
    return any(len(cells) != len(rows[0][1]) for _, cells in rows)
