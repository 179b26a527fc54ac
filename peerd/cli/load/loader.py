"""`out --stdin`: stores tuples as they are read, many to a round trip, and always says how far it got."""

from __future__ import annotations

import os
import time
from argparse import Namespace
from collections.abc import Iterator

from peerd import limits
from peerd.cli import interrupts, output
from peerd.cli.load.csv_rows import csv_rows
from peerd.cli.load.json_rows import json_rows
from peerd.cli.load.lines import Lines, at_line
from peerd.cli.session import Session
from peerd.client.connection.plain import Message, refusal
from peerd.data.values import Value, read_tuple
from peerd.errors import NoDaemon, PeerdError

# One write to the daemon. Two are under way at most, so their replies always fit in its backlog.
LOAD_BATCH_TUPLES = 500
LOAD_BATCH_BYTES = 64 * limits.KIB
# Shorter loads show no progress, and longer ones redraw it this often.
LOAD_PROGRESS_SECONDS = 0.25


def load(session: Session, args: Namespace, prefix: list[Value], options: Message) -> None:
    if os.isatty(output.STDIN):
        output.hint("type one tuple a line, and Ctrl-D to end")
    loader = _Loader(session, args, options)
    if args.format in ("csv", "tsv"):
        rows = csv_rows(loader.lines, args)
    else:
        rows = json_rows(loader.lines, prefixed=bool(prefix))
    with interrupts.Held():
        try:
            loader.store((number, prefix + fields) for number, fields in rows)
        except PeerdError as error:
            error.add_note(loader.account())
            raise
        except KeyboardInterrupt:
            output.note(loader.account())
            raise
    output.note(f"stored {output.counted(loader.stored, 'tuple')}")


class _Loader:
    def __init__(self, session: Session, args: Namespace, options: Message) -> None:
        self.lines = Lines(args.encoding, args.skip or 0, self._settle)
        self.stored = 0
        self._session = session
        self._options = options
        self._unanswered: dict[int, int] = {}  # line numbers, by request
        self._unsent = 0
        self._last_line = 0
        self._refused: dict[int, PeerdError] = {}  # by line number
        self._shown_at = time.monotonic()

    def store(self, rows: Iterator[tuple[int, list[Value]]]) -> None:
        try:
            for number, fields in rows:
                self._add(number, fields)
            self._settle()
        except NoDaemon:
            raise
        except PeerdError:
            # The lines before a bad one are stored, and a refusal among them is the earlier fault.
            self._settle()
            raise
        except KeyboardInterrupt:
            self._session.wind_up()
            try:
                self._settle()
            except PeerdError as error:
                output.note(error.message)
            raise

    def _add(self, number: int, fields: list[Value]) -> None:
        connection = self._session.connection
        request = {"tuple": fields, **self._options}
        if "key" in request:
            request["key"] += f":{number}"
        try:
            # Checked here too, so that bad input stops the load at its line with nothing after it sent.
            read_tuple(fields)
            self._unanswered[connection.queue("out", request)] = self._last_line = number
        except PeerdError as error:
            raise at_line(number, error) from None
        self._unsent += 1
        if self._unsent >= LOAD_BATCH_TUPLES or connection.unsent_bytes >= LOAD_BATCH_BYTES:
            self._settle(leave=self._unsent)

    def _settle(self, leave: int = 0) -> None:
        """Sends what is queued, and reads replies until only `leave` are due. A refusal is raised."""
        self._session.connection.flush()
        self._unsent = 0
        while len(self._unanswered) > (0 if self._refused else leave):
            reply = self._session.receive()
            number = self._unanswered.pop(reply["id"])
            if reply["ok"]:
                self.stored += 1
            else:
                self._refused[number] = at_line(number, refusal(reply))
        if self._refused:
            raise self._refused[min(self._refused)]
        self._show_progress()

    def _show_progress(self) -> None:
        if time.monotonic() - self._shown_at < LOAD_PROGRESS_SECONDS or os.isatty(output.STDIN):
            return
        self._shown_at = time.monotonic()
        size = os.fstat(output.STDIN).st_size
        share = f" ({100 * self.lines.bytes_read // size}%)" if size >= self.lines.bytes_read > 0 else ""
        output.progress(f"stored {output.counted(self.stored, 'tuple')}{share}")

    def account(self) -> str:
        """What became of the lines read, after a load that stopped early."""
        parts = [f"stored {output.counted(self.stored, 'tuple')}"]
        lost = {number for number, error in self._refused.items() if isinstance(error, NoDaemon)}
        if refused := self._refused.keys() - lost:
            parts.append(f"refused: {_ranges(sorted(refused))}")
        if unconfirmed := [*lost, *self._unanswered.values()]:
            parts.append(f"unconfirmed: {_ranges(sorted(unconfirmed))}")
        if self._last_line:
            parts.append(f"no row after the one at line {self._last_line} was stored")
        return "; ".join(parts)


def _ranges(numbers: list[int]) -> str:
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    listed = ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)
    return f"line{'' if len(numbers) == 1 else 's'} {listed}"
