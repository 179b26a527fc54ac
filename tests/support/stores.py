"""Runs a store by itself on virtual time: the real one, with its real thread and files, or the simulated."""

import queue
import random
import shutil

from peerd.store.sqlite.store import SqliteStore
from tests.simulation.clock import Timeline, VirtualClock
from tests.simulation.store import MemoryDisk, MemoryStore


class Blocking:
    """Fails on what the daemon's own would not bear."""

    inside = False

    def __enter__(self):
        assert not self.inside
        self.inside = True

    def __exit__(self, *_):
        self.inside = False


class Rig:
    def __init__(self, fsync):
        self.fsync = fsync
        self.timeline = Timeline()
        self.blocking = Blocking()
        self.store = None
        self._lives = 0

    def start(self):
        self._lives += 1
        self.clock = VirtualClock(self.timeline, offset=1000.0 * self._lives)
        self.store = self._open()
        return self.store

    def stop(self):
        if self.store is not None:
            self.store.close()
            self.clock.stop()
            self.store = None

    def restart(self):
        self.stop()
        return self.start()

    def commit(self):
        answers = []
        self.store.commit(answers.append)
        assert self.run(30, lambda: answers)
        return answers[0]

    def sync(self):
        answers = []
        self.store.sync(lambda: answers.append(True))
        assert self.run(30, lambda: answers)

    def put(self, rows):
        for id, (body, state) in rows.items():
            self.store.insert(id, body, state)
        assert self.commit()

    def rows(self):
        found = [row for some in self.store.rows() for row in zip(*some, strict=True)]
        ids = [id for id, _, _ in found]
        assert ids == sorted(set(ids))
        return {id: (body, state) for id, body, state in found}

    def time(self):
        return self.clock.now() + self.store.time_offset


class MemoryRig(Rig):
    def __init__(self, fsync="second", seed=1, bounds=None):
        super().__init__(fsync)
        self.bounds = bounds
        self.disk = MemoryDisk(self.timeline)
        self.random = random.Random(seed)

    def _open(self):
        return MemoryStore(self.disk, self.clock, self.random, self.fsync, self.bounds)

    def run(self, seconds, until=None):
        return self.timeline.run(seconds, until)

    def crash(self):
        self.disk.crash()
        self.clock.stop()
        self.store = None


class SqliteRig(Rig):
    def __init__(self, directory, fsync="second"):
        super().__init__(fsync)
        self.directory = directory
        self.file = directory / "space.db"
        self.log = directory / "space.db-wal"
        self.journal = [directory / f"space.journal-{n}" for n in range(2)]

    def journal_bytes(self):
        return b"".join(path.read_bytes() for path in self.journal)

    def apply(self):
        """Takes what the journal holds to the database."""
        self.store.tidy()
        self.run(0)

    def _open(self):
        self.posted = queue.SimpleQueue()
        return SqliteStore(
            self.directory, self.clock, fsync=self.fsync, post=self.posted.put, blocking=self.blocking
        )

    def run(self, seconds, until=lambda: False):
        """Virtual time stands still while the store's thread works."""
        end = self.timeline.now + seconds
        while self.timeline.run(end - self.timeline.now, lambda: until() or self.store.backend.outstanding):
            if until():
                return True
            self.posted.get(timeout=60)()
        return False

    def crash(self):
        """Leaves the files as they were at this instant, as `kill -9` does."""
        self.run(0)
        copy = self.directory.with_name("crashed")
        shutil.copytree(self.directory, copy, ignore=shutil.ignore_patterns("*.reserve"))
        self.stop()
        shutil.rmtree(self.directory)
        copy.rename(self.directory)
