"""The real store's scheduling on virtual time, over a disk that can crash, lose power, fill and fail."""

from collections import deque
from functools import partial
from random import Random

import cbor2

from peerd.store import journal
from peerd.store.backend import Job, Outcome
from peerd.store.batch import Batch, join
from peerd.store.ids import first_id_after, generation_of
from peerd.store.journaled import Bounds, JournaledStore
from peerd.store.port import Rows

# A short run never fills a real journal. With these, files change over, and some batches bypass them.
SMALL_BOUNDS = (Bounds(1000, 2000, 4000), Bounds(4000, 8000, 32_000))


class MemoryDisk:
    """One host's disk, for all its lives.

    While `full` is true the journal takes nothing, and the database no row but those that the journal holds,
    for which there is the reserve. `failures` gives the chance that each "append", "sync" or "job" fails, or
    the "job's sync" after its changes were written.
    """

    def __init__(self, timeline):
        self.timeline = timeline
        self.born = timeline.now
        self.full = False
        self.failures = {}
        self.held = None  # while it stalls, the ends of its syncs and jobs
        self.generation = 0
        self.store = None
        self.written = 0  # batches, ever
        # The database.
        self._rows, self._records, self._position = {}, {}, journal.NOWHERE
        self._synced_database = None  # as it was before the jobs whose sync failed
        # The journal's files as they read now and as a power cut would leave them, and the writes between.
        self._cached, self._durable = [bytearray(), bytearray()], [bytearray(), bytearray()]
        self._unsynced = deque()

    def stall(self):
        self.held = []

    def resume(self):
        held, self.held = self.held, None
        for action in held:
            action()

    def crash(self):
        """As `kill -9`: what was committed stays, and the store does nothing more."""
        if self.store is not None:
            self.store._answers.due.clear()
        self.store = None

    def power_cut(self, random):
        """Keeps some first part of the unsynced writes. Each of the others is kept, torn or lost."""
        self.crash()
        whole = random.randint(0, len(self._unsynced))
        for index, (file, offset, data) in enumerate(self._unsynced):
            kept = len(data) if index < whole else random.choice([0, random.randrange(len(data)), len(data)])
            start, end = _torn(len(data), Random(kept)) if 0 < kept < len(data) else (0, kept)
            _overwrite(self._durable[file], offset + start, data[start:end])
        self._unsynced.clear()
        if self._synced_database is not None and random.random() < 0.5:
            self._rows, self._records, self._position = self._synced_database
        self._synced_database = None
        self._cached = [file.copy() for file in self._durable]

    def backup(self):
        """A copy of the state directory, as a snapshot of the file system would make it."""
        files = list(map(bytes, self._cached))
        return self.generation, dict(self._rows), dict(self._records), self._position, files

    def restore(self, backup):
        self.crash()
        self.generation, rows, records, self._position, files = backup
        self._rows, self._records = dict(rows), dict(records)
        self._cached, self._durable = list(map(bytearray, files)), list(map(bytearray, files))
        self._unsynced.clear()
        self._synced_database = None

    def replay(self):
        return journal.replay(map(bytes, self._cached), self._position).batch

    def contents(self):
        """What a restart would find now: `{id: (body, state)}` and `{(kind, key): value}`."""
        rows, records = dict(self._rows), dict(self._records)
        _apply(self.replay(), rows, records)
        return rows, records

    @property
    def synced(self):
        """Whether a power cut would take nothing."""
        files = map(bytes, self._durable)
        rows, records = dict(self._rows), dict(self._records)
        _apply(journal.replay(files, self._position).batch, rows, records)
        return (rows, records) == self.contents()

    def write(self, batch):
        """Hears of each batch that the journal takes, or that bypasses it."""
        self.written += 1

    def append(self, file, offset, data):
        if data:
            _overwrite(self._cached[file], offset, data)
            self._unsynced.append((file, offset, data))

    def unsynced(self, files):
        return [write for write in self._unsynced if write[0] in files]

    def end_sync(self, writes, succeeded):
        """After a failure the writes can still be read, but no later sync takes them to the disk."""
        ended = set(map(id, writes))
        for write in self._unsynced if succeeded else ():
            if id(write) in ended:
                _overwrite(self._durable[write[0]], *write[1:])
        self._unsynced = deque(write for write in self._unsynced if id(write) not in ended)

    def has_room_for(self, batch):
        return not self.full or not batch.inserts or batch.inserts.keys() <= self.contents()[0].keys()

    def apply(self, batches, position, synced):
        if synced:
            self._synced_database = None
        elif self._synced_database is None:
            self._synced_database = dict(self._rows), dict(self._records), self._position
        for batch in batches:
            _apply(batch, self._rows, self._records)
        self._position = position


