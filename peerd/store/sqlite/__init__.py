"""The store in SQLite. `store` runs on the loop, and `worker` on a thread."""
