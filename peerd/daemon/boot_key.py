"""Finds the key file from the boot partition, which the system unit passes on as a credential."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from pathlib import Path

from peerd import limits

# As systemd/peerd.service names them. The first that holds anything is used.
CREDENTIALS = (
    "boot-firmware-peerd-key.txt",
    "boot-firmware-peerd-key.txt.txt",
    "boot-peerd-key.txt",
    "boot-peerd-key.txt.txt",
)
# All that an emptied file has left, in any encoding: a byte-order mark and white space.
_BLANK = b"\xef\xbb\xbf\xfe\xff\0 \t\r\n"


def boot_key(variables: Mapping[str, str]) -> Path | None:
    if directory := variables.get("CREDENTIALS_DIRECTORY"):
        for path in (Path(directory, name) for name in CREDENTIALS):
            with contextlib.suppress(OSError), path.open("rb") as file:
                if file.read(limits.KEY_FILE_BYTES).strip(_BLANK):
                    return path
    return None
