"""Which modules are the program's own, where their files are, and running its script as Python would."""

from __future__ import annotations

import atexit
import builtins
import gc
import os
import sys
from collections.abc import Callable, Iterable
from importlib.machinery import SourceFileLoader
from types import CodeType, ModuleType

from peerd import BadRequest
from peerd_offload.plans import SCRIPT, Plan

try:
    # hashlib would load OpenSSL, which costs the device megabytes.
    from _blake2 import blake2b
except ImportError:
    from hashlib import blake2b


class Program:
    """The Python modules in some folders, and those of some installed packages."""

    def __init__(self, folders: list[str], packages: Iterable[str]) -> None:
        self.folders = folders
        self.packages = list(packages)

    def own_file(self, name: str) -> str | None:
        if name.partition(".")[0] in ("peerd", "peerd_offload", *sys.builtin_module_names):
            return None
        packaged = any(f"{name}.".startswith(f"{package}.") for package in self.packages)
        return self.file(name) if packaged else _find(name, self.folders)

    def file(self, name: str) -> str | None:
        """Found without importing anything."""
        return _find(name, [*self.folders, *sys.path])

    def versions(self, plan: Plan, needed: list[str]) -> dict[str, str]:
        """Of each module as it is installed here or, if it is not, as it was profiled."""
        found = dict(plan.versions)
        for name in plan.device + plan.server:
            if name == SCRIPT:
                continue
            if name in sys.modules:
                raise BadRequest(f"peerd itself has loaded a module called {name}; rename the program's")
            if path := self.file(name):
                found[name] = version_of(path)
            elif name in needed:
                raise BadRequest(
                    f"the plan puts {name} on this host, but it is neither installed nor in "
                    f"{' or '.join(dict.fromkeys(self.folders))}"
                )
        return found


def _find(name: str, folders: Iterable[str]) -> str | None:
    for folder in folders:
        stem = os.path.join(folder, *name.split("."))
        for path in (os.path.join(stem, "__init__.py"), f"{stem}.py"):
            if os.path.isfile(path):
                return path
    return None


def version_of(path: str) -> str:
    """A digest that a checkout's line ends do not change."""
    return blake2b(read_source(path).replace(b"\r\n", b"\n"), digest_size=12).hexdigest()


def read_source(path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read()
    except OSError as error:
        raise BadRequest(f"cannot read {path}: {error.strerror}") from None


class Script:
    def __init__(self, argv: list[str]) -> None:
        self.argv = argv
        self.path = os.path.abspath(argv[0])
        self.source = read_source(argv[0])
        self.folder = os.path.dirname(os.path.realpath(self.path))
        for name, module in list(sys.modules.items()):
            # Python would give the script its own module, where here it would get the one already loaded.
            path = None if "." in name or name == SCRIPT else _find(name, [self.folder])
            if path and os.path.realpath(path) != os.path.realpath(getattr(module, "__file__", None) or path):
                raise BadRequest(f"{path} has the name of a module that peerd itself uses; rename it")

    def run(self, build: Callable[[bytes, str], CodeType] | None = None) -> int:
        """Returns the exit status, having printed any traceback."""
        module = sys.modules[SCRIPT] = ModuleType(SCRIPT)
        loader = SourceFileLoader(SCRIPT, self.path)
        vars(module).update(__file__=self.path, __builtins__=builtins, __loader__=loader, __cached__=None)
        sys.argv = list(self.argv)
        sys.path[: not sys.flags.safe_path] = [self.folder]
        # peerctl skips the last collection, which is what closes any file that the program left open.
        atexit.register(gc.unfreeze)
        try:
            exec((build or loader.source_to_code)(self.source, self.path), vars(module))
        except SystemExit as stop:
            if stop.code is None or isinstance(stop.code, int):
                return stop.code or 0
            print(stop.code, file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            _print_uncaught(error)
            return 1
        finally:
            _flush()
        return 0


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        if stream is not None and not getattr(stream, "closed", False):
            stream.flush()


def _print_uncaught(error: BaseException) -> None:
    import traceback

    from peerd_offload.running.tracebacks import without_plumbing

    error.__traceback__ = without_plumbing(error.__traceback__)
    if sys.excepthook is sys.__excepthook__:
        # Unlike the built-in hook, this shows the source of lines that ran on the other side.
        traceback.print_exception(error)
    else:
        sys.excepthook(type(error), error, error.__traceback__)
