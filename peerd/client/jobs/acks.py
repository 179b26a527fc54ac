"""Acknowledges short tasks together, so that their results travel and are stored as one tuple."""

from __future__ import annotations

from functools import partial

from peerd import limits
from peerd.client.jobs import forms
from peerd.client.jobs.job import Job
from peerd.client.jobs.loop import Loop
from peerd.client.wire import Message
from peerd.data.files import references
from peerd.data.jobs import ACK_ALSO_LEASES
from peerd.data.long.runs import size
from peerd.data.values import Value, check_value
from peerd.errors import PeerdError
from peerd.timers import Timer

# How long a result waits for those of the jobs that were taken with it.
WORK_GATHER_SECONDS = 0.01
# A longer result goes alone, as does one with a file: it would hold up the others, and stay as long as they.
WORK_GATHERED_RESULT_BYTES = limits.KIB

_Gathered = dict[Job, list[Value]]


class Acks:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        # By the client that submitted them and its host: each job's result.
        self._gathered: dict[tuple[str, str | None], _Gathered] = {}
        self._timer: Timer | None = None

    def add(self, job: Job, result: list[Value]) -> None:
        _, (_, sender, _, value) = result
        if not (job.is_local and _is_small(value)):
            job.ack([result])
            return
        gathered = self._gathered.setdefault((sender, job.reply_to), {})
        gathered[job] = result
        if len(gathered) == ACK_ALSO_LEASES:
            self.send()
        elif self._timer is None:
            self._timer = self._loop.later(WORK_GATHER_SECONDS, self.send)

    def send(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = None
        while self._gathered:
            jobs = {job: result for job, result in self._gathered.popitem()[1].items() if job.settle()}
            if len(jobs) < 2:
                self._one_by_one(jobs, False)
                continue
            first, *others = jobs
            request = first.ack_request([forms.joint_result(list(jobs.values()))])
            request.pop("offline", None)
            request["also"] = [job.lease for job in others]
            self._loop.ask(request, partial(self._answered, jobs))

    def _answered(self, jobs: _Gathered, reply: Message) -> None:
        if not reply["ok"]:
            # Each then finds out for itself whether it is lost, too large, or must wait.
            self._one_by_one(jobs, reply.get("in_doubt", False))
            return
        for job in jobs:
            job.end()

    def _one_by_one(self, jobs: _Gathered, in_doubt: bool) -> None:
        for job, result in jobs.items():
            job.send_ack(job.ack_request([result]), 0, in_doubt)


def _is_small(value: Value) -> bool:
    if value is None or type(value) in (int, bool):
        return True
    if size(value) > WORK_GATHERED_RESULT_BYTES:
        return False
    try:
        # One that the daemon would refuse should not make it refuse the others.
        check_value(value)
    except PeerdError:
        return False
    return not references(value)
