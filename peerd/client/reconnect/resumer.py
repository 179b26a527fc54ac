"""Carries a client's requests across lost connections. No I/O: `reconnector` feeds it both sides' messages.

A connection is used once the daemon has answered `status` on it. The client's holdings are then set up
again, and its open requests sent in their order, each with the time that it has left.

A frozen daemon keeps its connection, and so its client's locks, leases and agents. A request whose time runs
out is then abandoned: it ends for the client, and what the daemon later makes of it is undone or dropped.
One whose reply may have the only copy of a value waits instead.

Two fields of a request are for the resumer, and never reach the daemon:

    away    how long to wait for a daemon that is away, in place of `timeout`. With 0 the request is of use
            only on this connection, so it does wait for a frozen daemon.
    last    once this request has succeeded, a lost connection ends the client's too
"""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from functools import partial
from itertools import count
from math import inf

from peerd import limits
from peerd.client.connection.plain import Message
from peerd.client.connection.undo import Unclaimed
from peerd.client.reconnect.holdings import Holdings
from peerd.client.reconnect.keys import Keys
from peerd.client.reconnect.reported import Reported, reported_by
from peerd.client.reconnect.rules import Rule, rule_of
from peerd.data.values import Value

# Takes a message, and its encoding if that is at hand.
Send = Callable[[Message, bytes | None], None]

_LOST = "the connection to the daemon was lost"
_SILENT = "it has stopped answering"
_EMPTY_NOTICE: Message = {"sid": "", "members": [], "epoch": "", "tree": []}
# The daemon looks up the key before it can end an `out` with one of these. Not so with `full`, which can
# also mean that it had no room to read the request.
_NOT_STORED = ("timeout", "cancelled")
# An abandoned request leaves nothing behind if it has one of these rules, and is not one of these ops.
_UNDONE_RULES = (Rule.SAFE, Rule.TAKE, Rule.STREAM, Rule.LOCK)
_LASTING_OPS = ("out", "channel.connect", "channel.disconnect", "file.write", "file.put")
# Once sent, these are never abandoned, since what they take would be lost with the reply.
_TAKING_OPS = ("channel.take", "reclaim")


def _seconds(value: Value) -> float:
    """Anything but a time is for the daemon to refuse."""
    return float(value) if type(value) in (int, float) and 0 <= value <= limits.DURATION_SECONDS else inf


class _Open:
    """One request of the client, until its final reply."""

    has_own_key = False
    is_cancelled = False
    is_abandoned = False  # the client has had its reply
    is_sent = False  # on this connection
    first_sent: float | None = None
    may_have_happened = False  # on an earlier connection
    has_events = False
    leased: Message | None = None  # the reply to a take's lease

    def __init__(self, request: Message, size: int, now: float) -> None:
        self.id = request["id"]
        self.request, self.size, self.began = request, size, now
        self.rule = rule_of(request)
        self.reported = reported_by(request) if self.rule is Rule.STREAM else Reported()
        self.is_last = bool(request.pop("last", False))
        self.outlasts_freeze = request.get("away") == 0
        times = (request.pop("away", request.get("timeout")), request.get("lifetime") or None)
        self.gives_up = now + min(map(_seconds, times))


