"""`jobs`, `jobs.retry` and `jobs.cancel`: this host does its part, and then each member does its own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from peerd import limits
from peerd.data.jobs import JOB_STATES
from peerd.data.patterns import Pattern, pattern_bytes
from peerd.errors import PeerdError
from peerd.peer_messages import Handlers
from peerd.ports import Call, Clock, HostId, Stop, Timer, gets_last_try, stop_error
from peerd.space import job_bounds, messages
from peerd.space.accounting import Accounting
from peerd.space.hosts import VALUES, Hosts
from peerd.space.jobs.here import JobsHere, Report
from peerd.space.messages import CANCEL, RETRY, SURVEY
from peerd.work import Steps, Task, Work


class _Request:
    def __init__(self, id: int, call: Call, action: str) -> None:
        self.id = id
        self.call = call
        self.action = action
        self.counts: dict[HostId, tuple[str, Counter[str]]] = {}  # each with the host's name
        self.listed: list[dict[str, Any]] = []
        self.bytes = 0  # charged for those
        self.asked: dict[HostId, str] = {}
        self.missed: list[str] = []
        self.is_stopped = False
        self.timer: Timer | None = None


class JobOps:
    def __init__(
        self, hosts: Hosts, here: JobsHere, accounting: Accounting, clock: Clock, work: Work
    ) -> None:
        self._hosts = hosts
        self._here = here
        self._accounting = accounting
        self._memory = accounting.budget.waiters
        self._clock = clock
        self._work = work
        self._requests: dict[int, _Request] = {}  # those that wait for members
        self._walk: Task | None = None
        self.handlers: Handlers = {messages.JOBS: self._asked, messages.JOBS_REPORT: self._reported}

    # Ops

    def survey(
        self,
        call: Call,
        pattern: Pattern | None = None,
        group: str | None = None,
        state: str | None = None,
        limit: int = job_bounds.JOB_LISTING_DEFAULT_TUPLES,
    ) -> None:
        self._start(call, group, SURVEY, pattern, state, limit)

    def retry(self, call: Call, pattern: Pattern | None = None, group: str | None = None) -> None:
        self._start(call, group, RETRY, pattern, None, 0)

    def cancel(self, call: Call, pattern: Pattern, group: str | None = None) -> None:
        self._start(call, group, CANCEL, pattern, None, 0)

    # This host's part

    def _run(
        self,
        then: Callable[[Report], None],
        action: str,
        pattern: Pattern | None,
        state: str | None,
        limit: int,
    ) -> None:
        """One walk at a time, since each holds lists of what it walks through."""
        size = limits.REMOTE_WAITER_BYTES + (0 if pattern is None else pattern_bytes(pattern))
        self._memory.check(size)
        self._memory.charge(size)

        def steps() -> Steps:
            report = Report(state, limit)
            if action == CANCEL and pattern is not None:
                yield from self._here.cancel(pattern, report)
            else:
                yield from (self._here.retry if action == RETRY else self._here.survey)(pattern, report)
            self._memory.release(size)
            then(report)

        self._walk = self._work.start(steps(), (self._walk,))

    def _asked(self, host: HostId, id: int, action: str, *question: Any) -> None:
        def send(report: Report | None, written: bool = True) -> None:
            if self._hosts.speaks(host, 2):
                answer = [dict(report.counts), report.listed] if report is not None and written else None
                flow = VALUES if report is not None and report.listed else None
                self._hosts.send_in(flow, host, messages.JOBS_REPORT(id, answer))

        def done(report: Report) -> None:
            if report.counts.get("count"):
                self._accounting.commits.after(partial(send, report))
            else:
                send(report)

        try:
            self._run(done, action, *question)
        except PeerdError:
            send(None)

    # Asking the members

    def _start(self, call: Call, group: str | None, action: str, *question: Any) -> None:
        request = _Request(self._accounting.new_id(), call, action)
        call.on_stop = partial(self._stop, request)
        self._run(partial(self._ask_members, request, group, question), action, *question)

    def _ask_members(self, request: _Request, group: str | None, question: Any, report: Report) -> None:
        hosts = self._hosts
        self._requests[request.id] = request
        self._add(request, hosts.me, report.counts, report.listed)
        pattern, state, limit = question
        for member in () if group is None else hosts.members(group):
            if member.protocol < 2 or request.is_stopped:
                request.missed.append(member.name)
            else:
                request.asked[member.id] = member.name
                written = pattern and messages.write_pattern(pattern)
                hosts.send(member.id, messages.JOBS(request.id, request.action, written, state, limit))
        if request.asked:
            patience = hosts.streams.patience(limits.ROUND_TRIP_SECONDS)
            request.timer = self._clock.call_later(patience, partial(self._finish, request))
        else:
            self._finish(request)

    def _add(self, request: _Request, host: HostId, counts: dict[str, int], listed: list[Any]) -> None:
        name = self._hosts.name_of(host)
        request.counts[host] = name, Counter(counts)
        size = len({job["state"] for job in listed}) * job_bounds.JOB_LISTING_BYTES
        size = min(size, len(listed) * 2 * job_bounds.JOB_LISTED_TUPLE_BYTES)
        if request.bytes + size <= limits.LISTING_BYTES and self._memory.admits(size):
            self._memory.charge(size)
            request.bytes += size
            request.listed += (job | {"host": name} for job in listed)

    def _reported(self, host: HostId, id: int, answer: list[Any] | None) -> None:
        request = self._requests.get(id)
        if request is not None and host in request.asked:
            name = request.asked.pop(host)
            if answer is None:
                request.missed.append(name)
            else:
                self._add(request, host, *answer)
            if not request.asked:
                self._finish(request)

    def down(self, host: HostId) -> None:
        self._work.for_each(list(self._requests), lambda id: self._reported(host, id, None))

    def _stop(self, request: _Request, reason: Stop) -> None:
        """Something may have happened by now, so it replies with what is known."""
        if gets_last_try(request.call, reason):
            return
        request.is_stopped = True
        if request.action == SURVEY and reason == "cancelled":
            request.call.fail(stop_error(reason, ""))
        if request.id in self._requests:
            self._finish(request)

    def _finish(self, request: _Request) -> None:
        del self._requests[request.id]
        self._memory.release(request.bytes)
        if request.timer is not None:
            request.timer.cancel()
        hosts = sorted(request.counts.values(), key=lambda it: it[0])
        total: Counter[str] = sum((counts for _, counts in hosts), Counter())
        names = {SURVEY: JOB_STATES, RETRY: ("count",), CANCEL: ("count", "unsure")}[request.action]
        reply: dict[str, Any] = {name: total[name] for name in names}
        if request.action == SURVEY:
            reply["hosts"] = [{"host": host} | {it: counts[it] for it in names} for host, counts in hosts]
            reply["jobs"] = sorted(request.listed, key=lambda job: job["host"])
        request.call.reply(reply | {"missed": sorted([*request.missed, *request.asked.values()])})
        if request.action != SURVEY and request.counts[self._hosts.me][1]["count"]:
            self._accounting.commits.promise(request.call)
