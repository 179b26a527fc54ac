"""The folders in which jobs find their files and leave new ones."""

from __future__ import annotations

import contextlib
import os
import shutil
from itertools import count


class Folders:
    """One for each job that runs, inside one for the worker, which is made on first use."""

    def __init__(self) -> None:
        # /tmp is often held in memory, and a job's files may be larger than that.
        parent = os.environ.get("TMPDIR") or ("/var/tmp" if os.access("/var/tmp", os.W_OK) else "/tmp")
        self._root = os.path.join(os.path.abspath(parent), f"peerd-jobs-{os.urandom(8).hex()}")
        self._numbers = count(1)

    def make(self) -> str:
        """The name of a new folder."""
        os.makedirs(self._root, 0o700, exist_ok=True)
        # Its name is public by now, so another user could have made it anew after a clean-up of /var/tmp.
        if os.lstat(self._root).st_uid != os.getuid():
            raise PermissionError(0, "it belongs to another user", self._root)
        name = str(next(self._numbers))
        os.mkdir(self.path(name))
        return name

    def path(self, name: str, *inner: str) -> str:
        return os.path.join(self._root, name, *inner)

    def remove(self, name: str) -> None:
        path = self.path(name)
        shutil.rmtree(path, ignore_errors=True)
        if os.path.isdir(path):
            # A job may leave folders that are read-only, as unpacking an archive does.
            _make_writable(path)
            for parent, folders, _ in os.walk(path):
                for folder in folders:
                    _make_writable(os.path.join(parent, folder))
            shutil.rmtree(path, ignore_errors=True)

    def close(self) -> None:
        self.remove("")


def _make_writable(folder: str) -> None:
    if not os.path.islink(folder):
        with contextlib.suppress(OSError):
            os.chmod(folder, 0o700)
