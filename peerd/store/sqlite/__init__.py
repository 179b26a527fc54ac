"""The store in files: a journal in front of SQLite. Only `worker`'s thread uses SQLite."""
