"""Clients that outlive their daemon.

reconnector   the thread that connects again, and moves the bytes
resumer       what becomes of each open request, by the table in `rules`
keys          the keys under which an `out` is repeated
holdings      what ends with a connection, and is set up again
reported      what each stream has told its reader
log           warnings, written from another thread
"""
