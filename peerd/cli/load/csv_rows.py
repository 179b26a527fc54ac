"""Tuples from comma-, semicolon- or tab-separated text, as spreadsheets and people save it."""

from __future__ import annotations

import csv
import itertools
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator

from peerd import limits
from peerd.cli import output
from peerd.cli.load import layout
from peerd.cli.load.cells import Cells, is_number, shown_mark
from peerd.cli.load.layout import Row, filled_width
from peerd.cli.load.lines import Line, Lines, at_line, is_fence
from peerd.data.values import Value, brief
from peerd.errors import BadRequest, PeerdError, TooLarge

# The layout is read from this much of the input: past any title, and quick to gather.
LAYOUT_SAMPLE_LINES = 200
LAYOUT_SAMPLE_CHARS = limits.MIB
# A live source that is silent for this long has shown all it will for now.
LAYOUT_PAUSE_SECONDS = 1.0

_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";"}


def csv_rows(lines: Lines, args: Namespace) -> Iterator[tuple[int, list[Value]]]:
    """Each data row's line number and fields."""
    csv.field_size_limit(limits.TUPLE_BYTES)
    delimiter = _given_delimiter(args)
    # A title, a header and a first tuple, unless the user has said that there are only tuples.
    sample = _sample(lines, fewest=1 if args.no_header else 3)
    if sample and (declared := re.fullmatch(r'"?sep=([^"])"?[,;\s]*', sample[0][1], re.IGNORECASE)):
        delimiter = delimiter or declared[1]
        del sample[0]
    commented = bool(sample) and _is_comment(sample[0][1])
    delimiter = delimiter or layout.find_delimiter(
        [line for line in sample if not (commented and line[1].startswith("#"))]
    )
    reader = _Reader(itertools.chain(sample, lines), delimiter, commented)
    first = reader.rows_until(sample[-1][0] if sample else 0)
    table = _Table(first, args, delimiter)
    for row in itertools.chain(table.first_rows, reader):
        if table.is_header_again(row):
            continue
        try:
            fields = table.fields(row)
        except PeerdError as error:
            raise at_line(row[0], error) from None
        yield row[0], fields
    if reader.comments:
        output.note(f"skipped {output.counted(reader.comments, 'comment line')} starting with #")


