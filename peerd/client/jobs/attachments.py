"""A worker's use of files: writing out a job's own, and storing those that it made."""

from __future__ import annotations

import os
from collections.abc import Callable
from threading import Lock
from typing import TYPE_CHECKING, TypeVar

from peerd.client.jobs.job import Failed
from peerd.data.files import references
from peerd.data.values import Value
from peerd.errors import NoDaemon, NotFound, PeerdError

if TYPE_CHECKING:
    from pathlib import Path

    from peerd.client.blocking import Client

T = TypeVar("T")

# A restart of the daemon loses a file that was half stored, which is no reason to run the job again.
WORK_FILE_TRIES = 3


class Attachments:
    """It connects, and loads the client, only once a job has files."""

    def __init__(self, socket: str | None) -> None:
        self._socket = socket
        self._client: Client | None = None
        self._connecting = Lock()

    def use(self, what: str, action: Callable[[Client], T]) -> T:
        """`what` completes "cannot" in the job's failure."""
        tries = 1
        while True:
            try:
                return action(self._connect())
            except (PeerdError, OSError) as error:
                if tries == WORK_FILE_TRIES or not isinstance(error, (NoDaemon, NotFound)):
                    raise Failed(f"cannot {what}: {error}") from None
            tries += 1

    def _connect(self) -> Client:
        from peerd.client.blocking import Client
        from peerd.client.connection.core import dial
        from peerd.client.connection.threads import BlockingConnection

        with self._connecting:
            if self._client is None:
                # The worker's own connection tells of a lost daemon.
                self._client = Client(BlockingConnection(dial(self._socket, True, lambda _: None), True))
            return self._client

    def save(self, value: Value, folder: str | None) -> list[Path]:
        """Writes the files that the value refers to, and gives their paths in its order."""
        if not references(value):
            return []
        if folder is None:
            raise Failed("there is no folder for its files; set TMPDIR")
        from peerd.client.files import save_all

        return [path for _, path in self.use("write its files", lambda space: save_all(space, value, folder))]

    def put(self, folder: str) -> list[Value]:
        """Stores the files in the folder, and gives their references."""
        # One that cannot be read fails the job below.
        if not os.path.isdir(folder) or (os.access(folder, os.R_OK) and not os.listdir(folder)):
            return []
        from peerd.client.files import put_all

        return self.use("store its output", lambda space: list(put_all(space, folder)))

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
