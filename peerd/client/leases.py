"""A lease's ops, and the thread or task that renews it, written once for both clients."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from math import inf
from typing import Any

from peerd.client.clock import now
from peerd.client.connection.core import Call
from peerd.client.connection.runner import Runner
from peerd.client.renewal import LEASE_RETRY_SECONDS, Term
from peerd.client.results import Match, match, nothing, refusal
from peerd.client.signatures import Caller, op
from peerd.client.wire import Message, listed, reason, with_options, write_tuple
from peerd.data.names import read_seconds
from peerd.errors import BadRequest, LeaseExpired, NoDaemon, PeerdError, Timeout

# A tethered lease can end long before its time, and its holder learns of that from the next renewal.
LEASE_TETHERED_PAUSE_SECONDS = 1.0


class _Renewer:
    """Renews one lease until it is stopped, or the lease is lost."""

    def __init__(self, runner: Runner, token: str, seconds: float, tethered: bool) -> None:
        self.is_lost = self.is_over = False
        self.bell = runner.bell()
        self._runner, self._token, self._tethered = runner, token, tethered
        self._term = Term(seconds, now(), LEASE_TETHERED_PAUSE_SECONDS if tethered else inf)
        self._under_way: list[str] = []  # the ops that the holder has asked for

    def stop(self, is_lost: bool = False) -> None:
        self.is_lost, self.is_over = self.is_lost or (is_lost and not self.is_over), True
        self.bell.ring()

    def check_lost(self) -> bool:
        """Looks at the clock too, since a busy event loop or a sleeping device keeps `run` from doing so."""
        if not self.is_over and now() >= self._term.until and not self._is_ending():
            self.is_lost = self.is_over = True
        return self.is_lost

    def _is_ending(self) -> bool:
        return "ack" in self._under_way or "release" in self._under_way

    async def run(self) -> None:
        try:
            while not self.is_over:
                await self._step()
        finally:
            self.stop(is_lost=True)

    async def _step(self) -> None:
        term = self._term
        due, asked = term.renew_at, now()
        if asked < due:
            await self.bell.until(lambda: self.is_over or term.renew_at != due, due - asked)
            return
        try:
            await self._renew(seconds := term.seconds)
        except PeerdError as error:
            # The client has ended, or the connection that the lease was tethered to.
            is_cut = self._tethered if error.details.get("reconnecting") else isinstance(error, NoDaemon)
            if is_cut or not term.survives(error, now()):
                # An `ack` that has just succeeded is no loss.
                await self.bell.until(lambda: not self._is_ending())
                self.stop(is_lost=True)
        else:
            if term.seconds == seconds:
                term.renewed(seconds, asked)

    async def _renew(self, seconds: float) -> None:
        connection = self._runner.connection
        request = connection.within(0, {"op": "renew", "lease": self._token, "seconds": seconds})
        call: Call[Any] = Call(next(connection.ids), request, dict)
        connection.start({call.request["id"]: call}, call.frame)
        await self._runner.wait_at_most(call, max(self._term.until - now(), LEASE_RETRY_SECONDS))
        connection.cut(call, Timeout("the daemon did not answer in time"))
        if call.reply is not None and not call.reply["ok"]:
            raise refusal(call.reply)

    async def call(self, request: Message, convert: Callable[[Message], None]) -> None:
        asked = now()
        try:
            self._under_way.append(request["op"])
            await self._runner.call(request, convert)
            if request["op"] == "renew":
                self._term.renewed(request["seconds"], asked)
                # An automatic renewal, for the old seconds, may have followed this one. The next mends that.
                self._term.renew_at = asked
            else:
                self.stop()
        except LeaseExpired:
            self.stop(is_lost=True)
            raise
        finally:
            self._under_way.remove(request["op"])
            self.bell.ring()

    async def wait_lost(self, timeout: float | None) -> bool:
        await self.bell.until(lambda: self.is_over, timeout)
        return self.check_lost()


class _Renewing:
    """Only the lease refers to this, so a lease that its program has dropped is left to run out."""

    def __init__(self, renewer: _Renewer) -> None:
        self.renewer = renewer

    def __del__(self) -> None:
        self.renewer.stop()


class LeaseOps(Match):
    id: str
    deliveries: int
    _call: Caller
    _runner: Runner
    _ended = False
    _renewing: _Renewing | None = None

    @classmethod
    def _of(cls, reply: Message, call: Caller, runner: Runner, renewed: Message | None) -> Any:
        """`renewed` is the request for a lease that is to renew itself."""
        lease: Any = match(reply, cls)
        lease.id, lease.deliveries = reply["lease"], reply["deliveries"]
        lease._call, lease._runner = call, runner
        if renewed is not None:
            renewer = _Renewer(runner, lease.id, renewed["lease"], "tethered" in renewed)
            lease._renewing = _Renewing(renewer)
            runner.spawn(renewer.run())
        return lease

    def _ask(self, request: Message, convert: Callable[[Message], None]) -> None:
        if self._renewing is None:
            return self._call(request, convert)
        return self._runner.run(self._renewing.renewer.call(request, convert))

    def _end(self, reply: Message) -> None:
        self._ended = True

    async def _abandon(self, error: BaseException | None) -> None:
        """Releases the lease, unless that means waiting for a daemon that is away.

        After an error the tuple goes behind its equals.
        """
        plain = self._runner.connection.within(0, {"op": "release", "lease": self.id})
        call = self._runner.call if self._renewing is None else self._renewing.renewer.call
        if isinstance(error, Exception):
            import traceback

            failure = reason(
                traceback.format_exception_only(error)[0], "".join(traceback.format_exception(error))
            )
            # A host of release 0.1.0 refuses these fields.
            with contextlib.suppress(BadRequest):
                return await call(plain | {"delay": 0, "error": failure}, self._end)
        return await call(plain, self._end)

    def _stop_renewing(self) -> None:
        if self._renewing is not None:
            self._renewing.renewer.stop()

    @property
    def lost(self) -> bool:
        """True once a lease that renews itself could not be kept. Another may have the tuple."""
        return self._renewing is not None and self._renewing.renewer.check_lost()

    @op
    def wait_lost(self, timeout: float | None = None) -> bool:
        """Waits until the lease is lost, and returns `lost`. It also returns when the lease is ended."""
        if self._renewing is None:
            raise BadRequest("only a lease that renews itself knows when it is lost; give renew=True")
        seconds = None if timeout is None else read_seconds(timeout, "timeout")
        return self._runner.run(self._renewing.renewer.wait_lost(seconds))

    @op
    def ack(
        self, *, out: Iterable[Iterable[object]] = (), ttl: float | None = None, offline: bool = False
    ) -> None:
        """Removes the tuple for good, and stores the tuples in `out` at its home in the same step.

        They last `ttl` seconds. With `offline` it waits in the daemon for a home that is away, and also
        counts after the lease has run out.
        """
        request: Message = {"op": "ack", "lease": self.id}
        if tuples := [write_tuple(listed("each tuple in out", fields)) for fields in listed("out", out)]:
            request["out"] = tuples
        if offline or ttl is not None:
            with_options(request, ttl=ttl, offline=offline or None)
        return self._ask(request, self._end)

    @op
    def release(self, *, delay: float | None = None, error: object = None, dead: bool = False) -> None:
        """Lets others have the tuple again: with `delay`, after that time and behind its equals.

        `error` is kept as the reason. With `dead` it becomes a dead tuple now.
        """
        request = with_options({"op": "release", "lease": self.id}, delay=delay, dead=dead or None)
        if error is not None:
            request["error"] = write_tuple([error])[0]
        return self._ask(request, self._end)

    @op
    def renew(self, seconds: float, *, offline: bool = False) -> None:
        """Makes the lease last `seconds` from now. With `offline`, also a free one that ran out."""
        request = {"op": "renew", "lease": self.id}
        # Without the field the daemon would only look at the lease.
        seconds = 0 if seconds is None else seconds
        return self._ask(with_options(request, seconds=seconds, offline=offline or None), nothing)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy for another process is the tuple alone: the lease stays with its client.
        return Match, (tuple(self),), {"host": self.host}
