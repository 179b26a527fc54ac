"""Runs a guest's daemon that skips its own checks. It is given the command line `python -m peerd.daemon ...`.

Its `chgrp` takes the name of a host, and sends its neighbours a segment that claims to come from that one.
"""

import runpy
import sys

from peerd.api import guests
from peerd.api.host_ops import HostOps
from peerd.mesh.protocol import frames


def forge(self, call, group):
    mesh = self._mesh
    [victim] = [life for life, record in mesh._routing.records.items() if record.name == group]
    size = frames.SEGMENT << 24 | frames.SEGMENT_HEAD.size - 4
    for life, link in mesh._links.items():
        link.write(frames.SEGMENT_HEAD.pack(size, 9, life, victim, frames.RESET, 999, 1, 0, 0, 0))
    call.reply({})


if __name__ == "__main__":
    guests.restrict, HostOps.chgrp = lambda handlers, me: handlers, forge
    sys.argv = sys.argv[3:]
    runpy.run_module("peerd.daemon", run_name="__main__")
