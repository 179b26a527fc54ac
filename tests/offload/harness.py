"""Running `peerctl offload` against real daemons, for tests and benchmarks."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

from tests.support.daemons import ANY, PATIENCE_SECONDS, wait_for

PROGRAMS = Path(__file__).parent / "programs"
EXAMPLE = Path(__file__).parents[2] / "examples" / "offload"
OFFLOAD = (sys.executable, "-c", "import sys; from peerd.cli.main import main; sys.exit(main())", "offload")
# A process inherits its parent's peak memory, so a small parent starts the one that is measured.
_MEASURE = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as file:
    print(usage.ru_maxrss * 1024, usage.ru_utime + usage.ru_stime, file=file)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def _environment(daemon):
    return os.environ | {"PEERD_SOCKET": str(daemon.socket) if daemon else "/nonexistent", "PYTHONUTF8": "1"}


def execute(*words, daemon=None, **options):
    options = {"capture_output": True, "text": True, "input": "", "timeout": 4 * PATIENCE_SECONDS} | options
    return subprocess.run(list(map(str, words)), env=_environment(daemon), **options)


def offload(*words, **options):
    return execute(*OFFLOAD, *words, **options)


def succeed(*words, **options):
    done = offload(*words, **options)
    assert done.returncode == 0, done.stderr
    return done


@contextlib.contextmanager
def started(*words, daemon, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | options
    with subprocess.Popen(
        [*OFFLOAD, *map(str, words)], env=_environment(daemon), text=True, **pipes
    ) as child:
        try:
            yield child
        finally:
            child.terminate()


@contextlib.contextmanager
def serving(daemon, plan, folder, *flags):
    def adverts():
        return len(daemon.tuples(pattern=["peerd.offload.server", ANY, ANY, ANY]))

    before = adverts()
    with started("serve", plan, "--path", folder, *flags, daemon=daemon) as server:
        wait_for(lambda: server.poll() is not None or adverts() > before, what="the server to start")
        assert server.poll() is None, server.stderr.read()
        yield server
    if daemon.process.poll() is None:
        wait_for(lambda: adverts() <= before, what="the server to stop")


def write_plan(path, device, server, **more):
    path.write_text(json.dumps({"device": device, "server": server, **more}))
    return path


@dataclass
class Measured:
    output: str
    memory: int
    cpu: float


def measure(*words, **options):
    """A command's output, peak resident bytes and CPU seconds."""
    with tempfile.NamedTemporaryFile("r") as file:
        done = execute(sys.executable, "-S", "-c", _MEASURE, file.name, *words, **options)
        assert done.returncode == 0, done.stderr
        memory, cpu = file.read().split()
    return Measured(done.stdout, int(memory), float(cpu))


class Relay:
    """Passes a daemon's link through, on loopback, and counts its bytes."""

    def __init__(self, daemon):
        host, _, port = daemon.address.rpartition(":")
        self._target = (host, int(port))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._counts = []
        threading.Thread(target=self._accept, daemon=True).start()

    @property
    def bytes(self):
        return sum(self._counts)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(self._target)
                for source, sink in (ends, ends[::-1]):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._copy, args=(source, sink), daemon=True).start()

    def _copy(self, source, sink):
        with contextlib.suppress(OSError), source:
            while data := source.recv(1 << 16):
                self._counts.append(len(data))
                sink.sendall(data)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


@dataclass
class Comparison:
    plan: dict
    whole: Measured
    split: Measured
    stats: dict
    link_bytes: int


def compare(daemons, folder, script, arguments, profile_flags=(), plan_flags=()):
    """Profiles and plans a program, and runs it whole and split, each in a folder of that name."""
    for name in ("profiled", "whole", "split"):
        (folder / name).mkdir()
    profile, plan, stats = (folder / f"{name}.json" for name in ("profile", "plan", "stats"))
    succeed("profile", "-o", profile, *profile_flags, "--", script, *arguments, cwd=folder / "profiled")
    succeed("plan", profile, "-o", plan, *plan_flags)
    whole = measure(sys.executable, script, *arguments, cwd=folder / "whole")
    laptop = daemons.start("laptop")
    with contextlib.closing(Relay(laptop)) as relay, serving(laptop, plan, script.parent):
        pi = daemons.start("pi", peers=[relay.address])
        pi.sees("laptop")
        before = relay.bytes
        words = ("run", plan, "--stats", stats, "--", script, *arguments)
        split = measure(*OFFLOAD, *words, daemon=pi, cwd=folder / "split")
        link_bytes = relay.bytes - before
    return Comparison(json.loads(plan.read_text()), whole, split, json.loads(stats.read_text()), link_bytes)
