"""A store in memory, on virtual time, with a disk that can crash, lose power and fill."""

from collections import deque

import cbor2

from peerd.store.ids import first_id_after, generation_of
from peerd.store.sqlite.batch import Batch

COMMIT_SECONDS = 0.05
SYNC_SECONDS = 0.7
RETRY_SECONDS = 1.0
# How often a commit has to wait, as it does during a checkpoint.
DEFERRED_SHARE = 0.05


class MemoryDisk:
    """One host's disk, for all its lives. While `full` is true, no batch that adds a row fits."""

    def __init__(self, timeline):
        self.timeline = timeline
        self.born = timeline.now
        self.full = False
        self.generation = 0
        self.store = None
        self._rows = {}
        self._records = {}
        self._unsynced = deque()  # (when it was written, batch)
        self.written = 0  # batches, ever

    def crash(self):
        """As `kill -9`: what was committed stays, and the store does nothing more."""
        self.store = None

    def power_cut(self, random):
        """Keeps what was synced and some first part of the rest.

        Returns when the earliest lost batch was written, on the timeline, or None if none was lost.
        """
        self.store = None
        for _ in range(random.randint(0, len(self._unsynced))):
            _apply(self._unsynced.popleft()[1], self._rows, self._records)
        lost = self._unsynced[0][0] if self._unsynced else None
        self._unsynced.clear()
        return lost

    def backup(self):
        """A copy of the state directory, as a snapshot of the file system would make it."""
        return self.generation, *self.contents()

    def restore(self, backup):
        self.store = None
        self.generation, self._rows, self._records = backup[0], dict(backup[1]), dict(backup[2])
        self._unsynced.clear()

    def contents(self):
        """What a restart would find now: `{id: (body, state)}` and `{(kind, key): value}`."""
        rows, records = dict(self._rows), dict(self._records)
        for _, batch in self._unsynced:
            _apply(batch, rows, records)
        return rows, records

    @property
    def synced(self):
        return not self._unsynced

    def write(self, batch):
        self._unsynced.append((self.timeline.now, batch))
        self.written += 1

    def sync(self, written):
        """Makes the first `written` batches durable."""
        while self._unsynced and self.written - len(self._unsynced) < written:
            _apply(self._unsynced.popleft()[1], self._rows, self._records)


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


class MemoryStore:
    """The `Store` port. It sets no timer while it is idle."""

    def __init__(self, disk, clock, random, fsync="second"):
        self._disk = disk
        self._clock = clock
        self._random = random
        self.syncs_commits = fsync == "always"
        self.changes = 0
        self._batch = Batch()
        self._commits = deque()
        self._syncs = deque()
        self._waiting = {}  # the names of the steps that have a timer
        self._held = False
        self._syncing = self._sync_again = False
        disk.store = self
        disk.sync(disk.written)
        self.first_id = first_id_after(disk.generation, random)
        disk.generation = generation_of(self.first_id)
        self.time_offset = disk.timeline.now - disk.born - clock.now()
        self.writable = True
        if disk.full:
            self._stop_writing()

    def close(self):
        if self._disk.store is self:
            written = self._write()
            self._disk.sync(self._disk.written)
            self._disk.store = None
            self._answer(written, len(self._commits), len(self._syncs))

    def rows(self):
        return iter([(id, *row) for id, row in sorted(self._disk.contents()[0].items())])

    def records(self, kind):
        records = self._disk.contents()[1]
        return iter(sorted((key, value) for (its_kind, key), value in records.items() if its_kind == kind))

    def warnings(self):
        return [] if self.writable else ["new tuples are refused, because the disk is full; make room"]

    def insert(self, id, body, state):
        self.changes += 1
        self._batch.insert(id, body, state)
        self._after(COMMIT_SECONDS, self._flush)

    def insert_long(self, id, value, size, state):
        self.insert(id, cbor2.dumps(value), state)

    def update(self, id, state):
        self.changes += 1
        self._batch.update(id, state)
        self._after(COMMIT_SECONDS, self._flush)

    def delete(self, id):
        self.changes += 1
        self._batch.delete(id)
        self._after(COMMIT_SECONDS, self._flush)

    def set_record(self, kind, key, value):
        self.changes += 1
        self._batch.set_record(kind, key, value)
        self._after(COMMIT_SECONDS, self._flush)

    @property
    def buffered_bytes(self):
        return self._batch.size

    @property
    def dirty(self):
        return bool(self._batch.size or self._commits or (self.syncs_commits and not self._disk.synced))

    def commit(self, done):
        if self._disk.store is not self:
            return
        if not self.dirty:
            done(True)
        elif self.syncs_commits:
            self._commits.append(done)
            self._after(0, self._start_sync)
        elif self._commits or self._held or self._disk.full or self._random.random() < DEFERRED_SHARE:
            self._commits.append(done)
            if not self._held:
                self._held = True
                self._after(self._latency(), self._release)
        else:
            done(self._write())

    def sync(self, done):
        self._syncs.append(done)
        self._after(0, self._start_sync)

    def _latency(self):
        """Mostly a good disk's, and now and then an SD card's."""
        slow = self._random.random() < 0.05
        return self._random.uniform(0.01, 0.1) if slow else self._random.uniform(0.0002, 0.005)

    def _after(self, seconds, step):
        name = step.__name__
        if name in self._waiting:
            return

        def fire():
            del self._waiting[name]
            if self._disk.store is self:
                step()

        self._waiting[name] = self._clock.call_later(seconds, fire)

    def _write(self):
        if not self._batch.size:
            return True
        if self._disk.full:
            self._stop_writing()
            if self._batch.inserts:
                return False
        self._disk.write(self._batch)
        self._batch = Batch()
        self._after(SYNC_SECONDS, self._sync_on_time)
        return True

    def _stop_writing(self):
        self.writable = False
        self._after(RETRY_SECONDS, self._retry)

    def _retry(self):
        if self._disk.full:
            self._after(RETRY_SECONDS, self._retry)
        else:
            self.writable = True
        self._start_sync()

    def _flush(self):
        if not self._held:
            self._write()

    def _release(self):
        self._held = False
        self._answer(self._write(), len(self._commits), 0)

    def _sync_on_time(self):
        self._start_sync()

    def _start_sync(self):
        if self._syncing:
            self._sync_again = True
            return
        self._syncing, self._sync_again = True, False
        written = self._write()
        upto, commits, syncs = (
            self._disk.written,
            len(self._commits) if self.syncs_commits else 0,
            len(self._syncs),
        )

        def finish_sync():
            self._disk.sync(upto)
            self._answer(written, commits, syncs)
            self._syncing = False
            if self._sync_again:
                self._start_sync()

        self._after(self._latency(), finish_sync)

    def _answer(self, written, commits, syncs):
        owner = self._disk.store
        calls = [(self._commits, (written,))] * commits + [(self._syncs, ())] * (syncs if written else 0)
        for queue, arguments in calls:
            # A caller may crash the host.
            if self._disk.store is owner:
                queue.popleft()(*arguments)
