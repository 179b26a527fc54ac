"""Copies what can still be read from a damaged database into a new one.

Every page is read by itself, so a bad one costs only what it held. Checksums tell rows from noise, and a
deleted row cannot return, because the page it leaves is zeroed.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing

from peerd.limits import MIB
from peerd.store.batch import Batch, decode_name
from peerd.store.sqlite import schema
from peerd.store.sqlite.bookmark import Bookmark, decode_bookmark
from peerd.store.sqlite.database import build
from peerd.store.sqlite.files import Files
from peerd.store.sqlite.pages import Image

# Rows are copied in batches of about this size, so memory stays small.
SALVAGE_BATCH_BYTES = MIB


def salvage(files: Files) -> None:
    """Sets the damaged file aside only once its replacement is safe. No connection may be open."""
    with closing(Image(files.database)) as image:
        if _gap_was_synced(image):
            image.apply(image.stranded)
        build(files.partial, _batches(image), _bookmark(image, image.page(schema.BOOKMARK_PAGE)))
    files.install_partial()


def _bookmark(image: Image, page: bytes) -> Bookmark | None:
    return next((decode_bookmark(columns[2]) for _, columns in image.cells(page) if len(columns) == 3), None)


def _gap_was_synced(image: Image) -> bool:
    """Whether the commits past a gap in the log were promised to someone.

    A power cut may leave gaps among unsynced writes, and then only the commits before the first gap are
    whole. But a sync lies between any two bookmarks, and the log's header is synced before any of them.
    """
    before = _bookmark(image, image.page(schema.BOOKMARK_PAGE))
    later = 0
    for frame in image.stranded:
        if frame.number == schema.BOOKMARK_PAGE:
            bookmark = _bookmark(image, image.frame(frame))
            later += bookmark is not None and (before is None or bookmark > before)
    return later >= (1 if image.log_headless else 2)


def _cells(image: Image) -> Iterator[tuple[int, list[object]]]:
    for number in range(2, image.pages + 1):
        yield from image.cells(image.page(number))


def _batches(image: Image) -> Iterator[Batch]:
    batch = Batch()
    bodiless: dict[int, tuple[int, bytes | None]] = {}
    for id, columns in _cells(image):
        match columns:
            case [bytes(kind), bytes(key), sum, bytes(value)] if sum == schema.record_sum(kind, key, value):
                batch.set_record(decode_name(kind), decode_name(key), value)
            case [None, int(sum), state_sum, bytes() | None as state, body]:
                if state_sum != schema.state_sum(state):
                    continue
                if body is None:
                    bodiless[id] = (sum, state)
                elif isinstance(body, bytes) and sum == schema.body_sum(id, body):
                    batch.insert(id, body, state)
        if batch.size > SALVAGE_BATCH_BYTES:
            yield batch
            batch = Batch()
    yield batch
    if bodiless:
        yield from _long_rows(image, bodiless)


def _long_rows(image: Image, bodiless: dict[int, tuple[int, bytes | None]]) -> Iterator[Batch]:
    for id, columns in _cells(image):
        match columns:
            case [None, bytes(body)] if id in bodiless and bodiless[id][0] == schema.body_sum(id, body):
                batch = Batch()
                batch.insert(id, body, bodiless.pop(id)[1])
                yield batch
