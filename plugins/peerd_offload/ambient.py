"""Notices a module that uses its host: files, network, environment, and the state of the whole process.

The profiler keeps such a module on the device. The server stops one that the profile did not catch.
This keeps results the same. It is no sandbox.
"""

from __future__ import annotations

import atexit
import logging
import os
import random
import signal
import sys
from collections.abc import Callable, Container
from types import FrameType
from typing import Any

from peerd_offload.program import Program

_FILES = "it uses files"
_EVENTS = {
    **dict.fromkeys(("open", "sqlite3.connect"), _FILES),
    **{
        f"os.{name}": _FILES
        for name in (
            *("chdir", "chmod", "chown", "link", "listdir", "mkdir", "remove"),
            *("rename", "rmdir", "scandir", "symlink", "truncate", "utime"),
        )
    },
    **dict.fromkeys(
        ("os.exec", "os.kill", "os.posix_spawn", "os.system", "subprocess.Popen"), "it runs other programs"
    ),
    **dict.fromkeys(
        ("socket.bind", "socket.connect", "socket.gethostname", "socket.sendto"), "it uses the network"
    ),
    "builtins.input": "it reads standard input",
}
# These raise no audit event, so they are wrapped.
_FUNCTIONS: list[tuple[Any, list[str], str]] = [
    (os, ["access", "getcwd", "lstat", "readlink", "stat"], _FILES),
    (os, ["uname"], "it asks about its host"),
    (type(os.environ), ["__getitem__", "__iter__", "__setitem__"], "it uses environment variables"),
    (random, [name for name in random.__all__ if name.islower()], "it uses the global random generator"),
    (logging.Logger, ["isEnabledFor", "setLevel"], "it uses logging"),
    (logging, ["basicConfig"], "it uses logging"),
    (signal, ["signal"], "it handles signals"),
    (atexit, ["register"], "it runs code at exit"),
]
# What these do on a module's behalf is the same on any host.
_HOUSEKEEPING = ("importlib", "linecache", "peerd_offload", "weakref", "zipimport")


class Watcher:
    """Calls `report(module, reason)` before each use. It stays for the life of the process."""

    def __init__(self, program: Program, own: Container[str], report: Callable[[str, str], None]) -> None:
        self._own = own
        self._report = report
        packages = [os.path.dirname(path) for name in program.packages if (path := program.file(name))]
        libraries = [path for path in sys.path if path.endswith("-packages")]
        folders = [os.path.dirname(os.__file__), *libraries, *packages]
        self._installed = tuple(os.path.join(folder, "") for folder in folders)

    def start(self) -> None:
        for owner, names, reason in _FUNCTIONS:
            for name in names:
                setattr(owner, name, self._wrap(getattr(owner, name), reason, isinstance(owner, type)))
        if sys.stdin is not None:
            sys.stdin = Watched(sys.stdin, lambda: self._blame("it reads standard input", sys._getframe(2)))
        sys.addaudithook(self._audit)

    def _audit(self, event: str, args: tuple[Any, ...]) -> None:
        reason = _EVENTS.get(event)
        if reason is None or (reason is _FILES and self._is_portable(args[0])):
            return
        self._blame(reason, sys._getframe().f_back)

    def _is_portable(self, path: Any) -> bool:
        """Data that is installed with the code is on both hosts."""
        if not isinstance(path, str | os.PathLike):
            return False
        name = os.path.normpath(os.fsdecode(path))
        return name == ":memory:" or f"{name}/".startswith(self._installed)

    def _wrap(self, function: Any, reason: str, is_method: bool) -> Any:
        def watched(*args: Any, **keywords: Any) -> Any:
            if not (reason is _FILES and args and self._is_portable(args[0])):
                self._blame(reason, sys._getframe().f_back, through_libraries=reason is _FILES)
            return function(*args, **keywords)

        watched.__name__ = function.__name__
        # Like the original, a wrapped function must not bind if a class keeps it.
        wrapper = watched if is_method else staticmethod(watched)
        for able in (os.supports_dir_fd, os.supports_fd, os.supports_follow_symlinks):
            if function in able:
                able.add(wrapper)
        return wrapper

    def _blame(self, reason: str, frame: FrameType | None, through_libraries: bool = True) -> None:
        while frame is not None:
            name = frame.f_globals.get("__name__") or ""
            if name in self._own:
                self._report(name, reason)
                return
            top = name.partition(".")[0]
            if top in _HOUSEKEEPING or not (through_libraries or top in sys.stdlib_module_names):
                return
            frame = frame.f_back


class Watched:
    """A stream that says when it is used."""

    def __init__(self, stream: Any, used: Callable[[], None]) -> None:
        self._stream = stream
        self._used = used

    def __getattr__(self, name: str) -> Any:
        self._used()
        return getattr(self._stream, name)

    def __iter__(self) -> Any:
        self._used()
        return iter(self._stream)

    def __next__(self) -> Any:
        self._used()
        return next(self._stream)

    def __enter__(self) -> Any:
        self._used()
        return self._stream.__enter__()

    def __exit__(self, *failure: object) -> Any:
        return self._stream.__exit__(*failure)
