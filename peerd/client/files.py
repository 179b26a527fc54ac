"""Files, for both clients. None is ever whole in memory, unless the caller's own bytes are."""

from __future__ import annotations

import contextlib
import io
import os
import stat
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, BinaryIO, Self, TypeVar

from peerd.client.connection.core import Call
from peerd.client.connection.runner import Runner
from peerd.client.results import payload, refusal
from peerd.client.signatures import Async, Both, either, op
from peerd.client.wire import Message, with_options
from peerd.data.files import TAG, key_of, reference_to, references, safe_name, size_of, split_name
from peerd.data.names import printable
from peerd.errors import BadRequest, Cancelled, NotFound, StorageError
from peerd.limits import MIB, NAME_CHARS

if TYPE_CHECKING:
    from pathlib import Path

    from peerd.client.asynchronous import Entering

T = TypeVar("T")
Reference = dict[str, Any]
PathLike = str | os.PathLike[str]
# Told the bytes so far, and how many there are in all, if that is known.
Progress = Callable[[int, int | None], object]

_CHUNK_BYTES = MIB
# How often a put starts again because the daemon has restarted.
_PUT_TRIES = 5


class FileOps:
    _runner: Runner

    @op
    def put_file(
        self,
        source: PathLike | bytes | BinaryIO,
        name: str | None = None,
        *,
        progress: Progress | None = None,
    ) -> Reference:
        """Stores a path's file, some bytes or the rest of a binary file, and returns the reference to it.

        Put that in a tuple, at any depth, and the file goes where the tuple goes.
        """
        return self._runner.run(_Files(self).put(source, name, progress))

    @either
    def open_file(
        self,
        file: Reference,
        *,
        wait: bool = False,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> Both[BinaryIO, Entering[AsyncFile]]:
        """Opens a reference for reading, once the file has been fetched from any host that has it.

        With `wait` it also waits for such a host to come into reach.
        """
        files = _Files(self)

        async def opening() -> Any:
            await files.get(file, wait, timeout, progress)
            opened = AsyncFile(files, file)
            return (
                opened if isinstance(self, Async) else io.BufferedReader(_RawFile(opened), _CHUNK_BYTES // 4)
            )

        if not isinstance(self, Async):
            return self._runner.run(opening())  # type: ignore[no-any-return]
        from peerd.client.asynchronous import Entering

        return Entering(opening())  # type: ignore[return-value]

    @op
    def save_file(
        self,
        file: Reference,
        path: PathLike,
        *,
        wait: bool = False,
        timeout: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Fetches as `open_file` does, and writes the file to `path`, whole or not at all, and synced."""
        files = _Files(self)

        async def saving() -> None:
            await files.get(file, wait, timeout, progress)
            await files.save(file, path, progress, lasting=True)

        return self._runner.run(saving())


def save_all(space: FileOps, value: Any, folder: PathLike) -> Any:
    """Writes a value's files into a folder, under safe names that are new there.

    Returns each reference with its path, or on the async client a coroutine. Equal references share a path.
    They are a job's scratch files, and are not synced.
    """
    return space._runner.run(_Files(space).save_all(value, folder))


def put_all(space: FileOps, folder: PathLike) -> Any:
    """Stores the files in and below a folder. Returns their references, as `save_all` returns its paths."""
    return space._runner.run(_Files(space).put_all(folder))


def name_for(path: object) -> str:
    """A path need not be text, but a reference's name must."""
    return printable(os.fsdecode(path))[-NAME_CHARS:] if isinstance(path, (str, bytes)) and path else "file"


class _Files:
    def __init__(self, space: FileOps) -> None:
        self.runner = space._runner
        self._is_async = isinstance(space, Async)

    async def _local(self, action: Callable[..., T], *arguments: Any) -> T:
        """Uses this program's own disk, which must not hold up an event loop."""
        if not self._is_async:
            return action(*arguments)
        import asyncio

        return await asyncio.to_thread(action, *arguments)

    async def _call(self, op: str, **fields: object) -> Message:
        return await self.runner.call(with_options({"op": op}, **fields), payload)

    async def put(
        self, source: PathLike | bytes | BinaryIO, name: str | None, progress: Progress | None
    ) -> Reference:
        if isinstance(source, (str, os.PathLike)):
            with await self._local(lambda: open(source, "rb")) as opened:
                return await self.put(opened, name, progress)
        file = io.BytesIO(source) if isinstance(source, (bytes, bytearray, memoryview)) else source
        if isinstance(file, io.TextIOBase) or not hasattr(file, "read"):
            raise BadRequest("put_file takes a path, bytes, or a file that was opened with 'rb'")
        if name is None:
            path = getattr(file, "name", None)
            name = name_for(os.path.basename(path) if isinstance(path, (str, bytes)) else None)
        if not (hasattr(file, "seekable") and file.seekable()):
            return await self._upload(file, {"name": name}, progress)
        import hashlib

        start, digest, size = file.tell(), hashlib.sha256(), 0
        while chunk := await self._local(file.read, _CHUNK_BYTES):
            await self._local(digest.update, chunk)
            size += len(chunk)
        known = {"name": name, "sha256": digest.hexdigest(), "size": size}
        for _ in range(_PUT_TRIES):
            with contextlib.suppress(NotFound):
                return dict((await self._call("file.put", **known))["file"])
            file.seek(start)
            with contextlib.suppress(NotFound):
                return await self._upload(file, known, progress)
        raise NotFound(f"the daemon lost the upload {_PUT_TRIES} times; see whether it keeps restarting")

    async def _upload(self, file: BinaryIO, known: Message, progress: Progress | None) -> Reference:
        upload, sent, size = None, 0, known.get("size")
        while (chunk := await self._local(file.read, _CHUNK_BYTES)) and sent + len(chunk) != size:
            upload = (await self._call("file.write", data=chunk, upload=upload, offset=sent, size=size))[
                "upload"
            ]
            sent += len(chunk)
            if progress is not None:
                progress(sent, size)
        if chunk is None:
            raise BlockingIOError("put_file needs a file whose reads wait for data")
        reply = await self._call("file.put", data=chunk, upload=upload, **known)
        if progress is not None:
            progress(reply["file"]["size"], reply["file"]["size"])
        return dict(reply["file"])

    async def put_all(self, folder: PathLike) -> list[Reference]:
        paths = await self._local(lambda: sorted(_regular_files(os.fspath(folder))))
        return [await self.put(path, name_for(os.path.relpath(path, folder)), None) for path in paths]

    async def get(
        self, file: Reference, wait: bool, timeout: float | None, progress: Progress | None
    ) -> None:
        fields = {"file": reference_to(key_of(file)), "wait": wait or None, "timeout": timeout}
        if progress is None:
            await self._call("file.get", **fields)
            return
        connection = self.runner.connection
        call: Call[Any] = Call(
            next(connection.ids), with_options({"op": "file.get"}, **fields, progress=True), dict
        )
        try:
            connection.start_stream(call)
            assert call.backlog is not None
            while call.reply is None:
                await self.runner.wait_for_event(call)
                while (event := call.backlog.pop()) is not None:
                    progress(event["received"], event["size"])
        finally:
            connection.cut(call, Cancelled("the call was interrupted"))
        if not call.reply["ok"]:
            raise refusal(call.reply)

    async def read(self, key: str, offset: int, length: int) -> bytes:
        reply = await self._call("file.read", file=reference_to(key), offset=offset, length=length)
        return bytes(reply["data"])

    async def copy(
        self, file: Reference, write: Callable[[bytes], object], progress: Progress | None
    ) -> None:
        """Checks the whole once more, on its way out."""
        import hashlib

        key, digest, done = key_of(file), hashlib.sha256(), 0
        while done < size_of(key):
            chunk = await self.read(key, done, _CHUNK_BYTES)
            await self._local(partial(_feed, chunk, digest.update, write))
            done += len(chunk)
            if progress is not None:
                progress(done, size_of(key))
        if digest.hexdigest() != file[TAG]:
            raise StorageError(
                "what the daemon read does not have the file's hash; put it again", damaged=True
            )

    async def save(
        self, file: Reference, path: PathLike, progress: Progress | None, *, lasting: bool
    ) -> None:
        target = os.path.realpath(path)
        if os.path.exists(path) and not os.path.isfile(path):
            # A device or a pipe cannot be replaced.
            with await self._local(lambda: open(path, "wb")) as output:
                await self.copy(file, output.write, progress)
            return
        draft = os.path.join(os.path.dirname(target), f".peerd-{os.urandom(6).hex()}")
        try:
            with open(draft, "xb") as output:
                with contextlib.suppress(FileNotFoundError):
                    os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode))
                await self.copy(file, output.write, progress)
                if lasting:
                    await self._local(output.flush)
                    await self._local(os.fsync, output.fileno())
            await self._local(os.replace, draft, target)
        except BaseException as error:
            with contextlib.suppress(OSError):
                os.unlink(draft)
            if isinstance(error, OSError) and error.filename == draft:
                error.filename = os.fspath(path)
            raise
        if lasting:
            from pathlib import Path

            from peerd.statefile import sync_directory

            # A folder may be written and yet not read.
            with contextlib.suppress(PermissionError):
                await self._local(sync_directory, Path(target).parent)

    async def save_all(self, value: Any, folder: PathLike) -> list[tuple[Reference, Path]]:
        from pathlib import Path

        found, paths = references(value), dict[tuple[str, str], Path]()
        for file in found:
            identity = key_of(file), safe_name(file)
            if identity not in paths:
                await self.get(file, False, None, None)
                paths[identity] = Path(unused_path(folder, file))
                await self.save(file, paths[identity], None, lasting=False)
        return [(file, paths[key_of(file), safe_name(file)]) for file in found]


def unused_path(folder: PathLike, file: Reference) -> str:
    """Where a file can go in a folder under its own name, with a number if that is taken."""
    # Where file names are ASCII, other text cannot be encoded as it is.
    stem, ending = split_name(os.fsdecode(safe_name(file).encode()))
    path, number = os.path.join(folder, stem + ending), 1
    while os.path.lexists(path):
        number += 1
        path = os.path.join(folder, f"{stem}-{number}{ending}")
    return path


def _feed(chunk: bytes, *takers: Callable[[bytes], object]) -> None:
    for take in takers:
        take(chunk)


def _regular_files(folder: str) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _regular_files(entry.path)
            elif entry.is_file():
                yield entry.path


class AsyncFile:
    """A file that is open for reading. `async for` yields its content in parts."""

    def __init__(self, files: _Files, file: Reference) -> None:
        self._files = files
        self._key = key_of(file)
        self._position = 0
        self.name = safe_name(file)
        self.size = size_of(self._key)

    async def read(self, size: int = -1, /) -> bytes:
        """So many bytes, or fewer at the file's end. By default all that are left."""
        position, parts = self._position, []
        end = self.size if size < 0 else min(position + size, self.size)
        while position < end:
            parts.append(await self._files.read(self._key, position, end - position))
            position += len(parts[-1])
        self._position = position
        return b"".join(parts)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if position < 0:
            raise OSError("cannot seek before the start of the file")
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if chunk := await self.read(_CHUNK_BYTES):
            return chunk
        raise StopAsyncIteration

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        """It holds nothing of the daemon's."""


class _RawFile(io.RawIOBase):
    def __init__(self, file: AsyncFile) -> None:
        self._file = file
        self.name = file.name

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any, /) -> int:
        data = self._file._files.runner.run(self._file.read(min(len(buffer), _CHUNK_BYTES)))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._file._files.runner.run(self._file.read())
