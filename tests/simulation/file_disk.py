"""The `Disk` port of files, in memory and on virtual time. It can fill, lose power and be damaged."""

import errno
import math


class _File:
    def __init__(self):
        self.data = bytearray()
        self.synced = b""


class FileDisk:
    """One host's folder of files, for all its lives."""

    def __init__(self):
        self.files = {}
        self.capacity = 1 << 40  # as `free_bytes` reports it
        self.fails_writes = False  # as when another program fills the disk between the look and the write
        self.bytes_per_second = math.inf
        self.written = self.fetched_bytes = 0
        self._named = {}  # the names as they were when the folder was last synced

    def mount(self, clock, random):
        """For one life. A job takes effect at some moment between its start and its end, or never."""
        self._clock, self._random = clock, random
        return self

    def listing(self):
        return {name: len(file.data) for name, file in self.files.items()}

    def run(self, job, done):
        clock, random = self._clock, self._random

        def perform():
            before = self.written
            try:
                outcome = job(self)
            except OSError as error:
                outcome = error
            seconds = random.uniform(0, 0.002) + (self.written - before) / self.bytes_per_second
            clock.call_later(seconds, lambda: done(outcome))

        clock.call_later(
            random.uniform(0.01, 0.1) if random.random() < 0.05 else random.uniform(0, 0.002), perform
        )

    # Faults

    def power_cut(self, random):
        """What was not synced is kept, cut short or zeroed in part. Names may be as at the last sync."""
        for name in sorted(self._named.keys() ^ self.files.keys()):
            if random.random() < 0.5 and self.files.pop(name, None) is None:
                self.files[name] = self._named[name]
        for file in self.files.values():
            if file.data != file.synced and random.random() < 0.8:
                place = random.randint(min(len(file.synced), len(file.data)), len(file.data))
                lost = len(file.data[place : place + 4096]) if random.random() < 0.5 else None
                file.data[place : lost and place + lost] = bytes(lost or 0)
            file.synced = bytes(file.data)
        self._named = dict(self.files)

    def damage(self, name, position):
        file = self.files[name]
        file.data[position] ^= 1
        file.synced = bytes(file.data)

    # The `Folder`

    def _file(self, name):
        if name not in self.files:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory")
        return self.files[name]

    def free_bytes(self):
        return max(self.capacity - sum(len(file.data) for file in self.files.values()), 0)

    def read(self, name, position, length):
        return bytes(memoryview(self._file(name).data)[position : position + length])

    def write(self, name, position, parts):
        file = self._file(name) if position else self.files.setdefault(name, _File())
        data = b"".join(parts)
        taken = data[: len(data) // 2] if self.fails_writes else data
        file.data.extend(bytes(max(position - len(file.data), 0)))
        file.data[position : position + len(taken)] = taken
        self.written += len(taken)
        if self.fails_writes:
            raise OSError(errno.ENOSPC, "No space left on device")

    def sync(self, name, length):
        file = self._file(name)
        del file.data[length:]
        file.synced = bytes(file.data)

    def rename(self, old, new):
        self.files[new] = self._file(old)
        del self.files[old]
        self.fetched_bytes += int(new.partition("-")[2]) if old.endswith(".partial") else 0
        self._named = dict(self.files)

    def remove(self, name):
        self.files.pop(name, None)
