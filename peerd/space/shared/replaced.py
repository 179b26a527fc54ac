"""Which values in memory are dead, for a writer that has too many to say so in its record.

The record lists the dead writes up to the first `SHARED_WRITER_SPANS` values. The rest are kept here, and
stored in pages, so that noting one more rewrites little. They serve only after a restart, to refuse a value
that a host which was away still has.
"""

from __future__ import annotations

from bisect import bisect_left, bisect_right

from peerd.budget import Account
from peerd.space.shared import bounds
from peerd.space.shared.spans import END, Spans
from peerd.space.shared.storage import Storage
from peerd.space.shared.writes import Writer

# A page has the spans that start among so many counters. So losing a page cannot change another's meaning.
_PAGE_COUNTERS = 1024


class _Dead:
    def __init__(self, spans: Spans) -> None:
        self.spans = spans
        self.stored_pages = {bound // _PAGE_COUNTERS for bound in spans.bounds[::2]}
        self.changed_pages: set[int] = set()

    def page(self, number: int) -> list[int]:
        first, last = (bisect_left(self.spans.bounds, it * _PAGE_COUNTERS) for it in (number, number + 1))
        return self.spans.bounds[first + first % 2 : last + last % 2]


class Replaced:
    def __init__(self, storage: Storage, account: Account) -> None:
        self._storage = storage
        self._account = account
        self._dead: dict[Writer, _Dead] = {}
        self._count = 0  # of all spans

    def restore(self, writer: Writer, spans: Spans) -> None:
        self._dead[writer] = _Dead(spans)
        self._recount(len(spans))

    def has(self, writer: Writer, counter: int) -> bool:
        return writer in self._dead and counter in self._dead[writer].spans

    def add(self, writer: Writer, counter: int) -> None:
        """A value has just gone. So has all that was seen between the values on either side of it."""
        counters = writer.counters
        at = bisect_left(counters, counter)
        if at < bounds.SHARED_WRITER_SPANS:
            return
        if self._count >= bounds.SHARED_GROUP_REPLACED_SPANS:
            past = [other for other in self._dead if other.is_empty]
            if past:
                self.remove(min(past, key=lambda other: other.origin.id))
        if writer not in self._dead:
            self._dead[writer] = _Dead(Spans())
        for start, end in writer.seen.within(
            counters[at - 1] + 1, counters[at] if at < len(counters) else END
        ):
            self._add(self._dead[writer], start, end)

    def _add(self, dead: _Dead, start: int, end: int) -> None:
        spans, before = dead.spans, len(dead.spans)
        first, last = bisect_left(spans.bounds, start), bisect_right(spans.bounds, end)
        joined = spans.bounds[first - first % 2 : last : 2]  # the starts of those that it touches
        spans.add(start, end, before + bounds.SHARED_GROUP_REPLACED_SPANS - self._count)
        self._recount(len(spans) - before)
        for number in {bound // _PAGE_COUNTERS for bound in (start, *joined)}:
            if number in dead.stored_pages or dead.page(number):
                dead.changed_pages.add(number)
            else:
                dead.changed_pages.discard(number)

    def save(self, writer: Writer) -> None:
        dead = self._dead.get(writer)
        if dead is None:
            return
        for number in sorted(dead.changed_pages):
            page = dead.page(number)
            self._storage.save_replaced(writer, number, page)
            if page:
                dead.stored_pages.add(number)
            else:
                dead.stored_pages.discard(number)
        dead.changed_pages.clear()

    def remove(self, writer: Writer) -> None:
        dead = self._dead.pop(writer, None)
        if dead is not None:
            self._recount(-len(dead.spans))
            for number in sorted(dead.stored_pages):
                self._storage.save_replaced(writer, number, [])

    def _recount(self, more: int) -> None:
        self._count += more
        if more > 0:
            self._account.charge(more * bounds.SHARED_SPAN_BYTES)
        else:
            self._account.release(-more * bounds.SHARED_SPAN_BYTES)
