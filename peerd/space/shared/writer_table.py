"""The writers of one replica: their records, their memory, and when they are forgotten."""

from __future__ import annotations

from itertools import zip_longest
from random import Random

from peerd.budget import Account
from peerd.ports import Host
from peerd.space.shared import bounds
from peerd.space.shared.replaced import Replaced
from peerd.space.shared.spans import Spans
from peerd.space.shared.storage import Storage, Stored
from peerd.space.shared.writes import BIRTH_BYTES, DIGEST_BYTES, WRITER_ID_BYTES, Origin, Writer
from peerd.work import Work

_LAST_BIRTH = 256**BIRTH_BYTES - 1


class WriterTable:
    """Its changes are stored by the replica's `save`."""

    def __init__(self, storage: Storage, account: Account, work: Work) -> None:
        self._storage = storage
        self._account = account
        self._work = work
        self.by_id: dict[bytes, Writer] = {}
        self.own: dict[str, Writer] = {}  # those that this life writes as, by `keep`
        self.unsaved: dict[Writer, None] = {}
        self.replaced = Replaced(storage, account)
        self.newest_birth = 0
        self.has_grown = False

    def restore(self, stored: Stored) -> None:
        for writer in stored.writers.values():
            self._add(writer)
        for writer, spans in stored.replaced.items():
            self.replaced.restore(writer, spans)

    def digests(self, buckets: int = 1) -> list[bytes]:
        """The writers' hashes, gathered by `bucket_of`."""
        sums = [0] * buckets
        for id, writer in self.by_id.items():
            sums[bucket_of(id, buckets)] ^= writer.hash()
        self._work.spend(4 * len(self.by_id))
        return [it.to_bytes(DIGEST_BYTES) for it in sums]

    def save(self) -> None:
        for writer in self.unsaved:
            self._storage.save_writer(writer)
            if writer.origin.keep == "memory":
                self.replaced.save(writer)
        self.unsaved.clear()

    # New writers

    def begin_own(self, me: Host, random: Random, keep: str, date: int) -> Writer:
        """A new one for each life, since a store that was rolled back would repeat its counters."""
        birth = min(max(date // 10**6, self.newest_birth + 1), _LAST_BIRTH)
        id = birth.to_bytes(BIRTH_BYTES) + random.randbytes(WRITER_ID_BYTES - BIRTH_BYTES)
        writer = self.own[keep] = self.writer_for(Origin(id, me.id, me.name, keep))
        return writer

    def writer_for(self, origin: Origin) -> Writer:
        if origin.id not in self.by_id:
            self._add(Writer(origin))
            self.has_grown = True
        return self.by_id[origin.id]

    def _add(self, writer: Writer) -> None:
        self.by_id[writer.origin.id] = writer
        self._account.charge(_writer_bytes(writer))
        self.newest_birth = max(self.newest_birth, writer.last_used)

    # What has been seen of each

    def seen_of(self, id: bytes) -> Spans:
        return self.by_id[id].seen if id in self.by_id else Spans()

    def see(self, writer: Writer, start: int, end: int) -> None:
        if more := writer.see(start, end):
            self._recount(more)
        if writer.origin.keep == "disk":
            self.unsaved[writer] = None

    def unsee(self, writer: Writer, left: Spans) -> None:
        self._recount(len(left) - len(writer.seen))
        writer.unsee(left)
        self.unsaved[writer] = None

    def _recount(self, more_spans: int) -> None:
        if more_spans > 0:
            self._account.charge(more_spans * bounds.SHARED_SPAN_BYTES)
        else:
            self._account.release(-more_spans * bounds.SHARED_SPAN_BYTES)

    # Forgetting

    def forget_excess(self) -> None:
        """Those that are empty for longest go. `last_used` travels, so all hosts keep the same ones.

        A writer that is forgotten counts as never heard of. Counting it as dead would lose writes.
        """
        self.has_grown = False
        if len(self.by_id) > bounds.SHARED_GROUP_PAST_WRITERS:
            own = self.own.values()
            past = [(it.last_used, id, it) for id, it in self.by_id.items() if it.is_empty and it not in own]
            past.sort(reverse=True)
            by_keep = [[it for _, _, it in past if it.origin.keep == keep] for keep in ("disk", "memory")]
            in_turn = [it for pair in zip_longest(*by_keep) for it in pair if it is not None]
            self._work.spend(8 * len(self.by_id))
            for writer in in_turn[bounds.SHARED_GROUP_PAST_WRITERS :]:
                self.remove(writer)

    def remove(self, writer: Writer) -> None:
        del self.by_id[writer.origin.id]
        self.unsaved.pop(writer, None)
        self.replaced.remove(writer)
        self._account.release(_writer_bytes(writer))
        self._storage.remove_writer(writer)


def bucket_of(id: bytes, buckets: int) -> int:
    return id[-1] % buckets


def _writer_bytes(writer: Writer) -> int:
    return bounds.SHARED_WRITER_BYTES + len(writer.seen) * bounds.SHARED_SPAN_BYTES
