"""Runs a daemon, and keeps in a file the CPU time of the longest turn of its loop.

The file holds three doubles: that turn, the longest without its garbage collections, and the loop's whole
CPU time. Its arguments are the file, and the daemon's command. It needs nothing else from this tree, so
it also runs under another version's Python.

If a file of that name with `.why` exists, stacks are sampled, and each long turn is described there.
"""

import asyncio
import contextlib
import gc
import mmap
import resource
import runpy
import selectors
import signal
import sys
import threading
import time
from collections import Counter
from pathlib import Path

LONG_TURN_SECONDS = 0.012
SHOWN_STACKS, SHOWN_FRAMES = 5, 7


class Samples:
    """Where a turn's time went. A signal is handled only after a long call into C, which so gets it all."""

    def __init__(self, path):
        self._path = path
        self.begin()
        signal.signal(signal.SIGPROF, self._sample)
        signal.setitimer(signal.ITIMER_PROF, 0.001, 0.001)
        close = asyncio.SelectorEventLoop.close

        def stop_and_close(loop):
            # A signal would be written to the loop's closed socket.
            signal.setitimer(signal.ITIMER_PROF, 0)
            close(loop)

        asyncio.SelectorEventLoop.close = stop_and_close

    def begin(self):
        self._stacks, self._at = Counter(), time.thread_time()
        self._faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt

    def _sample(self, _, frame):
        stack = []
        while frame is not None:
            if "/peerd/" in frame.f_code.co_filename:
                stack.append((frame.f_code, frame.f_lineno))
            frame = frame.f_back
        now = time.thread_time()
        self._stacks[tuple(stack)] += now - self._at
        self._at = now

    def describe(self, turn, collecting, lent):
        faults = resource.getrusage(resource.RUSAGE_SELF).ru_minflt - self._faults
        stacks = self._stacks.copy()
        entries = Counter()
        for stack, seconds in stacks.items():
            entries[" > ".join(code.co_qualname for code, _ in stack[::-1][2:5])] += seconds
        lines = [
            f"{turn * 1000:.1f} ms: {collecting * 1000:.0f} in collections, {lent * 1000:.0f} on the stacks "
            f"of sliced functions, {faults} page faults",
            *(f"  {seconds * 1000:3.0f} under {entry}" for entry, seconds in entries.most_common(3)),
        ]
        for stack, seconds in stacks.most_common(SHOWN_STACKS):
            places = (f"{Path(code.co_filename).stem}.{code.co_name}:{line}" for code, line in stack)
            lines.append(f"  {seconds * 1000:3.0f} in {' < '.join(list(places)[:SHOWN_FRAMES])}")
        with self._path.open("a") as file:
            print(*lines, "", sep="\n", file=file)


def main():
    with Path(sys.argv[1]).open("r+b") as file:
        figures = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
    why = Path(sys.argv[1] + ".why")
    samples = Samples(why) if why.exists() else None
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
            if samples and turn > LONG_TURN_SECONDS:
                samples.describe(turn, collecting, lent)
        try:
            return select(self, timeout)
        finally:
            if samples:
                samples.begin()
            began, collecting, lent = time.thread_time(), 0.0, 0.0

    # Only asyncio's own loop shows where a turn ends.
    sys.modules["uvloop"] = None
    gc.callbacks.append(collection)
    selectors.DefaultSelector.select = timed_select
    sys.argv = sys.argv[sys.argv.index("peerd.daemon") :]
    runpy.run_module("peerd.daemon", run_name="__main__")


if __name__ == "__main__":
    main()
