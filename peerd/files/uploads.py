"""`file.write` and `file.put`: a client's bytes on their way into the library."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator
from functools import partial
from random import Random

from peerd.budget import Account
from peerd.data.files import digest_of, reference_to, size_of
from peerd.errors import BadRequest, Full, NotFound, PeerdError
from peerd.files import bounds
from peerd.files.library import UPLOAD, Library, cannot_store, label
from peerd.files.pieces import Writer, footprint, require_room
from peerd.files.port import Folder
from peerd.ports import Action, Call, Client, Clock, Timer


class _Upload:
    def __init__(self, id: str, size: int | None) -> None:
        self.id = id
        self.writer = Writer(id + UPLOAD)
        self.size = size  # if it was declared
        self.accepted = 0
        self.reserved = 0
        self.written_at = 0.0
        self.client: Client | None = None
        self.failure: PeerdError | None = None


class Uploads:
    """The disk's work cannot be stopped, so these calls end when that does."""

    def __init__(
        self, library: Library, clock: Clock, random: Random, memory: Account, buffers: Account
    ) -> None:
        self._library = library
        self._clock = clock
        self._random = random
        self._memory = memory
        self._buffers = buffers
        self._open: dict[str, _Upload] = {}
        self._by_client: dict[Client, dict[_Upload, None]] = {}
        self._orphans: OrderedDict[_Upload, Timer] = OrderedDict()  # their client has gone
        library.spare = self._spare

    def __len__(self) -> int:
        return len(self._open)

    def write(
        self,
        call: Call,
        data: bytes,
        upload: str | None = None,
        offset: int | None = None,
        size: int | None = None,
    ) -> None:
        if upload is None and offset:
            raise BadRequest("a new upload starts at offset 0")
        found = self._find(upload, size)
        if offset is not None and offset != found.accepted:
            raise BadRequest(f"the upload is at offset {found.accepted}, not {offset}")
        reply = {"upload": found.id, "size": found.accepted + len(data)}
        self._own(found, call.client)
        self._append(found, data, call, reply)

    def put(
        self,
        call: Call,
        name: str,
        data: bytes | None = None,
        upload: str | None = None,
        sha256: str | None = None,
        size: int | None = None,
    ) -> None:
        if data is None and upload is None:
            if sha256 is None or size is None:
                raise BadRequest(
                    "file.put needs data, an upload, or the sha256 and size of a file that is here"
                )
            self._put_again(call, name, f"{sha256}-{size}")
            return
        found = self._find(upload, size)
        self._own(found, None)
        self._append(found, data or b"", call, None)
        del self._open[found.id]
        self._library.jobs.run(
            found.id, found.writer.finish, partial(self._synced, call, found, name, sha256)
        )

    def _put_again(self, call: Call, name: str, key: str) -> None:
        """The client may now delete its own copy, so this one is checked first."""
        missing = NotFound(f"this host has no sound copy of {label(key)}; send its bytes")
        if not self._library.has(key):
            raise missing
        call.on_stop = lambda reason: None
        self._library.verify(
            key, lambda: _named(call, key, name, None if self._library.has(key) else missing)
        )

    def _find(self, id: str | None, size: int | None) -> _Upload:
        if id is None:
            self._memory.check(bounds.FILE_TRANSFER_BYTES)
            self._memory.charge(bounds.FILE_TRANSFER_BYTES)
            id = f"{self._random.getrandbits(64):016x}"
            self._open[id] = _Upload(id, size)
        elif id not in self._open:
            raise NotFound("no such upload: it has ended or failed, or the daemon has restarted; start again")
        elif size is not None:
            self._open[id].size = size
        return self._open[id]

    def _append(self, upload: _Upload, data: bytes, call: Call, reply: dict[str, object] | None) -> None:
        """Any refusal ends the upload, since a later write would leave a hole."""
        upload.written_at, total = self._clock.now(), upload.accepted + len(data)
        more = max(footprint(max(total, upload.size or 0)) - upload.reserved, 0)
        try:
            if upload.size is not None and total > upload.size:
                raise BadRequest(f"more than the {upload.size} bytes of `size` were sent")
            if not self._buffers.admits(len(data)):
                raise Full("too much is waiting for the disk; wait for each reply before writing more")
            self._library.reserve(more, max(total, upload.size or 0))
        except PeerdError:
            self._end(upload)
            raise
        upload.accepted, upload.reserved = total, upload.reserved + more
        self._buffers.charge(len(data))
        writer, length = upload.writer, len(data)

        def written(outcome: OSError | None) -> None:
            self._buffers.release(length)
            if outcome is not None:
                upload.failure = upload.failure or cannot_store(outcome)
                if upload.id in self._open:
                    self._end(upload)
            if reply is not None:
                call.reply(reply) if upload.failure is None else call.fail(upload.failure)

        def job(folder: Folder) -> None:
            require_room(folder, more)
            writer.append(folder, data)

        call.on_stop = lambda reason: None
        self._library.jobs.run(upload.id, job, written)

    def _synced(
        self, call: Call, upload: _Upload, name: str, sha256: str | None, outcome: str | OSError
    ) -> None:
        def done(error: PeerdError | None) -> None:
            self._end(upload)
            _named(call, str(outcome), name, error)

        if upload.failure is not None:
            done(upload.failure)
        elif isinstance(outcome, OSError):
            done(cannot_store(outcome))
        elif sha256 not in (None, digest_of(outcome)) or upload.size not in (None, size_of(outcome)):
            sent = f"{size_of(outcome)} bytes with the SHA-256 {digest_of(outcome)} were sent"
            done(BadRequest(f"{sent}, which is not what was declared; the file may have changed meanwhile"))
        else:
            self._library.adopt(upload.writer.name, outcome, done)

    def _end(self, upload: _Upload) -> None:
        self._open.pop(upload.id, None)
        self._own(upload, None)
        self._library.used -= upload.reserved
        self._memory.release(bounds.FILE_TRANSFER_BYTES)
        self._library.remove_named(upload.id, upload.writer.name)

    # An upload belongs to the client that last wrote to it

    def _own(self, upload: _Upload, client: Client | None) -> None:
        if upload in self._orphans:
            self._orphans.pop(upload).cancel()
        if upload.client is not None:
            del self._by_client[upload.client][upload]
        upload.client = client
        if client is not None:
            if client not in self._by_client:
                self._by_client[client] = {}
                client.on_close(partial(self._client_closed, client))
            self._by_client[client][upload] = None

    def _client_closed(self, client: Client) -> None:
        for upload in self._by_client.pop(client):
            upload.client = None
            self._orphans[upload] = self._clock.call_later(
                bounds.FILE_UPLOAD_SECONDS, partial(self._end, upload)
            )

    def _spare(self) -> Iterator[tuple[int, Action]]:
        """A client may stay and give an upload up. One with no size may be a pipe, which can pause."""
        since = self._clock.now() - bounds.FILE_UPLOAD_SECONDS
        for upload in self._open.values():
            if upload in self._orphans or (upload.size is not None and upload.written_at < since):
                yield upload.reserved, partial(self._end, upload)


def _named(call: Call, key: str, name: str, error: PeerdError | None) -> None:
    if error is None:
        call.reply({"file": reference_to(key) | {"name": name}})
    else:
        call.fail(error)
