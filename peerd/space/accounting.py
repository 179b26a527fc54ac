"""Accounts for every tuple this host holds: its share of the quotas, and its row in the store.

A row's body is the tuple in CBOR. Its state is null for a plain tuple, and otherwise a CBOR map:
`order`, `expires`, `copy`, `deliveries`, `max_deliveries`, `job`, and `lease`, `holder`, `ack`,
`transfer`, `internal` or `shared`.
Times in it are the store's own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import repeat
from typing import Any

from peerd import limits
from peerd.budget import Budget
from peerd.data import cbor
from peerd.data.values import Value, read_tuple
from peerd.data.weights import INDEXED_ITEMS, LongWeight, Weight
from peerd.errors import Full, TooLarge
from peerd.files.bounds import FILE_REFERENCE_WEIGHT_BYTES
from peerd.files.references import References
from peerd.limits import Quotas
from peerd.ports import Clock
from peerd.space import job_bounds
from peerd.space.columns import tables_of
from peerd.space.entry import PLAIN, Entry, Fields, Traits
from peerd.space.job import Job
from peerd.store.commits import Commits, cannot_write
from peerd.store.port import Rows, Store

State = dict[str, Any]
Encoded = bytes

_ON_DISK, _IN_MEMORY = PLAIN["disk"], PLAIN["memory"]
_NO_STATE: State = {}
# Jobs that move between hosts leave one part in so many of each quota free for results.
_RESULTS_QUOTA_PARTS = 8
# Rows of more than this in all are not copied to be decoded together.
_JOINED_BYTES = limits.MIB


def replica_overhead(expires: bool) -> int:
    plain = limits.TUPLE_OVERHEAD_BYTES + limits.TUPLE_TRAITS_BYTES + limits.SHARED_VALUE_BYTES
    return plain + limits.TUPLE_TIMER_BYTES if expires else plain


def _job_overhead(job: Job, fields: Fields) -> int:
    size = job.memory + (0 if job.due is None else limits.TUPLE_TIMER_BYTES)
    for field in [0, *fields[:INDEXED_ITEMS]] if job.priority else ():
        places = min(len(field), INDEXED_ITEMS) if isinstance(field, (list, dict)) else 1
        size += places * job_bounds.JOB_RANK_BYTES
    return size


def _overhead(fields: Fields, traits: Traits, state: State) -> int:
    if "shared" in state:
        return replica_overhead(traits.expires is not None)
    return (
        limits.TUPLE_OVERHEAD_BYTES
        + limits.TUPLE_TRAITS_BYTES
        + (0 if traits.expires is None else limits.TUPLE_TIMER_BYTES)
        + (limits.TUPLE_TRANSFER_BYTES if "parcel" in state else 0)
        + (0 if traits.job is None else _job_overhead(traits.job, fields))
    )


def _length(weight: Weight) -> int:
    """About the length of a tuple in CBOR."""
    return weight.bytes + 4 * weight.values if type(weight) is LongWeight else weight // 4


def _decode_all(bodies: Sequence[bytes]) -> list[Fields]:
    if sum(map(len, bodies)) > _JOINED_BYTES:
        return list(map(cbor.decode_trusted, bodies))
    # As one list of open length, since a call costs more than a small tuple does.
    tuples: list[Fields] = cbor.decode_trusted(b"".join((b"\x9f", *bodies, b"\xff")))
    return tuples


class Accounting:
    def __init__(self, store: Store, clock: Clock, quotas: Quotas, references: References) -> None:
        self.store = store
        self._references = references
        self.commits = Commits(store, clock)
        self._quotas = quotas
        self.budget = Budget.of(quotas, clock)
        # Ids never repeat, even across restarts, so other hosts can use them to tell tuples apart.
        self.last_id = store.first_id
        self.tuples = 0
        self._account = self.budget.tuples
        self._unwritten = self.budget.unwritten
        store.on_backlog = self._charge_unwritten
        # Frees this many bytes that are only kept in case they are needed, or none. Returns whether it did.
        self.free_spare: Callable[[int], bool] = lambda size: False
        # Brings plain tuples into the space in bulk, given their entries and their columns.
        self.enter_table: Callable[[list[Entry], list[list[Value]]], None] = lambda entries, columns: None
        # The long tuples that `load` has read, until the daemon's collector takes them over.
        self.stored_long: list[Fields] = []
        # What `load` has set aside for the shared tuples, each with its state.
        self.stored_replicas: list[tuple[Entry, Encoded]] = []

    @property
    def bytes(self) -> int:
        return self._account.used

    @property
    def has_places(self) -> bool:
        return self.tuples < self._quotas.tuples

    def _charge_unwritten(self, size: int) -> None:
        self._unwritten.release(self._unwritten.used)
        self._unwritten.charge(size)

    def new_id(self) -> int:
        self.last_id += 1
        return self.last_id

    def check_room(self, weight: Weight, keep: str, tuples: int = 1) -> None:
        quotas, budget = self._quotas, self.budget
        if self.tuples + tuples > quotas.tuples and tuples > 0:
            raise Full(
                f"the space is at its limit of {quotas.tuples} tuples; take some, or raise --max-tuples"
            )
        more = weight + tuples * limits.TUPLE_OVERHEAD_BYTES
        if budget.shared + more > budget.growth_mark and budget.on_growth is not None:
            budget.on_growth(more)
        if (short := budget.shared + more - quotas.bytes) > 0 and more > 0 and not self.free_spare(short):
            raise self._account.full(more)
        if keep == "disk" and not self.store.writable:
            raise cannot_write()

    def check_room_for_job(self, weight: Weight, keep: str) -> None:
        """Hosts that were full of jobs could take no results, and would wait for each other."""
        self.check_room(weight, keep)
        quotas = self._quotas
        places = quotas.tuples - max(quotas.tuples // _RESULTS_QUOTA_PARTS, 1)
        size = quotas.bytes - quotas.bytes // _RESULTS_QUOTA_PARTS
        if self.tuples and (self.tuples >= places or self.budget.shared + weight > size):
            flag = "--max-tuples" if self.tuples >= places else "--max-bytes"
            raise Full(f"the room that is left is kept for results; let some jobs finish, or raise {flag}")

    def create(
        self,
        fields: Fields,
        weight: Weight,
        traits: Traits,
        order: int | None = None,
        extra: State = _NO_STATE,
        long: bool = False,
    ) -> Entry:
        """A new entry, whether or not there is room: a tuple that comes back is never refused.

        With `long`, it is one of many that would together take long to encode.
        """
        row = self.last_id = self.last_id + 1
        entry = Entry(row, row if order is None else order, fields, weight, traits)
        self.tuples += 1
        if extra or (traits is not _ON_DISK and traits is not _IN_MEMORY):
            entry.overhead = _overhead(fields, traits, extra)
        self._account.charge(weight + entry.overhead)
        if weight >= FILE_REFERENCE_WEIGHT_BYTES:
            self._references.add(row, fields, weight, "shared" in extra)
        if traits.keep == "disk":
            self.commits.newest_row = row
            plain = traits is _ON_DISK and order is None and not extra
            state = None if plain else self._state(entry, extra)
            if long or (type(weight) is LongWeight and weight > limits.STORE_LOOP_BATCH_BYTES):
                self.store.insert_long(row, fields, _length(weight), state)
            else:
                self.store.insert(row, cbor.encode(fields), state)
        return entry

    def save(self, entry: Entry, extra: State = _NO_STATE) -> None:
        if entry.traits.keep == "disk":
            self.store.update(entry.row, self._state(entry, extra))

    def set_job(self, entry: Entry, job: Job) -> None:
        """For a tuple in the space, whose priority stays as it is. The caller saves it."""
        entry.traits = entry.traits._replace(job=job)
        self._account.release(entry.overhead)
        entry.overhead = _overhead(entry.fields, entry.traits, _NO_STATE)
        self._account.charge(entry.overhead)

    def destroy(self, entry: Entry) -> None:
        self.tuples -= 1
        self._account.release(entry.weight + entry.overhead)
        if entry.row in self._references.rows:
            self._references.remove(entry.row)
        if entry.traits.keep == "disk":
            self.store.delete(entry.row)

    def is_provisional(self, entry: Entry) -> bool:
        """True if `rd` must wait for the tuple's commit, with `when_committed`."""
        return self.commits.must_await(entry.row) and entry.traits.keep == "disk"

    def when_committed(self, entry: Entry, then: Callable[[bool], object]) -> None:
        """Runs `then(False)` if the disk refused the tuple, so that its `out` may have been undone."""
        commits, failures = self.commits, self.commits.failures
        commits.after(lambda written: then(commits.failures == failures or bool(entry.fields)))

    def _state(self, entry: Entry, extra: State) -> Encoded | None:
        traits = entry.traits
        if traits is _ON_DISK and entry.order == entry.row and None not in extra.values():
            return cbor.encode(extra) if extra else None
        state = {
            "order": None if entry.order == entry.row else entry.order,
            "expires": None if traits.expires is None else self.to_stored(traits.expires),
            "copy": traits.copy or None,
            "deliveries": traits.deliveries or None,
            "max_deliveries": traits.max_deliveries,
            "job": traits.job and traits.job.shifted(self.store.time_offset),
            **extra,
        }
        state = {key: value for key, value in state.items() if value is not None}
        return cbor.encode(state) if state else None

    def load(self) -> Iterator[tuple[Entry, State]]:
        """Everything stored, even past the quotas, but for what goes to `enter_table`."""
        for rows in self.store.rows():
            tuples = _decode_all(rows.bodies)
            tables = tables_of(rows.ids, tuples) if rows.states.count(None) == len(tuples) else []
            for ids, alike, columns, weights in tables:
                self.tuples += len(ids)
                self._account.charge(sum(weights) + len(ids) * limits.TUPLE_OVERHEAD_BYTES)
                self.enter_table(list(map(Entry, ids, ids, alike, weights, repeat(_ON_DISK))), columns)
            if not tables:
                yield from self._load_each(rows, tuples)

    def _load_each(self, rows: Rows, tuples: list[Fields]) -> Iterator[tuple[Entry, State]]:
        for row, body, encoded, fields in zip(rows.ids, rows.bodies, rows.states, tuples, strict=True):
            weight: Weight
            try:
                fields, weight = read_tuple(fields, False)
            except TooLarge:
                # An internal tuple can grow on its way, and one row must not keep a host from starting.
                weight = len(body)
            if type(weight) is LongWeight:
                self.stored_long.append(fields)
            self.tuples += 1
            state = _NO_STATE if encoded is None else cbor.decode_trusted(encoded)
            if weight >= FILE_REFERENCE_WEIGHT_BYTES:
                self._references.add(row, fields, weight, "shared" in state)
            if encoded is None:
                self._account.charge(weight + limits.TUPLE_OVERHEAD_BYTES)
                yield Entry(row, row, fields, weight, _ON_DISK), _NO_STATE
                continue
            traits = Traits(
                expires=self.from_stored(state["expires"]) if "expires" in state else None,
                copy=state.get("copy", False),
                deliveries=state.get("deliveries", 0),
                max_deliveries=state.get("max_deliveries"),
                job=Job.from_list(state["job"]).shifted(-self.store.time_offset) if "job" in state else None,
            )
            entry = Entry(row, state.get("order", row), fields, weight, traits)
            entry.overhead = _overhead(fields, traits, state)
            self._account.charge(weight + entry.overhead)
            if "shared" in state:
                self.stored_replicas.append((entry, encoded))
            else:
                yield entry, state

    def to_stored(self, time: float) -> float:
        return time + self.store.time_offset

    def from_stored(self, time: float) -> float:
        return time - self.store.time_offset