def _torn(length, random):
    """What is on one side of a sector's edge. That is often in the head, where a tear is hardest to see."""
    edge = random.randrange(random.choice([journal.HEAD_BYTES, length]))
    return random.choice([(0, edge), (edge, length)])


def _overwrite(file, offset, data):
    if offset > len(file):
        file += bytes(offset - len(file))
    file[offset : offset + len(data)] = data


def _apply(batch, rows, records):
    for id in batch.deletes:
        rows.pop(id, None)
    rows.update(batch.inserts)
    for id, state in batch.updates.items():
        if id in rows:
            rows[id] = (rows[id][0], state)
    for name, value in batch.records.items():
        if value is None:
            records.pop(name, None)
        else:
            records[name] = value


class MemoryBackend:
    """The `Backend` port. Its threads are timers."""

    def __init__(self, disk, clock, random, store):
        self._disk = disk
        self._clock = clock
        self._random = random
        self._store = store

    def _fails(self, what):
        return what in self._disk.failures and self._random.random() < self._disk.failures[what]

    def _later(self, action):
        def end():
            if self._disk.held is not None:
                self._disk.held.append(end)
            elif self._disk.store is self._store:
                action()

        self._clock.call_later(self._store._latency(), end)

    def append(self, file, offset, entry):
        if self._disk.store is not self._store:
            return False
        if self._disk.full or self._fails("append"):
            # Any later byte might be the one that the file has there already.
            self._disk.append(file, offset, entry[: self._random.randrange(journal.HEAD_BYTES - 4)])
            return False
        self._disk.append(file, offset, entry)
        batch = Batch()
        if journal.decode(memoryview(entry)[journal.HEAD_BYTES :], batch) is None:
            self._disk.write(batch)
        return True

    def stamp(self):
        return b"the time"

    def sync(self, files, done):
        writes = self._disk.unsynced(files)

        def end():
            succeeded = not self._fails("sync")
            self._disk.end_sync(writes, succeeded)
            done(succeeded)

        self._later(end)

    def apply(self, job, done):
        # A crash in the middle finds the transaction whole, or not begun.
        if self._random.random() < 0.5:
            self._later(partial(done, self.do(job)))
        else:
            self._later(lambda: done(self.do(job)))

    def do(self, job):
        disk, bypassing = self._disk, Batch()
        if job.batches[-1].bypassed:
            bypassing.extend(job.batches[-1])
        batches = join(job.batches)
        for batch in batches:
            batch.encode(cbor2.dumps)
        if not all(map(disk.has_room_for, batches)) or self._fails("job"):
            return Outcome(stored=False, writable=False)
        synced = not self._fails("job's sync")
        disk.apply(batches, job.position, synced)
        if bypassing.size:
            disk.write(bypassing)
        for batch in batches:
            batch.in_doubt = True
            if synced:
                batch.clear()
        return Outcome(stored=synced, writable=synced and not disk.full)

    def close(self, job):
        stored = self._disk.store is self._store and self.do(job).stored
        if self._disk.store is self._store:
            self._disk.end_sync(self._disk.unsynced((0, 1)), True)
            self._disk.store = None
        return stored


class MemoryStore(JournaledStore):
    """The `Store` port. It sets no timer while it is idle."""

    def __init__(self, disk, clock, random, fsync="second", bounds=None):
        self._disk = disk
        self._random = random
        disk.store = self
        self.first_id = first_id_after(disk.generation, random)
        disk.generation = generation_of(self.first_id)
        self.time_offset = disk.timeline.now - disk.born - clock.now()
        backend = MemoryBackend(disk, clock, random, self)
        disk.end_sync(disk.unsynced((0, 1)), True)
        first = Job([disk.replay()], journal.Position(random.randbytes(journal.SALT_BYTES), 0), (0, 1))
        bounds = bounds or random.choice([Bounds(), Bounds(), *SMALL_BOUNDS])
        super().__init__(backend, clock, fsync == "always", first, backend.do(first), bounds)

    def rows(self):
        rows = [(id, *row) for id, row in sorted(self._disk.contents()[0].items())]
        return (Rows(*zip(*rows[at : at + 32], strict=True)) for at in range(0, len(rows), 32))

    def records(self, kind):
        records = self._disk.contents()[1]
        return iter(sorted((key, value) for (its_kind, key), value in records.items() if its_kind == kind))

    def warnings(self):
        return [] if self.writable else ["new tuples are refused, because the disk is full; make room"]

    def commit(self, done):
        if self._disk.store is self:
            super().commit(done)

    def _latency(self):
        """Mostly a good disk's, and now and then an SD card's."""
        slow = self._random.random() < 0.05
        return self._random.uniform(0.01, 0.1) if slow else self._random.uniform(0.0002, 0.005)
