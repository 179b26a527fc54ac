"""A transfer is a tuple on its way to another host."""

from __future__ import annotations

from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.files.push import Push
from peerd.ports import Call, HostId
from peerd.space.accounting import State
from peerd.space.entry import Entry
from peerd.space.large.sender import Step, Upload
from peerd.space.messages import LANES

# The outbox's queues beside those of the lanes: jobs for a host, which only protocol 2 can carry, and tuples
# for a group.
JOBS, GROUP = "jobs", "group"

# The most that a job's numbers and traits take in a message, beside its group.
_AROUND_JOB_BYTES = 160


class Progress:
    """How far a tuple has come, across lost links."""

    def __init__(self) -> None:
        self.upload: Upload | None = None  # the latest, which may be over
        self.arrived = 0  # the most bytes that its receiver has said that it has
        self.vain_tries = 0  # in a row

    @property
    def live_upload(self) -> Upload | None:
        return self.upload if self.upload is not None and self.upload.step is not Step.OVER else None

    def interrupted(self) -> None:
        start = 0 if self.upload is None else self.upload.start
        self.vain_tries = 1 if start > self.arrived else self.vain_tries + 1
        self.arrived = max(self.arrived, start)

    def is_stuck(self, since: float) -> bool:
        """True if it has not come further in several tries, or in the present one since that time."""
        upload = self.live_upload
        if upload is not None and upload.step is Step.SENDING and upload.advanced_at < since:
            return True
        has_advanced = self.upload is not None and self.upload.start > self.arrived
        return self.vain_tries >= limits.TRANSFER_STUCK_TRIES and not has_advanced


class Transfer:
    __slots__ = (
        "_length",
        "address",
        "entry",
        "group",
        "host",
        "key",
        "kind",
        "number",
        "progress",
        "promised",
        "push",
        "queue",
        "request",
        "sent",
        "waiting",
    )

    entry: Entry

    def __init__(self, kind: str, address: str, request: int | None = None, key: str | None = None) -> None:
        self.kind = kind
        self.address = address  # a name or an id, as it was given; or a group, until a member is chosen
        self.queue = LANES[kind]
        self.group: str | None = None
        self.request = request  # the remote `in` that it answers
        self.key = key
        # Set together. The number is durable before the transfer is sent.
        self.host: HostId | None = None
        self.number: int | None = None
        self.sent = False
        self.promised = False  # a retry of its `out` was told that it is in the outbox
        self.waiting: list[Call] = []
        self.progress: Progress | None = None  # only for one that is large, or was interrupted
        self.push: Push | None = None  # of its files
        self._length = 0

    @property
    def upload(self) -> Upload | None:
        return None if self.progress is None else self.progress.live_upload

    @property
    def length(self) -> int:
        """At least what it takes in a message.

        A small job weighs ten times that. By weight, a route would get only a few dozen for each sync.
        """
        entry, job = self.entry, self.entry.traits.job
        if not self._length:
            if job is None:
                self._length = int(entry.weight)
            elif job.failure is None and entry.weight <= limits.FLOW_SMALL_BYTES:
                self._length = len(cbor.encode(entry.fields)) + _AROUND_JOB_BYTES + 4 * len(job.group or "")
            else:
                self._length = entry.weight + job.memory
        return self._length

    @property
    def has_host(self) -> bool:
        return self.queue != GROUP

    @property
    def is_moving(self) -> bool:
        """True if it has a number, an upload that has not been declined, or files on their way."""
        return self.host is not None or (
            self.upload.refusal is None if self.upload else self.push is not None
        )

    def describe_progress(self) -> dict[str, int]:
        if self.push is not None and self.push.missing:
            return self.push.progress()
        progress = self.progress
        if progress is None or progress.upload is None or not progress.upload.size:
            return {}
        return {"sent": max(progress.upload.offset, progress.arrived), "size": progress.upload.size}

    def state(self) -> State:
        return {"parcel": [self.kind, self.address, self.host, self.number]}

    @classmethod
    def stored(cls, entry: Entry, state: list[Any]) -> Transfer:
        transfer = cls(state[0], state[1])
        transfer.entry = entry
        if state[3] is not None:
            transfer.host, transfer.number, transfer.sent = state[2], state[3], True
        return transfer

    def wire(self, now: float, with_job: bool) -> list[Any]:
        """A tuple that was uploaded is left out."""
        entry = self.entry
        traits = entry.traits
        kept = [
            traits.keep,
            traits.ttl(now),
            traits.copy,
            traits.deliveries,
            traits.max_deliveries,
            traits.owner,
        ]
        wire = [
            self.number,
            self.kind,
            self.request,
            entry.order,
            None if self.progress and self.upload else entry.fields,
            kept,
        ]
        return wire if traits.job is None or not with_job else [*wire, traits.job.wire(now)]
