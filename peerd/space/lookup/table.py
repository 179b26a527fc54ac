"""A table of numbers by name, which is charged to the lookups' account and survives restarts."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Mapping

from peerd.data import cbor
from peerd.space.accounting import Accounting
from peerd.space.lookup.memory import TABLE_ITEM_BYTES
from peerd.store.port import Store
from peerd.work import SEND_STEPS, Steps, Work


class StoredTable:
    """Past `most` items, the one that was set longest ago goes. A zero is kept only in memory."""

    def __init__(self, accounting: Accounting, kind: str, name: str, most: int | None = None) -> None:
        self._store = accounting.store
        self._account = accounting.budget.lookups
        self._kind = kind
        self._name = name
        self._most = most
        self.items: OrderedDict[str, int] = OrderedDict()

    def get(self, key: str) -> int:
        return self.items.get(key, 0)

    def restore(self, key: str, value: int) -> None:
        if key not in self.items:
            self._account.charge(TABLE_ITEM_BYTES)
        self.items[key] = value

    def set(self, key: str, value: int) -> None:
        if value != self.get(key):
            self._write(key, value)
        self.restore(key, value)
        self.items.move_to_end(key)
        if self._most is not None and len(self.items) > self._most:
            self.discard(next(iter(self.items)))

    def discard(self, key: str) -> None:
        if key in self.items:
            self._account.release(TABLE_ITEM_BYTES)
            if self.items.pop(key):
                self._write(key, 0)

    def clear(self, work: Work) -> Steps:
        while self.items:
            self.discard(next(iter(self.items)))
            if work.spend(SEND_STEPS):
                yield None

    def _write(self, key: str, value: int) -> None:
        self._store.set_record(self._kind, f"{self._name} {key}", cbor.encode(value) if value else None)


def restore_tables(store: Store, kind: str, tables: Mapping[str, StoredTable]) -> None:
    """Fills the tables, given by name, and deletes the records of all others."""
    for record, value in list(store.records(kind)):
        name, key = record.split(" ")
        if name in tables:
            tables[name].restore(key, cbor.decode_trusted(value))
        else:
            store.set_record(kind, record, None)
