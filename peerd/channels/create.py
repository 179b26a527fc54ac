"""Making a channel, or finding the one that has the name already.

A host claims a name before it asks the others for it, and gives way if any has claimed it too. Of two
hosts in reach of each other at least one sees the other's claim, so they never both make the channel.
"""

from __future__ import annotations

from functools import partial
from random import Random
from typing import NamedTuple

from peerd import limits
from peerd.channels.listing import Survey, Surveys
from peerd.channels.naming import ends_of, new_id, type_of
from peerd.channels.registry import Channel, End, Registry
from peerd.data.values import brief
from peerd.errors import BadRequest, Full, PeerdError
from peerd.ports import Call, Clock, HostId
from peerd.space.accounting import Accounting
from peerd.store.commits import cannot_write


class Creation(NamedTuple):
    """One call of `channel.create`."""

    call: Call
    type: str
    capacity: int | None
    name: str | None


class Creator:
    """Serves `channel.create`."""

    def __init__(
        self,
        me: HostId,
        registry: Registry,
        surveys: Surveys,
        accounting: Accounting,
        clock: Clock,
        random: Random,
    ) -> None:
        self._me = me
        self._registry = registry
        self._surveys = surveys
        self._accounting = accounting
        self._clock = clock
        self._random = random
        self._unsynced = 0

    def start(self, creation: Creation) -> None:
        name = creation.name
        if name is None:
            self._make(creation)
            return
        known = [channel for channel in self._registry.channels.values() if channel.name == name]
        if known:
            _answer(creation, known[0].id, known[0].capacity)
        elif name in self._surveys.claimed:
            self._give_way(creation)
        else:
            self._surveys.claimed[name] = None
            self._surveys.start(name, partial(self._surveyed, creation))

    def _give_way(self, creation: Creation) -> None:
        """Another call has claimed the name. Tries again after a random pause, so that one wins."""
        self._clock.call_later(
            self._random.uniform(0, limits.CHANNEL_CLAIM_SECONDS), partial(self.start, creation)
        )

    def _surveyed(self, creation: Creation, survey: Survey) -> None:
        if survey.reports:
            self._unclaim(creation)
            found = survey.reports[min(survey.reports)][0]
            _answer(creation, found.id, found.capacity)
        elif survey.contested:
            self._unclaim(creation)
            self._give_way(creation)
        else:
            self._make(creation)

    def _unclaim(self, creation: Creation) -> None:
        if creation.name is not None:
            del self._surveys.claimed[creation.name]

    def _refusal(self) -> PeerdError | None:
        if len(self._registry.channels) + self._unsynced >= limits.HOST_CHANNELS:
            return Full(
                f"this host has {limits.HOST_CHANNELS} channels; destroy some with `peerctl channel destroy`"
            )
        return None if self._accounting.store.writable else cannot_write()

    def _make(self, creation: Creation) -> None:
        if (error := self._refusal()) is not None:
            self._unclaim(creation)
            creation.call.fail(error)
            return
        channel = Channel(new_id(self._me, creation.type, self._random), creation.name, creation.capacity)
        channel.ends = [End(channel, 0), End(channel, 1)]
        self._registry.save(channel)
        self._unsynced += 1
        # Nobody may hear of it before it is durable. If a crash lost it, others would take it for destroyed.
        self._accounting.store.sync(partial(self._made, creation, channel))
        self._watch(creation)

    def _watch(self, creation: Creation) -> None:
        """Fails the call if the disk fills up, since the sync would then wait until there is room."""

        def look() -> None:
            if creation.call.done:
                return
            if self._accounting.store.writable:
                self._watch(creation)
            else:
                self._unclaim(creation)
                creation.call.fail(cannot_write(in_doubt=True))

        self._clock.call_later(limits.CHANNEL_TRY_SECONDS, look)

    def _made(self, creation: Creation, channel: Channel) -> None:
        self._unsynced -= 1
        self._registry.add(channel)
        if not creation.call.done:
            self._unclaim(creation)
            _answer(creation, channel.id, channel.capacity)


def _answer(creation: Creation, id: str, capacity: int | None) -> None:
    if type_of(id) == creation.type and creation.capacity in (None, capacity):
        creation.call.reply({"ends": ends_of(id)})
        return
    size = "" if capacity is None else f" and capacity {capacity}"
    taken = f"the channel {brief(creation.name)} exists with type {type_of(id)}{size}"
    creation.call.fail(BadRequest(f"{taken}; destroy it first, or choose another name"))
