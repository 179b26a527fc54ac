"""One command's conversation with the daemon."""

from __future__ import annotations

import os
import select
import stat
from argparse import Namespace
from time import monotonic

from peerd import limits
from peerd.cli import interrupts, output
from peerd.client.connection.plain import Message, PlainConnection, patience_of, refusal
from peerd.errors import Cancelled, PeerdError, Timeout

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class Session:
    """With `prints`, a wait ends with `output.Closed` as soon as nobody reads standard output.

    With `reconnect`, or the command's `--reconnect`, it outlives the daemon. A stream then has a `gap` event
    where it may have missed something, and all the command's requests share its `--timeout`.
    """

    def __init__(self, args: Namespace, *, prints: bool = False, reconnect: bool = False) -> None:
        self._reconnects = reconnect or getattr(args, "reconnect", False)
        timeout = getattr(args, "timeout", None)
        self._deadline = None if timeout is None or not self._reconnects else monotonic() + timeout
        self.connection = PlainConnection(args.socket, output.note if self._reconnects else None)
        self._patience_ms: float | None = None
        self._status_request: int | None = None
        self._poll = select.poll()
        self._poll.register(self.connection.fileno(), select.POLLIN)
        self._watching = prints and stat.S_ISFIFO(os.fstat(output.STDOUT).st_mode)
        if self._watching:
            self._poll.register(output.STDOUT, select.POLLHUP)

    def send(self, op: str, fields: Message) -> int:
        if self._deadline is not None:
            left = max(self._deadline - monotonic(), 0)
            fields = fields | {"away" if fields.get("timeout") is None else "timeout": left}
        request = self.connection.queue(op, fields)
        self.connection.flush()
        return request

    def last(self, fields: Message) -> Message:
        """Marks a request whose result ends with the connection, so that reconnecting ends with it too."""
        return fields | {"last": True} if self._reconnects else fields

    def receive(self) -> Message:
        while not self.connection.has_message:
            with interrupts.Allowed():
                ready = dict(self._poll.poll(self._patience_ms))
            if output.STDOUT in ready:
                raise output.Closed
            if not ready:
                raise Timeout("the daemon did not answer in time")
            self.connection.fill()
        return self.connection.receive()

    def has_more(self, seconds: float) -> bool:
        """True if a whole message is here, or arrives within `seconds` in one piece."""
        if not self.connection.has_message and select.select([self.connection], [], [], seconds)[0]:
            self.connection.fill()
        return self.connection.has_message

    def reply(self, request: int, on_event: Callable[[Message], None] | None = None) -> Message:
        """The fields of a request's final reply. A refusal is raised."""
        while True:
            message = self.receive()
            id = message.pop("id")
            if id != request:
                if id is not None and id == self._status_request:
                    self._follow_link_timeout(message)
                continue
            if "ok" not in message:
                if on_event is not None:
                    on_event(message)
            elif message.pop("ok"):
                return message
            else:
                raise refusal(message)

    def call(self, op: str, fields: Message, on_event: Callable[[Message], None] | None = None) -> Message:
        return self.reply(self.send(op, fields), on_event)

    def deliver(
        self, op: str, fields: Message, show: Callable[[Message], None], undo: Callable[[Message], None]
    ) -> Message:
        """Calls an op whose result must not be lost: it is shown, or else it is given to `undo`."""
        with interrupts.Held():
            request = self.send(op, fields)
            try:
                result = self.reply(request)
            except (KeyboardInterrupt, output.Closed):
                late = self._cancel(request)
                if late is not None:
                    undo(late)
                raise
            self._stop_watching()
            try:
                show(result)
            except (KeyboardInterrupt, output.Closed, PeerdError):
                self.wind_up()
                undo(result)
                raise
            return result

    def wind_up(self) -> None:
        """From now on waits are short, and go on even if the output is closed."""
        self._patience_ms = limits.CANCEL_WAIT_SECONDS * 1000
        self._stop_watching()

    def pause(self, seconds: float, *, while_read: bool = False) -> None:
        """Waits, unless the daemon goes, or with `while_read` any kind of reader of standard output."""
        if while_read:
            self._poll.register(output.STDOUT, select.POLLHUP)
        with interrupts.Allowed():
            ready = dict(self._poll.poll(seconds * 1000))
        if output.STDOUT in ready:
            raise output.Closed
        if ready:
            self.connection.fill()

    def stay(self) -> None:
        """Keeps the connection open until the command is stopped or the daemon goes."""
        while True:
            self.receive()

    def _stop_watching(self) -> None:
        if self._watching:
            self._watching = False
            self._poll.unregister(output.STDOUT)

    def _follow_link_timeout(self, status: Message) -> None:
        """A cancelled request may need another host's word, which a silent link holds up."""
        self._patience_ms = limits.CANCEL_WAIT_SECONDS * patience_of(status) * 1000

    def _cancel(self, request: int) -> Message | None:
        """The request's result, if that came before the cancellation."""
        self.wind_up()
        self.send("cancel", {"request": request})
        self._status_request = self.send("status", {})
        try:
            return self.reply(request)
        except PeerdError as error:
            if not isinstance(error, Cancelled):
                output.note(error.message)
            return None


def asking(op: str, *names: str) -> Callable[[Namespace], None]:
    """Runs a command that sends those of the arguments `names` that were given, and prints nothing."""

    def run(args: Namespace) -> None:
        Session(args).call(op, {name: value for name in names if (value := getattr(args, name)) is not False})

    return run
