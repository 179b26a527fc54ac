"""Files as a whole: the parts wired together, the ops, and the service on the streams. See docs/files.md."""

from __future__ import annotations

from itertools import islice
from random import Random
from typing import Any

from peerd.budget import Budget
from peerd.data.files import reference_to
from peerd.errors import Busy, NotFound
from peerd.files import bounds, messages
from peerd.files.fetcher import Fetcher
from peerd.files.library import Library, label
from peerd.files.offers import Offers
from peerd.files.port import Disk
from peerd.files.push import Pusher
from peerd.files.reads import Reads
from peerd.files.references import References
from peerd.files.replicas import Replicas
from peerd.files.source import Source
from peerd.files.uploads import Uploads
from peerd.ports import Call, Clock, HostId, Streams
from peerd.store.port import Store
from peerd.work import Work


class Files:
    """`budget.files` is charged for records. Bytes in transit count for links and clients, as others do."""

    def __init__(
        self, streams: Streams, store: Store, disk: Disk, clock: Clock, random: Random, budget: Budget
    ) -> None:
        work, memory = Work(clock), budget.files
        self.references = References(work, memory)
        library = self.library = Library(disk, store, self.references, clock, memory)
        fetcher = self._fetcher = Fetcher(streams, library, clock, work, memory, budget.links)
        self.pusher = Pusher(streams, library, clock, work, memory)
        self._source = Source(streams, library, budget.links, self.pusher.note_sent)
        self._offers = Offers(library, fetcher, clock, work, memory)
        self._replicas = Replicas(library, fetcher, clock)
        self._uploads = Uploads(library, clock, random, memory, budget.clients)
        reads = Reads(library, fetcher, clock, memory, budget.clients)
        self.write, self.put, self.get, self.read = (
            self._uploads.write,
            self._uploads.put,
            reads.get,
            reads.read,
        )
        self.references.on_shared = library.on_damaged = self._replicas.review
        library.on_stored = self._stored
        parts = (fetcher, self._source, self.pusher, self._offers)
        self.receive = messages.MESSAGES.receiver(*(part.handlers for part in parts))
        streams.register(messages.MESSAGES.service, self)

    def _stored(self, key: str) -> None:
        self._fetcher.stored(key)
        self._replicas.review(key)

    # Ops

    def list_files(self, call: Call) -> None:
        library, most = self.library, bounds.FILE_LISTED_FILES
        arriving = (
            (key, {"received": it.received}) for key, it in self._fetcher.fetches.items() if it.received
        )
        listed = [
            {"file": reference_to(key), "state": "arriving", **more} for key, more in islice(arriving, most)
        ]
        stored = [self._describe(key) for key in islice(library.checked, most - len(listed))]
        more = len(library.checked) - len(stored)
        call.reply({"files": listed + stored} | ({"more": more} if more else {}))

    def _describe(self, key: str) -> dict[str, Any]:
        seconds = self.library.seconds_left(key)
        state = "damaged" if key in self.library.damaged else "stored"
        return {"file": reference_to(key), "state": state, "seconds": seconds and round(seconds, 3)}

    def remove(self, call: Call, file: str) -> None:
        in_use = Busy(f"{label(file)} is in use: a tuple refers to it, or it is being sent or read")
        if file not in self.library.checked:
            raise NotFound(f"this host does not have {label(file)}")
        if file in self.references.holds:
            raise in_use
        call.on_stop = lambda reason: None
        self.library.remove_now(file, lambda has_gone: call.reply({}) if has_gone else call.fail(in_use))

    # The host

    def status(self) -> dict[str, int]:
        return {"files": len(self.library.checked), "file_bytes": self.library.used}

    def limits(self) -> dict[str, float]:
        return {"file_bytes": self.library.quota, "file_linger": self.library.linger}

    def stats(self) -> dict[str, int]:
        """All fall to zero once no tuple refers to a file, and the files' time is over."""
        library = self.library
        return {
            "files": len(library.checked),
            "bytes": library.used,
            "damaged": len(library.damaged),
            "partial": len(library.partials),
            "held": len(self.references.holds),
            "uploads": len(self._uploads),
            "fetches": len(self._fetcher.fetches),
            "sending": len(self._source),
            "offers": len(self.pusher) + len(self._offers),
            "missing": len(self._replicas),
            "disk_jobs": len(library.jobs),
        }

    def counters(self) -> dict[str, int]:
        fetcher = self._fetcher
        return {
            "sent": self._source.sent_bytes,
            "received": fetcher.received_bytes,
            "bad_pieces": fetcher.bad_pieces,
        }

    def warnings(self) -> list[str]:
        found = self.pusher.warnings() + self._replicas.warnings()
        for key, fault in islice(self.library.damaged.items(), 1):
            others = len(self.library.damaged) - 1
            also = f", and so are {others} more" if others else ""
            found.append(
                f"files are damaged: {label(key)} {fault}{also}; put or get it again, and check the disk"
            )
        return found

    # The streams

    def up(self, host: HostId) -> None:
        self._fetcher.up(host)
        self._replicas.up()

    def down(self, host: HostId) -> None:
        self._source.down(host)
        self.pusher.down(host)
        self._fetcher.down(host)
        self._offers.down(host)

    def drained(self, host: HostId) -> None:
        self._source.drained(host)

    def changed(self, host: HostId) -> None:
        """Files know hosts only by their ids."""
