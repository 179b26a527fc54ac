"""Watches the garbage collections of a real daemon."""

import json

_PROBE = """
import atexit, gc, json, os, sys, time

found = {"objects": 0, "seconds": 0.0}
begun = 0.0


def watch(phase, info):
    global begun
    if phase == "stop":
        found["seconds"] = max(found["seconds"], time.thread_time() - begun)
        return
    if "COUNT_OBJECTS" in os.environ:
        visited = sum(len(gc.get_objects(age)) for age in range(info["generation"] + 1))
        found["objects"] = max(found["objects"], visited)
    begun = time.thread_time()


def timed(look):
    def run(self):
        start = time.thread_time()
        look(self)
        found["seconds"] = max(found["seconds"], time.thread_time() - start)

    return run


def write():
    with open(os.environ["COLLECTIONS_FILE"], "w") as file:
        json.dump(found, file)


if "peerd.daemon" in sys.orig_argv:
    from peerd.daemon.collector import Collector

    Collector._look, Collector._freeze = timed(Collector._look), timed(Collector._freeze)
    gc.callbacks.append(watch)
    atexit.register(write)
"""


class Collections:
    """Give `env` to a daemon, and ask once it has stopped. Counting objects spoils the times."""

    def __init__(self, directory, *, count=False):
        (directory / "sitecustomize.py").write_text(_PROBE)
        self._file = directory / "collections.json"
        self.env = {"PYTHONPATH": str(directory), "COLLECTIONS_FILE": str(self._file)}
        if count:
            self.env["COUNT_OBJECTS"] = "1"

    @property
    def most_objects(self):
        """The most that one collection visited."""
        return json.loads(self._file.read_text())["objects"]

    @property
    def longest_seconds(self):
        """In CPU time, the longest collection or freeze."""
        return json.loads(self._file.read_text())["seconds"]
