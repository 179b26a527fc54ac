"""One host without its I/O: the space, rendezvous, channels and the mesh, behind its clients' sessions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from random import Random

from peerd.api import guests
from peerd.api.buffers import Buffers
from peerd.api.doubt_log import DoubtLog
from peerd.api.framing import Framing
from peerd.api.host_ops import HostOps, Platform
from peerd.api.ops import OPS
from peerd.api.output import Batch, Connection
from peerd.api.requests import Requests
from peerd.api.session import Session
from peerd.budget import Budget
from peerd.channels.service import Channels
from peerd.errors import Full
from peerd.files.port import Disk
from peerd.files.service import Files
from peerd.limits import Quotas
from peerd.locks.service import Locks
from peerd.mesh.members.service import Members
from peerd.mesh.protocol.mesh import Mesh
from peerd.ports import Clock
from peerd.space.service import Space
from peerd.space.shared.service import SharedTuples
from peerd.store.port import Store
from peerd.sync.service import Rendezvous


class Node:
    """No reply leaves before the store has committed the changes of its batch of input: one commit for each.

    A batch that changed nothing does not wait, so a read can show another client's uncommitted tuple. Only
    `rd` under `--fsync always` waits for that.
    """

    def __init__(
        self,
        mesh: Mesh,
        store: Store,
        disk: Disk,
        clock: Clock,
        random: Random,
        quotas: Quotas,
        platform: Platform,
        configured_group: str | None = None,
    ) -> None:
        self.mesh = mesh
        self.store = store
        self.clock = clock
        self.quotas = quotas
        self.budget = Budget.of(quotas, clock)
        self.sessions: dict[Session, None] = {}
        self.requests = dict.fromkeys(OPS, 0)
        self.reader = Requests()
        self.doubts = DoubtLog(clock)
        self.open_calls = 0
        self.buffers = Buffers(self.budget, clock)
        self._marked: dict[Session, None] = {}
        self._will_settle = False
        self._changes = -1  # the store's count when the present batch of requests began
        self.files = Files(mesh, store, disk, clock, random, self.budget)
        self.space = Space(mesh, store, self.files.pusher, clock, random, quotas)
        self.jobs = self.space.jobs
        self._commits = self.space.accounting.commits
        self.shared = SharedTuples(mesh, self.space.local, self.space.accounting, clock, random, self)
        self.sync = Rendezvous(mesh, clock, random, quotas)
        self.channels = Channels(mesh, self.space, self.sync, clock, random, quotas)
        self.locks = Locks(mesh, store, self._commits, clock, quotas)
        self.host = HostOps(self, platform, configured_group)
        self.members = Members(
            mesh, store, platform.keyring, platform.carriers, platform.change_key, clock, self.budget.links
        )
        self._handlers: dict[str, Callable[..., None]] = {
            name: getattr(getattr(self, op.part), op.method)
            for name, op in OPS.items()
            if op.part != "session"
        }
        self._handlers["cancel"] = lambda call, request: call.client.cancel(call, request)
        self.handlers: dict[str, Callable[..., None]] = {}
        self.members.on_role = self._follow_role
        self._follow_role()
        mesh.serve_guests(guests.RULES)

    def _follow_role(self) -> None:
        mesh = self.mesh
        self.handlers.update(guests.restrict(self._handlers, mesh.me) if mesh.is_guest else self._handlers)

    def connect(self, framing: Framing, connection: Connection) -> Session:
        session = Session(self, framing, connection)
        self.sessions[session] = None
        return session

    def admit(self, size: int) -> Full | None:
        """Counts a request that stays open. Returns the error to end it with, if there are too many."""
        self.open_calls += 1
        waiters = self.budget.waiters
        admitted = waiters.used < waiters.reserve or waiters.admits(size)
        waiters.charge(size)
        if self.open_calls > self.quotas.waiters:
            return Full(
                f"{self.quotas.waiters} requests are waiting already; end some, or raise --max-waiters"
            )
        return None if admitted else waiters.full()

    def dismiss(self, size: int) -> None:
        self.open_calls -= 1
        self.budget.waiters.release(size)

    def begin(self) -> None:
        """The caller will call `settle`, so nothing need be scheduled for it."""
        self._changes = -1 if self._marked else self.store.changes
        self._will_settle = True

    def mark(self, session: Session) -> None:
        """The session has replies to send."""
        self._marked[session] = None
        if not self._will_settle:
            self._will_settle = True
            self.clock.call_soon(self.settle)

    def without_commit(self, action: Callable[[], object]) -> None:
        if self._marked or self._will_settle:
            action()
            return
        self.begin()
        action()
        self._changes = self.store.changes
        self.settle()

    def settle(self) -> None:
        self._will_settle = False
        marked, store, awaited = self._marked, self.store, self._commits.undos
        # Requests that changed nothing need not wait for what others are writing.
        waits, self._changes = self._changes != store.changes, -1
        if not (marked or awaited):
            return
        if len(marked) == 1:
            session, _ = marked.popitem()
            is_committed = not (awaited or (waits and store.dirty)) or self._commits.commit_now()
            if is_committed and session.write_lone():
                return
            waits = waits or session.output.sealed > 0
            release = partial(session.release, session.output.seal())
        else:
            waits = bool(marked) and (waits or any(session.output.sealed for session in marked))
            release = partial(_release, [(session, session.output.seal()) for session in marked])
            marked.clear()
        if awaited or (waits and store.dirty):
            self._commits.commit(release)
        else:
            release()


def _release(batches: list[tuple[Session, Batch]]) -> None:
    for session, batch in batches:
        session.release(batch)
