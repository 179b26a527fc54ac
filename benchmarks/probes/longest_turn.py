"""Runs a daemon, and keeps in a file the CPU time of the longest turn of its loop.

The file holds three doubles: that turn, the longest without its garbage collections, and the loop's whole
CPU time. Its arguments are the file, and the daemon's command. It needs nothing else from this tree, so
it also runs under another version's Python.
"""

import contextlib
import gc
import mmap
import runpy
import selectors
import sys
import threading
import time
from pathlib import Path


def main():
    with Path(sys.argv[1]).open("r+b") as file:
        figures = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
    select, loop_thread = selectors.DefaultSelector.select, threading.get_ident()
    began, collecting, lent = None, 0.0, 0.0
    # A function that runs in slices has a thread of its own, for which the loop waits.
    counted = {}

    def counting(method):
        def count(self):
            nonlocal lent
            now, thread = time.thread_time(), threading.get_ident()
            lent += now - counted.pop(thread, 0.0)
            if not self.ended:
                counted[thread] = now
            method(self)

        return count

    with contextlib.suppress(ImportError):
        from peerd.data.slicing import _Sliced

        _Sliced._hand_back = counting(_Sliced._hand_back)

    def collection(phase, info):
        nonlocal collecting
        if threading.get_ident() == loop_thread or threading.get_ident() in counted:
            collecting += time.thread_time() * (-1 if phase == "start" else 1)

    def timed_select(self, timeout=None):
        nonlocal began, collecting, lent
        if threading.get_ident() != loop_thread:
            return select(self, timeout)
        if began is not None:
            turn = time.thread_time() - began + lent
            figures[0] = max(figures[0], turn)
            figures[1] = max(figures[1], turn - collecting)
            figures[2] += turn
        try:
            return select(self, timeout)
        finally:
            began, collecting, lent = time.thread_time(), 0.0, 0.0

    # Only asyncio's own loop shows where a turn ends.
    sys.modules["uvloop"] = None
    gc.callbacks.append(collection)
    selectors.DefaultSelector.select = timed_select
    sys.argv = sys.argv[sys.argv.index("peerd.daemon") :]
    runpy.run_module("peerd.daemon", run_name="__main__")


if __name__ == "__main__":
    main()
