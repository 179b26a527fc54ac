"""A worker's side of a lease, kept through lost links and a restart of the daemon."""

from __future__ import annotations

import contextlib
import os
import select
from time import monotonic

from peerd import limits
from peerd.cli import output
from peerd.client.connection.plain import Message, PlainConnection, refusal
from peerd.client.renewal import Term
from peerd.data import jsontext
from peerd.data.values import Value
from peerd.errors import (
    Cancelled,
    Full,
    LeaseExpired,
    NoDaemon,
    PeerdError,
    StorageError,
    Timeout,
    Unreachable,
)

# Between tries, while the daemon or a job's home is out of reach.
WORK_RETRY_SECONDS = 0.2
# While a job's home has no room for its result the pause doubles, up to this.
WORK_RETRY_MOST_SECONDS = 2.0

_LABEL_CHARS = 60


class Lost(Exception):
    """The job is no longer this worker's."""


class Stop:
    """A flag that `select` can wait for."""

    def __init__(self) -> None:
        self.is_set = False
        self._read, self._write = os.pipe()

    def fileno(self) -> int:
        return self._read

    def set(self) -> None:
        if not self.is_set:
            self.is_set = True
            os.write(self._write, b".")

    def wait(self, seconds: float | None) -> None:
        select.select([self], [], [], seconds)


class Daemon:
    """One slot's connection, made anew after a loss. Only the one that `speaks` tells of that."""

    def __init__(self, socket: str | None, stop: Stop, speaks: bool, waits: bool) -> None:
        """If it `waits`, the daemon need not be there yet."""
        self.stop = stop
        self._socket = socket
        self._speaks = speaks
        self._connection: PlainConnection | None = None
        try:
            self._connection = PlainConnection(socket)
        except NoDaemon as error:
            if not waits:
                raise
            if speaks:
                output.note(f"waiting for the daemon: {error.message}")

    def call(self, op: str, fields: Message, seconds: float, *, patient: bool = False) -> Message:
        """After a `Timeout` the request may still take effect. If `patient`, the time counts from a stop."""
        number = self._send(op, fields)
        try:
            reply = (patient and self._reply(number, None)) or self._reply(number, monotonic() + seconds)
        except NoDaemon as error:
            raise NoDaemon(error.message, in_doubt=True) from None
        if reply is None:
            raise Timeout("the daemon did not answer in time", in_doubt=True)
        return reply

    def lease(self, request: Message) -> Job | None:
        """The next job. After a stop, None unless a job came first."""
        number = self._send("in", request)
        reply = self._reply(number, None)
        if reply is None:
            self._send("cancel", {"request": number})
            with contextlib.suppress(Cancelled):
                reply = self._reply(number, monotonic() + limits.CANCEL_WAIT_SECONDS)
        return None if reply is None else Job(self, reply, request["lease"])

    def _send(self, op: str, fields: Message) -> int:
        if self._connection is None:
            self._connection = PlainConnection(self._socket)
            if self._speaks:
                output.note("the daemon is back")
        number = self._connection.queue(op, fields)
        self._connection.flush()
        return number

    def _reply(self, number: int, deadline: float | None) -> Message | None:
        """None at the deadline or, without one, when the worker is stopped."""
        connection = self._connection
        assert connection is not None
        try:
            while True:
                while not connection.has_message:
                    seconds = None if deadline is None else max(deadline - monotonic(), 0)
                    watched = [connection.fileno(), *([self.stop.fileno()] if deadline is None else [])]
                    if connection.fileno() not in select.select(watched, [], [], seconds)[0]:
                        return None
                    connection.fill()
                if (message := connection.receive())["id"] == number:
                    break
        except NoDaemon:
            connection.close()
            self._connection = None
            if self._speaks:
                output.note("lost the daemon; waiting for it to come back")
            raise
        if not message["ok"]:
            raise refusal(message)
        return message


class Job:
    """A leased tuple."""

    def __init__(self, daemon: Daemon, reply: Message, seconds: float) -> None:
        self.fields: list[Value] = reply["tuple"]
        self.deliveries: int = reply["deliveries"]
        self.term = Term(seconds, monotonic())
        self._daemon = daemon
        self._lease = {"lease": reply["lease"]}
        self._seconds = seconds

    @property
    def label(self) -> str:
        text = jsontext.encode(self.fields)
        return text if len(text) <= _LABEL_CHARS else text[:_LABEL_CHARS] + "..."

    def seconds_to_renewal(self) -> float:
        return max(self.term.renew_at - monotonic(), 0)

    def keep(self) -> None:
        """Renews the lease if that is due. Raises `Lost` once it is over."""
        if self.seconds_to_renewal():
            return
        try:
            self._extend(self._seconds)
        except PeerdError as error:
            if not self.term.survives(error, monotonic()):
                raise Lost(f"its lease was lost, so it is left to another worker ({error.message})") from None

    def _extend(self, seconds: float) -> None:
        asked = monotonic()
        patience = min(max(self.term.until - asked, WORK_RETRY_SECONDS), limits.CANCEL_WAIT_SECONDS)
        self._daemon.call("renew", self._lease | {"seconds": seconds}, patience)
        self.term.renewed(seconds, asked)

    def hide(self, seconds: float) -> None:
        """Lets the lease run out in `seconds`, which counts as a failed delivery."""
        self._extend(seconds)
        self.fields = []

    def release(self, unused: bool) -> None:
        try:
            self._daemon.call("release", self._lease | {"unused": unused}, limits.CANCEL_WAIT_SECONDS)
        except LeaseExpired:
            pass
        except PeerdError as error:
            output.note(f"a job returns when its lease ends, since releasing it failed: {error.message}")

    def ack(self, results: list[list[Value]]) -> None:
        """Tries for as long as the lease lasts. Repeating is safe: a lease is acknowledged at most once."""
        in_doubt = told = False
        pause = WORK_RETRY_SECONDS
        seconds = max(self._seconds, limits.CANCEL_WAIT_SECONDS)
        while True:
            began = monotonic()
            try:
                self._daemon.call("ack", self._lease | {"out": results}, seconds, patient=True)
                return
            except LeaseExpired:
                raise Lost(_unsettled("its lease was over", in_doubt)) from None
            except (Unreachable, NoDaemon, Timeout, Full, StorageError) as error:
                in_doubt |= error.in_doubt
                # The lease's time stands still while results are on their way.
                self.term.until += monotonic() - began
                if self._daemon.stop.is_set or monotonic() > self.term.until + self._seconds:
                    raise Lost(_unsettled(error.message, in_doubt)) from None
                if not told:
                    output.note(f"job {self.label} is done; trying again to acknowledge it: {error.message}")
                    told = True
                is_full = isinstance(error, (Full, StorageError))
            # A home that is full may have room later, and the work need not be done twice.
            with contextlib.suppress(Lost):
                self.keep()
            self._daemon.stop.wait(max(min(pause, self.seconds_to_renewal()), WORK_RETRY_SECONDS))
            pause = min(2 * pause, WORK_RETRY_MOST_SECONDS) if is_full else WORK_RETRY_SECONDS


def _unsettled(cause: str, in_doubt: bool) -> str:
    if in_doubt:
        return f"either its result was stored, or it will be done again ({cause})"
    return f"its result was not stored, and it will be done again ({cause})"
