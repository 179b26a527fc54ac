"""The `peerd` command."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import os
import resource
import signal
import sys
from collections.abc import Callable
from functools import partial

from peerd.daemon.heap import keep_freed_memory
from peerd.daemon.settings import Settings, read_settings
from peerd.daemon.socket_file import SocketFile
from peerd.data.names import printable
from peerd.errors import BadRequest, PeerdError
from peerd.mesh.identity.keys import reset_identity
from peerd.store.sqlite.files import Files


class _SafeFormatter(logging.Formatter):
    """Names and tuples come from other people, and the log goes to a terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))

    def format(self, record: logging.LogRecord) -> str:
        return "\n".join(map(printable, super().format(record).split("\n")))


def _start_logging(level: str) -> None:
    handler = logging.StreamHandler()
    # The journal adds the time itself.
    time = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    handler.setFormatter(_SafeFormatter(f"{time}%(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("peerd").setLevel(level.upper())


def _allow_descriptors() -> None:
    """The usual soft limit of 1024 is near the default quota of clients."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 65536 if hard == resource.RLIM_INFINITY else min(hard, 65536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop
    return uvloop.new_event_loop


def _reset(settings: Settings) -> None:
    if not settings.state_dir.is_dir():
        raise BadRequest(
            f"{settings.state_dir} holds no identity; name the daemon's directory with --state-dir"
        )
    files = Files(settings.state_dir)
    files.lock()
    print(f"this host's new id is {reset_identity(settings.state_dir)}; start peerd again")


def _serve(settings: Settings, read_again: Callable[[], Settings]) -> None:
    with contextlib.closing(SocketFile(settings.socket, settings.socket_group)) as socket_file:
        # Modules and a large store are many objects, and next to none garbage. `Collector` takes over.
        gc.disable()
        # This takes seconds on a small board, and clients are told meanwhile that the daemon is starting.
        from peerd.daemon.daemon import Daemon

        with asyncio.Runner(loop_factory=_loop_factory()) as runner:
            runner.run(Daemon(settings, read_again, socket_file).run())


def main() -> int:
    read = partial(read_settings, sys.argv[1:], os.environ)
    # Until the daemon is ready to reload.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        settings = read()
        _start_logging(settings.log_level)
        if settings.reset_identity:
            _reset(settings)
            return 0
        _allow_descriptors()
        keep_freed_memory()
        _serve(settings, read)
    except PeerdError as error:
        print(f"peerd: {printable(error.message)}", file=sys.stderr)
        return 2 if isinstance(error, BadRequest) else 1
    except KeyboardInterrupt:
        return 130
    return 0
