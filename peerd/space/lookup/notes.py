"""What a copying lookup remembers of one host's tuples, so that it copies each once."""

from __future__ import annotations

import heapq
import itertools
from collections import OrderedDict

from peerd import limits
from peerd.budget import Account
from peerd.space.lookup.memory import NOTE_BYTES
from peerd.store.port import Store
from peerd.work import SEND_STEPS, TRY_STEPS, Steps, Work, emptying

# The kind of the stored notes. Each has the key "lookup/host/order".
COPIED = "copied"


class Notes:
    """A note is in one of three tables. Each gives, by a tuple's order, whether the note is on disk."""

    def __init__(self, prefix: str, store: Store, account: Account, work: Work) -> None:
        self._prefix = prefix
        self._store = store
        self._account = account
        self._work = work
        # The host has these tuples, and will say when they go.
        self._seen: dict[int, bool] = {}
        # Not reported since the host was last asked.
        self.unseen: dict[int, bool] = {}
        # The last that went, in case a take is undone.
        self._gone: OrderedDict[int, bool] = OrderedDict()
        # A heap of times and orders, for `expire`.
        self._expiring: list[tuple[float, int]] = []

    @property
    def size(self) -> int:
        return NOTE_BYTES * (len(self._seen) + len(self.unseen) + len(self._gone) + len(self._expiring))

    def restore(self, order: int) -> None:
        self.unseen[order] = True
        self._account.charge(NOTE_BYTES)

    def knows(self, order: int) -> bool:
        return order in self._seen or order in self.unseen or order in self._gone

    def confirm(self, order: int) -> bool:
        """The host has this tuple. Returns whether it has been copied."""
        for table in (self.unseen, self._gone):
            if order in table:
                self._seen[order] = table.pop(order)
        return order in self._seen

    def check_room(self) -> None:
        while self._gone and not self._account.fits(NOTE_BYTES):
            self._forget(*self._gone.popitem(last=False))
        # Unseen notes can go only after the host has reported all it has, so they must not hold that up.
        if len(self.unseen) <= limits.LOOKUP_UNSEEN_NOTES:
            self._account.check(NOTE_BYTES)

    def add(self, order: int, stored: bool, *, seen: bool = True) -> None:
        """It is not `seen` if it came by another way than the host's answer."""
        (self._seen if seen else self.unseen)[order] = stored
        self._account.charge(NOTE_BYTES)
        if stored:
            self._store.set_record(COPIED, f"{self._prefix}/{order}", b"")

    def went(self, order: int) -> None:
        if self.confirm(order):
            self._gone[order] = self._seen.pop(order)
            if len(self._gone) > limits.LOOKUP_GONE_NOTES:
                self._forget(*self._gone.popitem(last=False))

    def expire(self, order: int, when: float, now: float) -> None:
        """For a tuple with a `ttl` whose host may never say that it has gone. It counts as gone at `when`."""
        heapq.heappush(self._expiring, (when, order))
        self._account.charge(NOTE_BYTES)
        # Two go for each that comes, so no timer is needed.
        for _ in range(2):
            if self._expiring and self._expiring[0][0] < now:
                self._account.release(NOTE_BYTES)
                if (expired := heapq.heappop(self._expiring)[1]) in self.unseen:
                    self.went(expired)

    def doubt_all(self) -> Steps:
        """The host is no longer answering. When it does again, it reports what it has."""
        if not self.unseen:
            self.unseen, self._seen = self._seen, {}
        for order in emptying(self._seen):
            self.unseen[order] = self._seen[order]
            if self._work.spend(TRY_STEPS):
                yield None
        self._seen = {}

    def take_unseen(self, most: int) -> list[int]:
        """Some tuples to ask the host about. They count as there until it says otherwise."""
        orders = list(itertools.islice(self.unseen, most))
        for order in orders:
            self.confirm(order)
        if not self.unseen:
            self.unseen = {}
        return orders

    def forget_unseen(self) -> Steps:
        """For a host that cannot be asked about single tuples. The oldest notes go."""
        if len(self.unseen) > limits.LOOKUP_UNSEEN_NOTES:
            newest: list[int] = []
            for order in list(self.unseen):
                heapq.heappush(newest, order)
                if len(newest) > limits.LOOKUP_UNSEEN_NOTES:
                    oldest = heapq.heappop(newest)
                    self._forget(oldest, self.unseen.pop(oldest))
                if self._work.spend(TRY_STEPS):
                    yield None
            # A dict does not shrink by itself.
            self.unseen = dict(self.unseen)

    def forget_all(self) -> Steps:
        self._account.release(NOTE_BYTES * len(self._expiring))
        self._expiring = []
        for table in (self._seen, self.unseen, self._gone):
            for order in emptying(table):
                if self._forget(order, table[order]):
                    yield None

    def _forget(self, order: int, stored: bool) -> bool:
        """True if it is time to pause."""
        self._account.release(NOTE_BYTES)
        if stored:
            self._store.set_record(COPIED, f"{self._prefix}/{order}", None)
        return self._work.spend(SEND_STEPS)
