"""Runs a daemon that has a bug. It is given the command line `python -m peerd.daemon ...` as its arguments.

A tuple that starts with "bug" raises an exception when it is half put: its row is buffered in the store, and
replies to its client and to waiting readers are queued. Its second field can put that off until a callback.
"""

import runpy
import sys
from functools import partial

from peerd.space.local.space import LocalSpace
from peerd.space.ops.out import OutOps

enter, here = LocalSpace.enter, OutOps.here


def enter_and_fail(self, entry, *rest, **named):
    is_bug = entry.fields[0] == "bug"
    result = enter(self, entry, *rest, **named)
    if is_bug:
        raise ZeroDivisionError("a planted bug")
    return result


def here_or_later(self, call, fields, *rest, **named):
    put = partial(here, self, call, fields, *rest, **named)
    match fields:
        case ["bug", "timer"]:
            self._clock.call_later(0.01, put)
        case ["bug", "commit"]:
            self._accounting.commits.after(lambda written: put())
        case ["bug", "sync"]:
            self._accounting.store.sync(put)
        case _:
            put()
            return
    call.on_stop = lambda reason: None


if __name__ == "__main__":
    LocalSpace.enter, OutOps.here = enter_and_fail, here_or_later
    sys.argv = sys.argv[3:]
    runpy.run_module("peerd.daemon", run_name="__main__")
