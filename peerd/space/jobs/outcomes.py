"""Where a job's results and its dead form go: into its home's space, or with `reply`, to its submitter.

They are stored in the batch that removes the job, and then move like any tuple. So there is one outcome.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from peerd import limits
from peerd.data.jobs import CANCELLED_TAG, SENDER_CHARS, TASK_TAG
from peerd.data.values import read_tuple
from peerd.data.weights import Weight
from peerd.ports import Action, Clock, HostId
from peerd.space import job_bounds
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields, Traits
from peerd.space.job import NO_JOB, Job
from peerd.space.local.dead import dead_form
from peerd.space.local.space import LocalSpace
from peerd.space.messages import OUT
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer
from peerd.work import SEND_STEPS, Steps, Task


class Outcomes:
    def __init__(
        self, me: HostId, local: LocalSpace, outbox: Outbox, accounting: Accounting, clock: Clock
    ) -> None:
        self._clock = clock
        self._me = me
        self._local = local
        self._outbox = outbox
        self._accounting = accounting

    def finish(self, entry: Entry, results: list[tuple[Fields, Weight]], traits: Traits) -> Task | None:
        """Many results come into view in slices. It then returns the task that does that."""
        self._local.remove(entry)
        if not results:
            return None
        job = entry.traits.job
        store = partial(self._store, job and job.reply, traits)
        if len(results) > 1 and sum(weight for _, weight in results) > limits.BATCH_BYTES:
            return self._local.work.start(self._show([(store(*it, True), it[1]) for it in results]))
        for fields, weight in results:
            store(fields, weight)()
        return None

    def _show(self, stored: list[tuple[Action, int]]) -> Steps:
        for show, weight in stored:
            show()
            if self._local.work.spend(SEND_STEPS + (weight >> 5)):
                yield None

    def bury(self, entry: Entry) -> None:
        traits = entry.traits
        job = (traits.job or NO_JOB)._replace(
            due=None, died_at=self._me, max_deliveries=traits.max_deliveries
        )
        # It has no TTL: it is there for someone to look at.
        dead = Traits(traits.keep, owner=traits.owner, job=job)
        self._replace(entry, job.reply, dead, *dead_form(entry.fields, entry.weight))

    def cancel(self, entry: Entry) -> None:
        """Removes a tuple from the space, for `drop` and `jobs.cancel`."""
        fields = entry.fields
        self._local.remove(entry)
        self.note_cancelled(fields, entry.traits)

    def note_cancelled(self, fields: Fields, traits: Traits) -> None:
        """The future of a task that was removed would otherwise wait for ever."""
        is_task = len(fields) > 3 and fields[0] == TASK_TAG and type(fields[2]) is int and not traits.copy
        if is_task and type(fields[1]) is str and len(fields[1]) == SENDER_CHARS:
            note = read_tuple([CANCELLED_TAG, fields[:3]], False)
            lasting = Traits(expires=self._clock.now() + job_bounds.JOB_CANCELLED_SECONDS)
            self._store(traits.job and traits.job.reply, lasting, *note)()

    def retry(self, dead: Entry, fields: Fields, weight: Weight) -> None:
        """One that came back to its submitter goes where it was sent the first time."""
        old = dead.traits.job or NO_JOB
        job = Job(old.priority, reply=old.reply, group=old.group)
        traits = dead.traits._replace(
            expires=None, deliveries=0, max_deliveries=old.max_deliveries, job=None if job == NO_JOB else job
        )
        self._replace(dead, old.died_at, traits, fields, weight)

    def _replace(
        self, old: Entry, host: HostId | None, traits: Traits, fields: Fields, weight: Weight
    ) -> None:
        show = self._store(host, traits, fields, weight)
        self._local.remove(old)
        show()

    def _store(
        self, host: HostId | None, traits: Traits, fields: Fields, weight: Weight, long: bool = False
    ) -> Callable[[], None]:
        """Returns what shows the tuple, or sends it on its way. One that goes with a client stays."""
        if host is None or host == self._me or traits.owner is not None:
            return partial(self._local.enter, self._accounting.create(fields, weight, traits, long=long))
        transfer = Transfer(OUT, host)
        transfer.entry = self._accounting.create(fields, weight, traits, None, transfer.state(), long)
        return partial(self._send, transfer)

    def _send(self, transfer: Transfer) -> None:
        self._outbox.adopt(transfer)
        self._outbox.post(transfer)
