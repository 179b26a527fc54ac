"""A host of release 0.1.0 knows no job traits, so a job that it takes and sends back returns without them.

The home keeps the traits of the latest such jobs, by their `order`, which does come back.
"""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

from peerd.data import cbor
from peerd.space import job_bounds
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry
from peerd.space.job import Job

_KIND = "taken-job"


class OldTakers:
    def __init__(self, accounting: Accounting) -> None:
        self._accounting = accounting
        self._memory = accounting.budget.keys
        stored: list[Any] = [
            (*cbor.decode_trusted(value), int(key)) for key, value in accounting.store.records(_KIND)
        ]
        self._jobs = OrderedDict((order, Job.from_list(job)) for _, job, order in sorted(stored))
        self._memory.charge(sum(job.memory for job in self._jobs.values()))

    def remember(self, entry: Entry, job: Job) -> None:
        """All but the last error, which may be long."""
        self.recall(entry.order)
        failure = job.failure and job.failure._replace(error=None)
        job = self._jobs[entry.order] = job._replace(due=None, failure=failure)
        self._memory.charge(job.memory)
        stored = cbor.encode([self._accounting.new_id(), job.wire(0)])
        self._accounting.store.set_record(_KIND, str(entry.order), stored)
        if len(self._jobs) > job_bounds.REMEMBERED_TAKEN_JOBS:
            self.recall(next(iter(self._jobs)))

    def recall(self, order: int) -> Job | None:
        job = self._jobs.pop(order, None)
        if job is not None:
            self._memory.release(job.memory)
            self._accounting.store.set_record(_KIND, str(order), None)
        return job
