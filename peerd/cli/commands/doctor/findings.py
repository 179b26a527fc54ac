"""What `doctor` reports, and the checks that are the same with or without a daemon."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterator
from typing import NamedTuple

from peerd.limits import MIB

# Under the first, the store cannot keep its reserve and write. Under the second, it soon may not.
DOCTOR_FULL_BYTES = 10 * MIB
DOCTOR_LOW_BYTES = 64 * MIB

CHECKS = ("socket", "settings", "store", "files", "interfaces", "multicast", "keys", "peers")
OK, NOTE, PROBLEM = "ok", "note", "problem"

NO_NETWORK = "this machine has no network address; connect a cable or Wi-Fi. `ip address` shows its state"


class Finding(NamedTuple):
    check: str
    status: str
    message: str


def room(directory: str, free: int) -> Iterator[Finding]:
    if free < DOCTOR_LOW_BYTES:
        yield Finding(
            "store",
            PROBLEM if free < DOCTOR_FULL_BYTES else NOTE,
            f"the disk of {directory} has only {free / MIB:.0f} MiB free; delete some files, or move the "
            "store with --state-dir",
        )


def secrecy(directory: str) -> Iterator[Finding]:
    file = os.path.join(directory, "identity.pem")
    try:
        folder, mode = os.stat(directory).st_mode, os.stat(file).st_mode
    except OSError:
        return
    # Each digit of a mode: a reader must be let into the directory too.
    if (mode >> 2) & folder & 0o011:
        yield Finding(
            "keys", PROBLEM, f"other users can read the mesh's key; run `chmod 600 {shlex.quote(file)}`"
        )
