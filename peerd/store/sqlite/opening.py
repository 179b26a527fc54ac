"""Opens the database: makes it, refuses it or salvages it, as its state demands."""

from __future__ import annotations

import logging
from contextlib import closing, suppress
from typing import NamedTuple

from peerd.errors import StorageError
from peerd.store.batch import Batch
from peerd.store.ids import generation_of
from peerd.store.journal import NOWHERE, Position, replay
from peerd.store.sqlite import schema
from peerd.store.sqlite.bookmark import Bookmark, decode_bookmark
from peerd.store.sqlite.database import FAULTS, Database, build, is_damage
from peerd.store.sqlite.files import Files
from peerd.store.sqlite.pages import Image
from peerd.store.sqlite.salvage import salvage

log = logging.getLogger("peerd.store")


def open_database(files: Files) -> Database:
    files.finish_install()
    if not files.database.exists():
        build(files.partial, [], None)
        files.install_partial()
    try:
        _inspect(files)
        return Database(files.database)
    except FAULTS as fault:
        if not is_damage(fault):
            raise
        return replace_database(files, fault)


def replace_database(files: Files, damage: Exception) -> Database:
    log.error("%s is damaged (%r); keeping what can be read", files.database, str(damage))
    salvage(files)
    return Database(files.database)


def _inspect(files: Files) -> None:
    """Done before SQLite sees the file, because even a connection that only reads may change it."""
    with closing(Image(files.database)) as image:
        header = image.header()
        log_damaged = image.log_headless or bool(image.stranded)
    if header is not None and header.application != schema.APPLICATION_ID:
        raise StorageError(
            f"{files.database} is another program's database, and was left as it is; "
            "move it away, or choose another --state-dir"
        )
    known = header or files.read_bookmark()
    if known is not None and known.format > schema.current_format():
        raise StorageError(
            f"{files.database} was written by a newer peerd (format {known.format}; this one reads up to "
            f"{schema.current_format()}), and was left as it is; upgrade peerd, or choose another --state-dir"
        )
    if header is None or header.format == 0:
        raise schema.Damage("its header is unreadable")
    if log_damaged:
        raise schema.Damage("its log has a gap")


class LastStart(NamedTuple):
    generation: int  # the highest that may have been used
    bookmark: Bookmark | None  # the latest
    position: Position  # how far the database has applied the journal
    replayed: Batch  # the rest of the journal


def last_start(files: Files, database: Database) -> LastStart:
    found = [bookmark for bookmark in (database.read_bookmark(), files.read_bookmark()) if bookmark]
    # The database's own word comes first, since it may be older or newer than the files beside it.
    position = found[0].position if found else NOWHERE
    if position == NOWHERE and found and found[0].format > 1:
        position = found[-1].position
    contents = files.open_journal()
    batch, stamp, has_gap = replay(contents, position)
    if has_gap:
        log.error("the journal of %s has a gap; keeping what can be read", files.database)
        files.set_journal_aside(contents)
    if batch.size:
        # The database may have no room for it, and it is about to be shown.
        with suppress(OSError):
            files.sync_journal((0, 1))
    found += filter(None, [decode_bookmark(stamp)])
    last = max(found, key=lambda bookmark: (bookmark.generation, bookmark.time), default=None)
    # With every copy lost, the rows still give the order, and the rest is as after a roll-back.
    generation = max(last.generation if last else 0, generation_of(database.last_id()))
    return LastStart(generation, last, position, batch)
