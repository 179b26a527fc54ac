"""Jobs with files, handed to the group of all hosts. Each result has a file too.

Whatever the faults, a leased job's file is on its worker's host, each job has one result, at its submitter,
and every file is whole.
"""

from collections import Counter

from peerd.data.files import key_of
from peerd.files.pieces import PIECE
from tests.simulation.rendezvous_checker import require
from tests.simulation.workload import ANY, Actor

# Up to three pieces, since a host's link may carry only 125 kB a second.
_SIZES = (0, 5000, 60_000, PIECE + 1, 2 * PIECE + 7)
_JOB, _RESULT = ["clip", ANY, ANY], ["cut", ANY, ANY]


def _result_of(content, serial):
    return content[::-1] + b"%d" % serial


def _has(listing, file):
    """`file.read` would not show this, since it fetches."""
    stored = [key_of(it["file"]) for it in listing["files"] if it["state"] == "stored"]
    return key_of(file) in stored or "more" in listing


class _FileActor(Actor):
    def __init__(self, files, host, pause):
        self.files = files
        super().__init__(files.load, host, pause)

    def then(self, op, succeeded, **fields):
        """After a failure it rests."""
        record = self.ask(op, lambda it: succeeded(it) if it and it["ok"] else self.rest(), **fields)
        self.world.space_history.records.remove(record)
        return record


class Submitter(_FileActor):
    def act(self):
        serial, content = next(self.load.serials), self.random.randbytes(self.random.choice(_SIZES))

        def hand_over(reply):
            out = self.then("out", self.rest, tuple=["clip", serial, reply["file"]], group="/", reply=True)
            self.files.jobs[serial] = out, content

        self.then("file.put", hand_over, name="clip", data=content)


class Worker(_FileActor):
    def act(self):
        self.then("in", self._leased, pattern=_JOB, group="/", lease=4, timeout=1.5)

    def _leased(self, reply):
        _, serial, file = reply["tuple"]
        content = self.files.jobs[serial][1]

        def listed(listing):
            require(_has(listing, file), "a lease is without its file", self.host, reply)
            self.then("file.read", read, file=file)

        def read(answer):
            require(answer["data"] == content, "a job's file has changed", self.host, reply)
            self.then("file.put", ack, name="cut", data=_result_of(content, serial))

        def ack(stored):
            self.then("ack", self.rest, lease=reply["lease"], out=[["cut", serial, stored["file"]]])

        self.then("file.list", listed)


class FileLoad:
    def __init__(self, load):
        self.load = load
        self.world = load.world
        self.jobs = {}  # by serial: the `out`, and the file's content

    def populate(self, pause):
        self.load.actors += [Submitter(self, host, pause) for host in self.world.names[:2]]
        self.load.actors += [Worker(self, host, pause / 10) for host in self.world.names]

    def _call(self, host, op, **fields):
        record = self.load.call(host, op, **fields)
        self.world.space_history.records.remove(record)
        return record

    def _is_at_rest(self):
        replies = [self._call(host, "status").reply for host in self.world.names]
        return not any(reply["outbox"] + reply["leases"] for reply in replies)

    def finish(self):
        """Call it once the faults are healed. Returns counts, or raises `Violation`."""
        self.load.calm_down()
        for _ in range(2):
            self.load.wait("jobs with files are still on their way", self._is_at_rest)
        places, counts = Counter(), Counter()
        for host in self.world.names:
            listing = self._call(host, "file.list").reply
            for pattern in (_JOB, _RESULT):
                for _, event in self._call(host, "scan", pattern=pattern).events:
                    self._check(host, listing, *event["tuple"])
                    places[event["tuple"][1]] += 1
                    counts["results with files"] += pattern is _RESULT
                self._call(host, "drop", pattern=pattern)
        for serial, (out, _) in self.jobs.items():
            require(places[serial] <= 1, "a job with a file was doubled", out)
            require(places[serial] or not (out.reply and out.reply["ok"]), "a job with a file was lost", out)
        return counts

    def _check(self, host, listing, tag, serial, file):
        out, content = self.jobs[serial]
        require((host == out.who[0]) == (tag == "cut"), "a tuple is on the wrong host", host, tag, serial)
        expected = _result_of(content, serial) if tag == "cut" else content
        require(_has(listing, file), "a tuple is without its file", host, serial)
        data = self._call(host, "file.read", file=file).reply["data"]
        require(data == expected, "a file has changed", host, tag, serial)
