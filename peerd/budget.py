"""One budget for all the memory that clients and other hosts can make this host use.

Each use has an account. The accounts share `--max-bytes`, and beside it most have a small reserve of their
own. Tuples have none and cannot touch the others', so a full space can still be read, waited on and emptied.
"""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable

from peerd import limits
from peerd.errors import Full
from peerd.limits import Quotas
from peerd.ports import Clock


class RoomRequest:
    """A place in an account's queue."""

    __slots__ = ("_account", "action", "size", "strict")

    def __init__(self, account: Account, size: int, action: Callable[[], object], strict: bool) -> None:
        self._account = account
        self.strict = strict
        self.size = size
        self.action: Callable[[], object] | None = action

    def cancel(self) -> None:
        if self.action is not None:
            self.action = None
            self._account.queue.remove(self)
            self._account.budget.wake()


class Account:
    """The bytes of one use. Whoever charges them releases the same number."""

    __slots__ = ("_divisor", "advice", "budget", "name", "queue", "reserve", "used")

    def __init__(self, budget: Budget, name: str, advice: str, reserve: int = 0, divisor: int = 1) -> None:
        self.budget = budget
        self.name = name
        self.advice = advice  # how a user makes it smaller
        self.reserve = reserve
        self._divisor = divisor  # it may take only one part in so many of the shared bytes
        self.used = 0
        self.queue: deque[RoomRequest] = deque()
        budget.accounts.append(self)

    def room(self) -> int:
        """How much more may be charged now."""
        budget, spare = self.budget, self.reserve - self.used
        most = budget.quotas.bytes
        shared = min(most - budget.shared, most // self._divisor + min(spare, 0))
        return max(spare, 0) + max(shared, 0)

    def fits(self, size: int) -> bool:
        return self.used + size <= self.reserve or size <= self.room()

    def admits(self, size: int) -> bool:
        """As `fits`, but an account that is within its reserve takes one thing of any size.

        For what must get through however full the host is, and is soon released.
        """
        return self.used < self.reserve or size <= self.room()

    def check(self, size: int) -> None:
        if self.used + size > self.reserve and size > self.room():
            raise self.full(size)

    def charge(self, size: int) -> None:
        """Counts the bytes, whether or not they fit."""
        used = self.used = self.used + size
        if used > self.reserve:
            over = used - self.reserve
            self.budget.shared += size if size < over else over

    def release(self, size: int) -> None:
        if self.used > self.reserve:
            over = self.used - self.reserve
            self.budget.shared -= size if size < over else over
        self.used -= size
        if self.budget.awaited:
            self.budget.wake()

    def when_room(self, size: int, action: Callable[[], object], *, strict: bool = False) -> RoomRequest:
        """Runs `action` in a later turn, once the account `admits` the size. The oldest request goes first.

        If `strict`, the size must fit. Nothing is set aside: the action charges what it uses.
        """
        request = RoomRequest(self, size, action, strict)
        self.queue.append(request)
        self.budget.awaited = True
        self.budget.wake()
        return request

    def full(self, size: int = 0) -> Full:
        """The refusal of `size` more bytes, which says where the memory went."""
        budget = self.budget
        budget.refusals += 1
        most = budget.quotas.bytes
        if size > self.reserve + most // self._divisor:
            return Full(
                f"this needs {_amount(size)} of memory, too much for {self.name} under the limit of "
                f"{most} bytes; make it smaller, or raise --max-bytes"
            )
        if self.used + size > self.reserve + most // self._divisor and self._divisor > 1:
            largest = [self]
        else:
            ranked = sorted(budget.accounts, key=lambda account: account.reserve - account.used)
            largest = ranked[:1] + [other for other in ranked[1:3] if other.used - other.reserve > most // 10]
        held = ", ".join(f"{_amount(account.used)} in {account.name}" for account in largest)
        return Full(
            f"no memory is left for {self.name} under the limit of {most} bytes: {held}; "
            f"{largest[0].advice}, or raise --max-bytes"
        )


class Budget:
    def __init__(self, quotas: Quotas, clock: Clock) -> None:
        self.quotas = quotas
        self._clock = clock
        self.shared = 0  # what the accounts use beyond their reserves
        self.awaited = False  # some account may have a queue
        self.refusals = 0
        self._waking = False
        self.accounts: list[Account] = []
        minutes = round(limits.OUT_KEY_SECONDS / 60)
        self.tuples = Account(self, "tuples", "take some tuples")
        self.keys = Account(
            self,
            "keys",
            f"wait, since the key of an `out` is kept for {minutes} minutes",
            limits.RESERVE_KEYS_BYTES,
        )
        self.waiters = Account(self, "waiters", "end some waiting requests", limits.RESERVE_WAITERS_BYTES, 2)
        self.leases = Account(self, "leases", "ack or release some leases", limits.RESERVE_LEASES_BYTES)
        self.lookups = Account(self, "lookups", "end or narrow some lookups", limits.RESERVE_LOOKUPS_BYTES, 2)
        # Removals and writers. Their values count as tuples, and watches as lookups.
        self.shared_tuples = Account(
            self, "shared", "wait, since a removal is kept for a day", limits.RESERVE_SHARED_BYTES
        )
        self.rendezvous = Account(self, "rendezvous", "cancel some offers", limits.RESERVE_RENDEZVOUS_BYTES)
        self.channels = Account(
            self, "channels", "end some waiting writes and takes", limits.RESERVE_CHANNELS_BYTES, 2
        )
        self.files = Account(self, "files", "remove some files", limits.RESERVE_FILES_BYTES)
        self.clients = Account(
            self, "clients", "let clients read their replies", limits.RESERVE_CLIENTS_BYTES, 4
        )
        self.links = Account(self, "links", "wait for other hosts", limits.RESERVE_LINKS_BYTES, 2)
        self.unwritten = Account(self, "unwritten", "wait for the disk")
        self.heap = Account(self, "heap", "take the oldest tuples or restart the daemon")
        # The daemon measures its heap again before the shared bytes grow past the mark.
        self.growth_mark = sys.maxsize
        self.on_growth: Callable[[int], object] | None = None

    @staticmethod
    def of(quotas: Quotas, clock: Clock) -> Budget:
        """The budget of the host that runs on this clock. A part asks for it once, as it is built."""
        budget = quotas.budget
        if not isinstance(budget, Budget) or budget._clock is not clock:
            budget = quotas.budget = Budget(quotas, clock)
        return budget

    def report(self) -> dict[str, int]:
        return {account.name: account.used for account in self.accounts}

    def wake(self) -> None:
        """There may be room that a queue waits for."""
        if not self._waking:
            self._waking = True
            self._clock.call_soon(self._serve)

    def _serve(self) -> None:
        self._waking = False
        for account in self.accounts:
            queue = account.queue
            if queue and (account.fits if queue[0].strict else account.admits)(queue[0].size):
                request = queue.popleft()
                action, request.action = request.action, None
                assert action is not None
                self.wake()
                action()
        self.awaited = any(account.queue for account in self.accounts)


def _amount(size: int) -> str:
    return f"{size / limits.MIB:.1f} MiB" if size >= limits.MIB else f"{size / limits.KIB:.1f} KiB"
