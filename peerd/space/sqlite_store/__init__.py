"""The store on disk. `store` runs on the loop, `keeper` on a thread, and docs/storage.md is the manual."""

from peerd.space.sqlite_store.store import SqliteStore

__all__ = ["SqliteStore"]
