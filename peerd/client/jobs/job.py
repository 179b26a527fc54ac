"""A worker's side of one lease, kept through lost links and a restart of the daemon."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import inf
from threading import Lock
from typing import Literal, NamedTuple

from peerd.client.clock import now
from peerd.client.jobs.loop import Loop
from peerd.client.renewal import LEASE_RETRY_SECONDS, Term, retry_delay
from peerd.client.results import refusal
from peerd.client.wire import Message, reason
from peerd.data import jsontext
from peerd.data.values import Value
from peerd.errors import PeerdError, Timeout
from peerd.timers import Deadline

# How long a killed worker hides its jobs, and about how long a running job survives being cut off.
WORK_LEASE_SECONDS = 15.0
# How often a job that goes on without its lease asks to have that again. A home that is back waits 3 s.
WORK_OFFLINE_SECONDS = 1.0
# While a job's home has no room for its result, the pause doubles up to this.
WORK_RETRY_MOST_SECONDS = 2.0
# Between asking a job to stop and killing it.
WORK_STOP_SECONDS = 5.0
# How often a thread that waits for a job's process looks whether the job may go on.
WORK_CHECK_SECONDS = 0.1

_LABEL_CHARS = 60
# After these an `ack` is tried again. Repeating is safe: a lease is acknowledged at most once.
_AWAY = ("unreachable", "no_daemon", "timeout")
_NO_ROOM = ("full", "storage")


class Failed(Exception):
    """The job was not done. `details` is a traceback or error output. A `final` failure is not retried."""

    def __init__(self, cause: str, details: str = "", *, final: bool = False) -> None:
        super().__init__(cause)
        self.cause, self.details, self.final = cause, details, final


class Stopped(Exception):
    """The job was given up, through no fault of its own."""


class Terms(NamedTuple):
    """How a worker treats its jobs."""

    lease: float
    max_time: float | None
    result_ttl: float | None
    finish_offline: bool
    # Which failed jobs are kept leased until their retry, so that they are free as soon as the worker ends.
    # A plain one is not known to have `reply` or `priority`, so its program may be older than delays.
    keeps_failed: Literal["none", "plain", "all"] = "none"


class Owner(NamedTuple):
    """What a job needs of its worker."""

    loop: Loop
    terms: Terms
    report: Callable[[str], None]
    # The job only waits for its retry, and the worker may take another.
    set_aside: Callable[[Job], None]
    ended: Callable[[Job], None]


class Job:
    """A leased tuple. The thread that runs it uses `fields`, `begin` and `check`; the rest is the loop's."""

    is_stopped = False
    # Whether its thread will notice `is_stopped`.
    can_stop = False
    _deadline = inf
    _is_settling = False
    _is_over = False
    _is_abandoned = False
    _renewal: int | None = None
    _kept_release: Message | None = None

    def __init__(self, owner: Owner, reply: Message, lease: str, fields: list[Value], size: int) -> None:
        """The jobs of one `reply` share its traits. Call `keep` or `unless_begun` next, or give it back."""
        self.lease, self.fields, self.bytes = lease, fields, size
        self.deliveries: int = reply["deliveries"]
        self.is_local = "host_id" not in reply
        self.reply_to: str | None = reply.get("reply")
        # Another host's lease tells none of the tuple's traits.
        self.can_die = "max_deliveries" in reply or not self.is_local
        self.was_lost = self.deliveries > 1 and reply.get("failure", {}).get("cause") != "released"
        self._is_last_try = self.deliveries >= reply.get("max_deliveries", inf)
        self._is_plain = "reply" not in reply and "priority" not in reply
        self._owner, self._loop = owner, owner.loop
        self._timer = Deadline(owner.loop.later)
        self._claim = Lock()
        self._term = Term(owner.terms.lease, now())
        if owner.terms.finish_offline and not self.is_local:
            # So that its home keeps it for this worker, however soon the two lose each other.
            self._loop.ask(self._request("renew", seconds=self._term.seconds, offline=True), lambda _: None)

    @property
    def label(self) -> str:
        text = jsontext.encode(self.fields)
        return text if len(text) <= _LABEL_CHARS else text[:_LABEL_CHARS] + "..."

    # Running it

    def begin(self) -> bool:
        """False if it has been given back, or lost."""
        return self._claim.acquire(blocking=False) and not self.is_stopped

    def check(self) -> None:
        """Raises if the job must not go on. Whoever has called this once must go on calling it.

        Its time runs from the first call, so that waiting for its files need not count.
        """
        if not self.can_stop and self._owner.terms.max_time is not None:
            self._deadline = now() + self._owner.terms.max_time
        self.can_stop = True
        if self.is_stopped:
            raise Stopped
        if now() > self._deadline:
            raise Failed(f"still running after {self._owner.terms.max_time:g}s")

    # Renewing

    def keep(self) -> None:
        self._timer.set(self._term.renew_at - now(), self._renew)

    def _stop_renewing(self) -> None:
        self._renewal = None
        self._timer.cancel()

    def _renew(self) -> None:
        asked = now()

        def answered(reply: Message) -> None:
            if self._renewal != request:
                return
            if reply["ok"]:
                self._term.renewed(self._term.seconds, asked)
                self.keep()
            else:
                self._not_renewed(refusal(reply))

        renewal = self._request("renew", seconds=self._term.seconds)
        if self._owner.terms.finish_offline:
            renewal["offline"] = True
        request = self._renewal = self._loop.ask(renewal, answered)
        silence = Timeout("the daemon did not answer in time")
        self._timer.set(
            max(self._term.until - asked, LEASE_RETRY_SECONDS), partial(self._not_renewed, silence)
        )

    def _not_renewed(self, error: PeerdError) -> None:
        self._stop_renewing()
        if self._term.survives(error, now()):
            self.keep()
        elif self._is_settling:
            return
        elif not self._owner.terms.finish_offline:
            self.is_stopped = True
            self._give_up(f"its lease was lost, so it is left to another worker ({error.message})")
        else:
            self._timer.set(WORK_OFFLINE_SECONDS, self._renew)

    def _request(self, op: str, **fields: Value) -> Message:
        return {"op": op, "lease": self.lease, **fields}

    # Ending it

    def give_back(self) -> bool:
        """Releases it if it has not begun."""
        is_unused = self._claim.acquire(blocking=False)
        if is_unused:
            self.release()
        return is_unused

    def unless_begun(self, seconds: float, then: Callable[[], None]) -> None:
        """Gives it back, and calls `then`, unless it begins within this time."""
        wait = min(seconds, self._term.renew_at - now())
        self._timer.set(wait, lambda: then() if self.give_back() else self.keep())

    def stop(self) -> None:
        """The worker is ending, and waits for no home."""
        self.is_stopped = self._is_abandoned = True
        self.end_delay()
        if not self.can_stop:
            self.release()

    def settle(self) -> bool:
        """False if it is lost, or something else has been decided."""
        if self._is_settling or self._is_over:
            return False
        self._is_settling = True
        return True

    def release(self) -> None:
        """Counts no delivery."""
        if self.settle():
            self._release(self._request("release", unused=True))

    def fail(self, failure: Failed) -> None:
        if self.settle():
            self._fail(failure)

    def _fail(self, failure: Failed) -> None:
        seconds = 0 if failure.final else retry_delay(self.deliveries)
        plan = "it is not tried again" if failure.final else f"releasing it in {seconds:g}s"
        self._owner.report(f"job {self.label} failed on delivery {self.deliveries}: {failure.cause}; {plan}")
        self.fields = []
        request = self._request("release", error=reason(failure.cause, failure.details))
        keeps = self._owner.terms.keeps_failed
        if failure.final:
            request["dead"] = True
        elif keeps == "all" or (keeps == "plain" and self._is_plain and not self._is_last_try):
            self._release_after(seconds, request | {"delay": 0})
            return
        else:
            request["delay"] = seconds
        self._release(request)

    def _release_after(self, seconds: float, request: Message) -> None:
        self._kept_release = request
        self._owner.set_aside(self)
        self.keep()
        self._loop.later(0 if self._is_abandoned else seconds, self.end_delay)

    def end_delay(self) -> None:
        """Releases a failed job that was kept leased."""
        request, self._kept_release = self._kept_release, None
        if request is not None:
            self._release(request)

    def _release(self, request: Message) -> None:
        def answered(reply: Message) -> None:
            if reply.get("error") == "bad_request" and "error" in request:
                # A host of release 0.1.0 knows no delay and keeps no reason.
                self._release_after(
                    request.get("delay", retry_delay(self.deliveries)), self._request("release")
                )
                return
            if not reply["ok"] and reply["error"] != "lease_expired":
                self._owner.report(
                    f"a job returns when its lease ends, since releasing it failed: {reply['message']}"
                )
            self.end()

        self._stop_renewing()
        self._loop.ask(request, answered)

    def ack(self, results: list[list[Value]]) -> None:
        if self.settle():
            self.send_ack(self.ack_request(results), 0, False)

    def ack_request(self, results: list[list[Value]]) -> Message:
        terms, request = self._owner.terms, self._request("ack", out=results)
        if terms.result_ttl is not None and results:
            request["ttl"] = terms.result_ttl
        if terms.finish_offline:
            request["offline"] = True
        return request

    def send_ack(self, request: Message, pause: float, in_doubt: bool) -> None:
        # The lease's time stands still while results are on their way.
        self._stop_renewing()
        try:
            self._loop.ask(request, partial(self._acked, request, pause, in_doubt, now()))
        except PeerdError as error:
            self._fail(_too_large(error.message))

    def _acked(self, request: Message, pause: float, in_doubt: bool, asked: float, reply: Message) -> None:
        if reply["ok"]:
            self.end()
            return
        code, message, term = reply["error"], reply["message"], self._term
        in_doubt |= reply.get("in_doubt", False)
        term.until += now() - asked
        is_too_late = now() > term.until + term.seconds and not self._owner.terms.finish_offline
        if code == "lease_expired":
            self._give_up(_unsettled("its lease was over", in_doubt))
        elif code == "bad_request" and ("ttl" in request or "offline" in request):
            self._owner.report(f"job {self.label} is acknowledged plainly: {message}")
            self.send_ack(self._request("ack", out=request["out"]), pause, in_doubt)
        elif code not in _AWAY and code not in _NO_ROOM:
            self._fail(_too_large(message) if code in ("too_large", "bad_request") else Failed(message))
        elif self._is_abandoned or is_too_late:
            self._give_up(_unsettled(message, in_doubt))
        else:
            if not pause:
                self._owner.report(f"job {self.label} is done; trying again to acknowledge it: {message}")
            # A home that is full may have room later, and the work need not be done twice.
            self.keep()
            grows = pause and code in _NO_ROOM
            pause = min(2 * pause, WORK_RETRY_MOST_SECONDS) if grows else LEASE_RETRY_SECONDS
            self._loop.later(pause, partial(self.send_ack, request, pause, in_doubt))

    def _give_up(self, message: str) -> None:
        self._owner.report(f"job {self.label}: {message}")
        self.end()

    def end(self) -> None:
        self._is_over = True
        self._stop_renewing()
        self._owner.ended(self)


def _too_large(message: str) -> Failed:
    return Failed(f"its result cannot be stored: {message}", final=True)


def _unsettled(cause: str, in_doubt: bool) -> str:
    if in_doubt:
        return f"either its result was stored, or it will be done again ({cause})"
    return f"its result was not stored, and it will be done again ({cause})"