class Resumer:
    """Knows every open request of one client, and sends it again, answers it or ends it in doubt."""

    def __init__(
        self, to_daemon: Send, to_client: Send, clock: Callable[[], float], report: Callable[[str], None]
    ) -> None:
        self.is_ready = False
        self.is_frozen = False  # it is ready, but has fallen silent. New requests are held back.
        self.goes_on = True  # False once a request marked `last` has succeeded
        self.absence = "it has not answered"
        # The earliest time at which a request gives up, unless the daemon answers by then.
        self.gives_up = inf
        self.holdings = Holdings(self._ask, clock, report)
        self._to_daemon, self._to_client, self._clock = to_daemon, to_client, clock
        self._report = report
        self._keys = Keys()
        self._open: dict[Value, _Open] = {}
        self._last_out: _Open | None = None
        # Its own requests have negative ids.
        self._ids = count(-1, -1)
        self._asked: dict[int, Callable[[Message], None]] = {}

    # The connection

    def connected(self) -> None:
        self._ask({"op": "status"}, self._greeted)

    def _greeted(self, status: Message) -> None:
        if not status["ok"]:
            raise ConnectionRefusedError(status["message"])
        now = self._clock()
        self.is_ready = True
        self._keys.connected(status, now)
        self.holdings.restore()
        for call in list(self._open.values()):
            keyed_at = call.first_sent if call.rule is Rule.KEYED else None
            if keyed_at is not None and (why := self._keys.why_unknown(call.request, keyed_at, now)):
                self._fail(call, "no_daemon", f"{_LOST}, and out cannot be repeated: {why}", in_doubt=True)
            else:
                self._send(call)
        self.note_deadlines()

    def lost(self) -> None:
        self.is_ready = self.is_frozen = False
        self._asked.clear()
        self.holdings.lost()
        for call in list(self._open.values()):
            if call.is_abandoned:
                self._end(call, {})
            elif call.is_sent:
                self._interrupt(call)
        self.note_deadlines()

    def _interrupt(self, call: _Open) -> None:
        call.is_sent = False
        rule, op = call.rule, call.request["op"]
        if self._is_done_by_loss(call.request):
            self._end(call, {"id": call.id, "ok": True})
        elif call.leased is not None:
            self._doubt_take(call, call.leased, "no_daemon", _LOST)
        elif rule is Rule.UNSAFE or (rule is Rule.KEYED and call.request.get("key") is None):
            self._fail(call, "no_daemon", f"{_LOST}, and {op} cannot safely be repeated", in_doubt=True)
        elif rule is Rule.LOCK and call.has_events:
            self._fail(call, "lease_expired", f"{_LOST}, and the lock with it")
        elif not call.reported.can_resume:
            self._fail(call, "no_daemon", f"{_LOST}, and {op} had reported too much to go on; start it again")
        else:
            call.may_have_happened = rule in (Rule.KEYED, Rule.IDEMPOTENT)
            if call.is_cancelled:
                self._give_up(call, "cancelled", "cancelled")
            elif rule is Rule.STREAM:
                gap = {"id": call.id, "event": "gap"} | (_EMPTY_NOTICE if op == "notices" else {})
                for event in (gap, *call.reported.lost()):
                    self._to_client(event, None)

    def _is_done_by_loss(self, request: Message) -> bool:
        """True for a request that only ends something which has gone with the connection anyway."""
        if request["op"] == "channel.disconnect":
            return self.holdings.forget_end(request.get("end"))
        return bool(request["op"] == "cancel")

    def expire(self) -> None:
        """Ends the requests whose time has run out while the daemon is away or frozen."""
        now, message = self._clock(), f"the time ran out while waiting for the daemon: {self.absence}"
        for call in [call for call in self._open.values() if self._deadline(call) <= now]:
            if not call.is_sent:
                self._give_up(call, "timeout", message)
            elif call.is_cancelled:
                self._abandon(call, "cancelled", "cancelled")
            else:
                self._abandon(call, "timeout", message)
        self.note_deadlines()

    def note_deadlines(self) -> None:
        self.gives_up = min(map(self._deadline, self._open.values()), default=inf)

    def _deadline(self, call: _Open) -> float:
        if not self.is_ready:
            return call.gives_up
        if call.is_abandoned or (call.is_sent and call.request["op"] in _TAKING_OPS):
            return inf
        if call.is_cancelled or call.request["op"] == "cancel":
            return call.began
        # The timeout of a lock or a take is for the wait, which is over.
        is_granted = call.leased is not None or (call.rule is Rule.LOCK and call.has_events)
        return inf if call.outlasts_freeze or is_granted else call.gives_up

    # A frozen daemon

    def probe(self) -> None:
        """Asks for a sign of life."""
        self._ask({"op": "cancel", "request": "nothing"}, lambda reply: None)

    def froze(self) -> None:
        self.is_frozen, self.absence = True, _SILENT
        self.expire()

    def thawed(self) -> None:
        self.is_frozen = False
        for call in list(self._open.values()):
            if not call.is_sent:
                self._send(call)

    def _abandon(self, call: _Open, code: str, message: str) -> None:
        op = call.request["op"]
        if op == "cancel":
            self._end(call, {"id": call.id, "ok": True})
        elif call.leased is not None:
            self._doubt_take(call, call.leased, "no_daemon", "the daemon has stopped answering")
        elif call.rule in _UNDONE_RULES and op not in _LASTING_OPS:
            self._fail(call, code, message)
        else:
            message = f"the daemon has stopped answering, and may yet carry out {op}"
            self._fail(call, "no_daemon", message, in_doubt=True)
        self._open[call.id] = call
        call.is_abandoned = call.is_cancelled = True
        self._ask({"op": "cancel", "request": call.id}, lambda reply: None)

    # From the client

    def from_client(self, request: Message, frame: bytes) -> None:
        is_plain = "away" not in request and "last" not in request
        call = self._open[request["id"]] = _Open(request, len(frame), self._clock())
        if request["op"] == "cancel":
            self._cancel(request.get("request"))
        if self.is_ready and not self.is_frozen:
            self._send(call, frame if is_plain else None)
        elif request["op"] == "cancel" or (not self.is_ready and self._is_done_by_loss(request)):
            self._end(call, {"id": call.id, "ok": True})
            return
        self.gives_up = min(self.gives_up, self._deadline(call))

    def _cancel(self, request_id: Value) -> None:
        call = self._open.get(request_id) if type(request_id) is int else None
        if call is not None and call.request["op"] != "cancel" and not call.is_abandoned:
            call.is_cancelled = True
            if not call.is_sent:
                self._give_up(call, "cancelled", "cancelled")
            elif self.is_frozen and call.request["op"] in _TAKING_OPS:
                self._ask({"op": "cancel", "request": call.id}, lambda reply: None)
            elif self.is_frozen:
                self._abandon(call, "cancelled", "cancelled")

    def _send(self, call: _Open, frame: bytes | None = None) -> None:
        """`frame` is the request as it has just come."""
        request, now = call.request, self._clock()
        if call.rule is Rule.KEYED and call.first_sent is None:
            self._last_out = call
            if request.get("key") is None and (key := self._keys.new(now)):
                request["key"], call.has_own_key, frame = key, True, None
        if call.rule is Rule.TAKE:
            request, frame = request | {"lease": limits.OUTPUT_LEASE_SECONDS, "tethered": True}, None
        if frame is None:
            # A lifetime of 0 would be none at all.
            for name, least in (("timeout", 0), ("lifetime", 0.001)):
                if 0 < (seconds := _seconds(request.get(name))) < inf:
                    request = request | {name: max(call.began + seconds - now, least)}
        call.is_sent = True
        call.first_sent = now if call.first_sent is None else call.first_sent
        self._to_daemon(request, frame)

    def _ask(self, request: Message, then: Callable[[Message], None]) -> None:
        request_id = next(self._ids)
        self._asked[request_id] = then
        # The id comes first, so that the daemon can find it even in a request that it has no room to read.
        self._to_daemon({"id": None} | request | {"id": request_id}, None)

    # From the daemon

    def from_daemon(self, message: Message, frame: bytes) -> None:
        """Raises `ConnectionRefusedError` if the daemon will not serve this connection."""
        request_id = message["id"]
        call = self._open.get(request_id)
        if request_id is None:
            if not self.is_ready:
                raise ConnectionRefusedError(message["message"])
            self._to_client(message, frame)
        elif call is None:
            if "ok" in message:
                self._asked.pop(request_id)(message)
        elif "ok" not in message:
            call.has_events = True
            for event in () if call.is_abandoned else call.reported.event(message, frame):
                self._to_client(event, frame if event is message else None)
        elif message["ok"]:
            self._succeeded(call, message, frame)
        else:
            self._refused(call, message)

    def _succeeded(self, call: _Open, reply: Message, frame: bytes) -> None:
        self.holdings.succeeded(call.request, call.size, reply)
        if call.rule is not Rule.TAKE and not (call.is_abandoned and call.request["op"] == "in"):
            self.goes_on &= not call.is_last
            mended = call.reported.reply(reply)
            self._end(call, mended, frame if mended is reply else None)
        elif call.is_cancelled:
            release = {"op": "release", "lease": reply["lease"], "unused": True}
            self._ask(release, lambda _: self._fail(call, "cancelled", "cancelled"))
        else:
            call.leased = reply
            ack = {"op": "ack", "lease": reply["lease"]}
            self._ask(ack, partial(self._acknowledged, call, reply, ack))

    def _acknowledged(self, call: _Open, leased: Message, ack: Message, reply: Message) -> None:
        call.leased = None
        if reply["ok"]:
            self.holdings.succeeded(ack, 0, reply)
            del leased["lease"], leased["deliveries"]
            if call.is_abandoned:
                self._put_back(call, leased)
            self._end(call, leased)
        elif reply.get("in_doubt"):
            self._doubt_take(call, leased, reply["error"], reply["message"])
        elif reply["error"] not in ("lease_expired", "unreachable"):
            self._end(call, reply | {"id": call.id})
        elif call.is_cancelled:
            self._fail(call, "cancelled", "cancelled")
        else:
            self._send(call)
            self.gives_up = min(self.gives_up, self._deadline(call))

    def _put_back(self, call: _Open, taken: Message) -> None:
        def stored(request: Message, reply: Message) -> None:
            if reply["ok"]:
                self.holdings.succeeded(request, call.size, reply)
            else:
                self._report(f"could not put back {reprlib.repr(request['tuple'])}: {reply['message']}")

        if (request := Unclaimed().keep_or_reverse(call.request, taken)) is not None:
            self._ask(request, partial(stored, request))

    def _doubt_take(self, call: _Open, leased: Message, code: str, cause: str) -> None:
        message = f"{cause}; the tuple in this error was either taken or is still in the space"
        self._fail(call, code, message, in_doubt=True, tuple=leased["tuple"], host=leased["host"])

    def _refused(self, call: _Open, reply: Message) -> None:
        if reply["error"] == "full" and call.has_own_key:
            self._keys.pause()
            # There may be room without the key. But it must not come after a later tuple.
            if call is self._last_out and not (call.is_cancelled or call.may_have_happened):
                del call.request["key"]
                call.has_own_key = False
                self._send(call)
                return
        if call.may_have_happened and not (call.rule is Rule.KEYED and reply["error"] in _NOT_STORED):
            reply = reply | {"in_doubt": True}
        self._end(call, reply)

    # Endings

    def _give_up(self, call: _Open, code: str, message: str) -> None:
        """`timeout` and `cancelled` promise that nothing happened."""
        if call.may_have_happened:
            self._fail(call, "no_daemon", f"{_LOST}, and the daemon is not back", in_doubt=True)
        else:
            self._fail(call, code, message)

    def _fail(self, call: _Open, code: str, message: str, **details: Value) -> None:
        if not self.is_ready or self.is_frozen or code == "no_daemon":
            details["reconnecting"] = True
        self._end(call, {"id": call.id, "ok": False, "error": code, "message": message, **details})

    def _end(self, call: _Open, reply: Message, frame: bytes | None = None) -> None:
        del self._open[call.id]
        if call is self._last_out:
            self._last_out = None
        if not call.is_abandoned:
            self._to_client(reply, frame)
