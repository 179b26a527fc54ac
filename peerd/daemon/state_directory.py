"""Makes the state directory, and finds what keeps the daemon from using it or any file in it."""

from __future__ import annotations

import os
from pathlib import Path

from peerd.api.http.access import TOKEN_FILE
from peerd.errors import StorageError
from peerd.statefile import Obstacle, lack_of_room, obstacle
from peerd.store.sqlite.files import Files

USED_KEY_FILE = "key-file.used"
FILES_FOLDER = "files"

# These are never written in place, so their own mode need only let them be read.
_REPLACED = ("identity.pem", "network.json", USED_KEY_FILE, TOKEN_FILE)


def make_state_directory(directory: Path) -> None:
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        found = None if os.path.isfile(directory) else obstacle(directory) or lack_of_room(directory.parent)
        why = found or f"{error.strerror}; check the path"
        raise StorageError(f"cannot make {directory}: {why}, or choose another --state-dir") from None


def faults(directory: Path) -> list[str]:
    """Each with its cause and what to do. A fault of the whole directory is named once."""
    found: list[Obstacle | None] = [obstacle(directory)]
    if found[0] is None:
        replaced = [directory / name for name in _REPLACED]
        found = [*Files(directory).obstacles(), *(obstacle(path, os.R_OK) for path in replaced)]
        found.append(obstacle(directory / FILES_FOLDER))
    return [f"the state cannot be saved: {each}" for each in found if each]
