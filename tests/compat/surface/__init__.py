"""The public surface of a version of peerd, as one line for each thing that a program may rely on.

A line is `THING` or `THING: FACT`. A later version must have every line of the release, and may have more.
Lines of the form `THING: requires X` work the other way: one may go, but no released thing may gain one.
"""

from pathlib import Path

from tests.compat.surface import served
from tests.support.daemons import Daemons

HERE = Path(__file__).parent
RECORDED = HERE / "0.1.0.txt"

_REQUIRES = ": requires "


def recorded():
    return {line for line in RECORDED.read_text().splitlines() if not line.startswith("#")}


def installed(version):
    """Python names, commands, flags and settings."""
    return set(version.python(HERE / "installed.py").splitlines())


def running(version):
    """Ops, replies, routes and metrics."""
    with Daemons() as daemons:
        return set(served.lines(version.start(daemons, "a")))


def javascript(version):
    with Daemons() as daemons:
        script = (HERE / "javascript.js").read_text()
        return set(version.node(script, version.start(daemons, "a").socket).splitlines())


# Each part, and the first words of its lines.
PARTS = {
    installed: ("python", "peerd", "peerctl", "config", "variable", "error"),
    running: ("op", "http", "metric"),
    javascript: ("js",),
}


def share(part, lines):
    """Those of the lines that belong to this part."""
    return {line for line in lines if line.split()[0].removesuffix(":") in PARTS[part]}


def breaks(released, now):
    """How `now` would break a program written for `released`."""
    gone = [f"gone: {line}" for line in released - now if _REQUIRES not in line]
    needed = [line for line in now - released if _REQUIRES in line and line.split(_REQUIRES)[0] in released]
    return sorted(gone) + sorted(f"new: {line}" for line in needed)