def _given_delimiter(args: Namespace) -> str | None:
    if args.delimiter is None:
        return "\t" if args.format == "tsv" else None
    delimiter: str = _DELIMITERS.get(args.delimiter, args.delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise BadRequest(
            f"--delimiter takes one character other than a quote, or tab, not {brief(delimiter)}"
        )
    return delimiter


def _sample(lines: Lines, fewest: int) -> list[Line]:
    """The first lines, from the first that holds anything."""
    sample: list[Line] = []
    chars = 0
    for number, text in lines:
        if not sample and (not text.strip() or is_fence(text)):
            continue
        sample.append((number, text))
        chars += len(text)
        if len(sample) >= fewest and (
            len(sample) >= LAYOUT_SAMPLE_LINES
            or chars >= LAYOUT_SAMPLE_CHARS
            or lines.pauses(LAYOUT_PAUSE_SECONDS)
        ):
            break
    return sample


def _is_comment(text: str) -> bool:
    """Not every line that starts with # is one: `#ff0000,red` is data."""
    return text.startswith("#") and (text[1:2] in "# " or not any(mark in text for mark in ",;\t"))


class _Reader:
    """The rows that are not blank. In a file that opens with a comment, every # line is one."""

    def __init__(self, lines: Iterable[Line], delimiter: str, commented: bool) -> None:
        self.comments = 0
        self._commented = commented
        self._start = self._last = self._chars = 0
        self._rows = csv.reader(
            self._feed(lines), delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True
        )

    def _feed(self, lines: Iterable[Line]) -> Iterator[str]:
        for self._last, text in lines:
            if not self._start:
                if self._commented and text.startswith("#"):
                    self.comments += 1
                    text = ""
                elif is_fence(text):
                    text = ""
                self._start, self._chars = self._last, 0
            self._chars += len(text) + 1
            if self._chars > limits.FRAME_BYTES:
                raise at_line(self._start, TooLarge("the row is too long; look for a quote left open"))
            yield (text.rstrip(" ") if text.rstrip(" ").endswith('"') else text) + "\n"

    def _next_row(self) -> Row | None:
        self._start = 0
        try:
            cells = next(self._rows, None)
        except csv.Error as error:
            cause = (
                "a quoted cell is not closed properly" if "limit" not in str(error) else "a cell is too long"
            )
            raise at_line(
                self._start,
                BadRequest(f'{cause}; put the whole cell in quotes, and write a quote in it as ""'),
            ) from None
        return None if cells is None else (self._start, [cell.strip() for cell in cells])

    def rows_until(self, number: int) -> list[Row]:
        """The rows up to line `number`, and at least one if there is any."""
        rows: list[Row] = []
        while (self._last < number or not rows) and (row := self._next_row()):
            if any(row[1]):
                rows.append(row)
        return rows

    def __iter__(self) -> Iterator[Row]:
        return (row for row in iter(self._next_row, None) if any(row[1]))


class _Table:
    """Turns rows into fields, by what the first rows show about the columns."""

    def __init__(self, rows: list[Row], args: Namespace, delimiter: str) -> None:
        self._all_tuples = args.no_header
        self._warned: list[str] = []
        titles, headed = (0, False)
        if rows and not args.no_header:
            titles, headed = layout.find_header(rows, promised=args.header)
        self._header = rows[titles][1] if headed else []
        self.first_rows = rows[titles + headed :]
        self._width = max((filled_width(cells) for _, cells in rows[titles:]), default=0)
        if titles and not args.delimiter and delimiter == "," and self._width == 2:
            _check_one_column(rows[titles:])
        if headed:
            self._width = min(self._width, len(self._header))
        self._text = {self._column(name) for name in args.text or ()} if rows else set()
        self._numeric = self._numeric_columns()
        marks = (shown_mark(cell) for _, cell in self._first_cells())
        self._cells = Cells(args.decimal or next(filter(None, marks), None), usually_point=delimiter != ";")
        for number, cells in rows[:titles]:
            output.note(f"line {number}: skipped {brief(next(filter(None, cells)))} as a title")
        if headed:
            names = brief(", ".join(filter(None, self._header)))
            output.note(f"line {rows[titles][0]}: skipped the header {names}")

    def _column(self, name: str) -> int:
        names = [cell.casefold() for cell in self._header]
        if name.casefold() in names:
            return names.index(name.casefold())
        if name.isascii() and name.isdigit() and len(name) < 10 and 1 <= int(name) <= self._width:
            return int(name) - 1
        raise BadRequest(
            f"--text: no column {brief(name)}; give its name, or a number from 1 to {self._width}"
        )

    def _first_cells(self) -> Iterator[tuple[int, str]]:
        for _, cells in self.first_rows:
            yield from ((at, cell) for at, cell in enumerate(cells) if cell and at not in self._text)

    def _numeric_columns(self) -> list[int]:
        lead: Counter[int] = Counter()
        for column, cell in self._first_cells():
            lead[column] += 1 if is_number(cell) else -1 if not cell[0].isdigit() else 0
        return [column for column, votes in lead.items() if votes > 0]

    def is_header_again(self, row: Row) -> bool:
        """Files joined with `cat` repeat their header."""
        if row[1] == self._header:
            output.note(f"line {row[0]}: skipped the header again")
        return row[1] == self._header

    def fields(self, row: Row) -> list[Value]:
        number, cells = row
        if len(cells) != self._width:
            cells = self._fit(cells)
        read, text = self._cells.read, self._text
        fields = [cell if column in text else read(cell) for column, cell in enumerate(cells)]
        for column in [at for at in self._numeric if at < len(fields) and type(fields[at]) is str]:
            self._numeric.remove(column)
            output.note(
                f"line {number}: {brief(cells[column])} in column {column + 1} is not a number like the "
                "others; such cells are stored as text"
            )
        if len(cells) != self._width:
            self._warn(number, "the rows differ in length, so their tuples do too")
        if cells[0].casefold().rstrip(":") in ("total", "totals", "sum", "grand total"):
            self._warn(number, "stored as a tuple, though it looks like a row of totals")
        return fields

    def _warn(self, number: int, doubt: str) -> None:
        """Once for each doubt, and not after --no-header, which says that every row is a tuple."""
        if not self._all_tuples and doubt not in self._warned:
            self._warned.append(doubt)
            output.note(f"line {number}: {doubt}")

    def _fit(self, cells: list[str]) -> list[str]:
        """Drops the empty cells past the table's edge. Only a table with no header may be ragged."""
        cells = cells[: max(self._width, filled_width(cells))]
        if self._header and len(cells) != self._width:
            raise BadRequest(
                f"{output.counted(len(cells), 'cell')}, but the header has {self._width}; put quotes around "
                "a cell that holds the delimiter, or allow any length with --skip N --no-header"
            )
        return cells


def _check_one_column(rows: list[Row]) -> None:
    """One name above rows such as `21,5` may head one column with decimal commas."""
    if all(is_number(",".join(cells)) for _, cells in rows):
        raise at_line(
            rows[0][0],
            BadRequest(
                f"{brief(','.join(rows[0][1]))} may be one number or two; "
                "give --delimiter ';' for one, or --delimiter , for two"
            ),
        )
