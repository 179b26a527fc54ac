"""One host of a request's list, and how far the request has got with it."""

from __future__ import annotations

import math
from enum import StrEnum

from peerd.data.values import brief
from peerd.locks import bounds
from peerd.locks.contacts import Contact
from peerd.ports import HostId


class Step(StrEnum):
    # The request is not in the grantor's queue, because of this.
    AWAY = "away"
    TOO_OLD = "too old"
    FULL = "full"
    STORAGE = "storage"
    CONGESTED = "congested"
    # It is on its way, in this order. A recall takes it back to QUEUED.
    DRAWING = "drawing"
    DRAWN = "drawn"
    ASKED = "asked"
    QUEUED = "queued"
    VOTED = "voted"
    STORING = "storing"
    GRANTED = "granted"


REFUSING = (Step.FULL, Step.STORAGE)
UNUSABLE = (Step.AWAY, Step.TOO_OLD, *REFUSING)
WITH_VOTE = (Step.VOTED, Step.STORING, Step.GRANTED)

_SILENT = "has not answered"
_TROUBLES = {
    Step.AWAY: "is not reachable",
    Step.TOO_OLD: "runs a peerd that is too old for locks; upgrade it",
    Step.FULL: "has no room for more requests",
    Step.STORAGE: "cannot write to its disk",
    Step.CONGESTED: _SILENT,
    Step.DRAWING: _SILENT,
    Step.ASKED: _SILENT,
    Step.STORING: "has not yet synced its disk",
}


class Seat:
    __slots__ = ("address", "alias", "asked", "contact", "earlier", "fence", "host", "step")

    def __init__(self, address: str) -> None:
        self.address = address
        self.alias: str | None = None
        self.host: HostId | None = None  # the last that the address was found to mean
        self.contact: Contact | None = None
        self.step = Step.AWAY
        self.asked = False
        self.fence = 0  # the highest that the grantor knew when it voted
        self.earlier = -math.inf  # what `until` was when an earlier contact was lost

    @property
    def until(self) -> float:
        """How long this host's grant can be relied on."""
        if self.step is not Step.GRANTED or self.contact is None:
            return self.earlier
        return max(self.earlier, self.contact.renewed + bounds.LOCK_HOLD_SECONDS)

    @property
    def trouble(self) -> str | None:
        return f"host {brief(self.address)} {_TROUBLES[self.step]}" if self.step in _TROUBLES else None
