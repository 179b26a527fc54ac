"""Lets a group forget a host's past runs, and still know that their values are dead.

Each writer has a *place* among those of its host, which is its birth. Only the host knows that a past run of
its own is whole. Once nothing of one is left, the host *retires* it: it adds the run's place to its
*summary*, where neighbouring places join into one span. Every replica then drops that writer, with any values
that it still has of it, and refuses it from then on.

A summary is itself a writer, which has no values and whose `seen` is the places. So it is stored, compared
and fetched like any other, and before any other, since its id sorts first.

A host that is restored from an image and has a wrong date can give a new writer a place that is retired. It
learns so from the first member that it catches up with, and moves the writer to a new place.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from hashlib import blake2b

from peerd.ports import Host, HostId
from peerd.space.shared import bounds
from peerd.space.shared.spans import END, Span
from peerd.space.shared.writes import BIRTH_BYTES, WRITER_ID_BYTES, Origin, Writer


class Summaries:
    """The summaries among one replica's writers."""

    def __init__(self) -> None:
        self._by_host: dict[HostId, list[Writer]] = {}

    def add(self, writer: Writer) -> None:
        if writer.origin.is_summary:
            self._by_host.setdefault(writer.origin.host, []).append(writer)

    def remove(self, writer: Writer) -> None:
        if writer.origin.is_summary:
            self._by_host[writer.origin.host].remove(writer)
            if not self._by_host[writer.origin.host]:
                del self._by_host[writer.origin.host]

    def cover(self, origin: Origin, place: int) -> bool:
        """True if a writer at this place is retired. No host knows what its past runs wrote in memory."""
        summaries = self._by_host.get(origin.host)
        if summaries is None or origin.keep != "disk" or origin.is_summary:
            return False
        return any(place in summary.seen for summary in summaries)

    def end(self, host: HostId) -> int:
        """Above every retired place of the host."""
        return max((summary.seen.end for summary in self._by_host.get(host, ())), default=0)

    def spans_to_retire(self, me: HostId, writers: Iterable[Writer], old: list[Writer]) -> Iterator[Span]:
        """For those of the `old` that this host ran itself. Each span reaches back to the place before it.

        The caller adds each to a summary before it asks for the next.
        """
        due = {writer for writer in old if writer.is_local and writer.origin.host == me}
        if not due:
            return
        mine = [it for it in writers if it.origin.host == me and it.origin.keep == "disk"]
        kept = sorted(it.place for it in mine if it not in due)
        for place in sorted({writer.place for writer in due if writer.place < END}):
            at = bisect_left(kept, place)
            # Two runs that began from one image can have the same place.
            if kept[at : at + 1] != [place]:
                start = kept[at - 1] + 1 if at else 0
                for summary in self._by_host.get(me, ()):
                    start = max(start, summary.seen.within(start, place + 1).end)
                if start <= place:
                    yield start, place + 1

    def with_room(self, me: Host, start: int, end: int) -> Origin | None:
        """The summary of this host that takes the span. It may be a new one."""
        summaries = self._by_host.get(me.id, [])
        for summary in summaries:
            if start - 1 in summary.seen or end in summary.seen:
                return summary.origin
        full = {it.origin.id for it in summaries if len(it.seen) >= bounds.SHARED_WRITER_SPANS}
        tag = blake2b(me.id.encode(), digest_size=WRITER_ID_BYTES - BIRTH_BYTES - 1).digest()
        for number in range(bounds.SHARED_HOST_SUMMARIES):
            if (id := bytes(BIRTH_BYTES) + number.to_bytes(1) + tag) not in full:
                return Origin(id, me.id, me.name, "disk")
        return None
