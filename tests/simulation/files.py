"""Tuples with files on three simulated hosts, through lost links, crashes, power cuts, full disks and damage.

The checker looks at the disks, not at the daemons' own records:

- A host that has stored a tuple has its files, whole and synced, unless the tuple is shared.
- Once the faults end, each job has one result, at its submitter, and every host has the shared file.
- Once the tuples are gone, nothing is left.
- Few more bytes are sent than are delivered.
"""

import functools
from collections import Counter
from random import Random

import cbor2

from peerd.data.files import key_of, references
from peerd.files import bounds
from peerd.files.pieces import PIECE
from tests.simulation.network import Network
from tests.simulation.rendezvous_checker import require
from tests.simulation.world import World

FILES_EVERY_SEEDS = 10
FAULTS = ("reset", "cut", "crash", "power cut", "full disk", "failing writes", "full quota", "bad piece")
ANY = {"$any": True}
LINGER_SECONDS = 3.0
_JOBS = 5
_SIZES = (0, 1, 5000, PIECE, PIECE + 1, 3 * PIECE - 7)


def content_of(stored):
    """A file's bytes without the checks between its pieces."""
    return b"".join(stored[at : at + PIECE + 36][:-36] for at in range(0, len(stored), PIECE + 36))


class FileWorld(World):
    """Hosts that are all linked to each other, with calls that wait for their reply."""

    def __init__(self, seed=0, names="abc", linger=LINGER_SECONDS, **settings):
        super().__init__(seed, Network(seed))
        self.linger = linger
        self.contents = {}
        self.sent_bytes = 0
        self.tamper = lambda name, message: message
        for name in names:
            others = list(self.machines.values())
            device = self.add(name, **{"fsync": "always", **settings.get(name, {})}).device
            device.boot = functools.partial(self._boot, device.boot)
            for other in others:
                device.peer(other.device)
        for machine in self.machines.values():
            machine.start()
        self.network.settle()

    def _boot(self, boot, device):
        boot(device)
        self.library(device.name).set_linger(self.linger)
        send = device.mesh.send

        def watched(host, service, message, flow=None):
            if service == "file":
                self.sent_bytes += len(message[3]) if message[0] == "data" else 0
                message = self.tamper(device.name, message)
            send(host, service, message, flow)

        device.mesh.send = watched

    def library(self, name):
        return self.machines[name].node.files.library

    def devices(self, names):
        return [self.machines[name].device for name in names]

    def start(self, host, op, /, **fields):
        return self.connect(host).ask(op, **fields)

    def finish(self, record, seconds=120):
        require(self.run(seconds, lambda: record.reply is not None), "a request never ended", record.request)
        return record.reply

    def ask(self, host, op, /, **fields):
        return self.finish(self.start(host, op, **fields))

    def call(self, host, op, /, **fields):
        reply = self.ask(host, op, **fields)
        require(reply["ok"], "a request failed", reply)
        return reply

    def put(self, host, data):
        """`data` is bytes, or how many random ones."""
        data = self.random.randbytes(data) if type(data) is int else data
        reference = self.call(host, "file.put", name="f", data=data)["file"]
        self.contents[key_of(reference)] = data
        return reference

    def has(self, host, reference):
        file = self.machines[host].file_disk.files.get(key := key_of(reference))
        return file is not None and content_of(file.synced) == self.contents[key]

    def tuples(self, host):
        record = self.start(host, "scan")
        self.finish(record)
        return [event["tuple"] for _, event in record.events]

    def check_stored_tuples(self):
        for name, machine in self.machines.items():
            for body, state in machine.disk.contents()[0].values():
                if state is None or "shared" not in cbor2.loads(state):
                    for reference in references(cbor2.loads(body)):
                        is_known = key_of(reference) in self.contents
                        require(
                            not is_known or self.has(name, reference), "a tuple is without its file", name
                        )

    def check_nothing_is_left(self):
        self.run(bounds.FILE_UPLOAD_SECONDS + self.linger + 5)
        for name, machine in self.machines.items():
            if self.library(name).partials:
                # A day of polls would take long to simulate, so the host sleeps through it.
                self._sleep_for_a_day()
            left = {name: count for name, count in machine.node.files.stats().items() if count}
            require(not left and not machine.file_disk.files, "something is left over", name, left)
            require(not machine.node.budget.files.used, "memory is still charged", name)

    def _sleep_for_a_day(self):
        for machine in self.machines.values():
            machine.freeze()
        self.run(bounds.FILE_PARTIAL_SECONDS)
        for machine in self.machines.values():
            machine.thaw()
        self.run(10)


class _Run(FileWorld):
    """Host a submits jobs, b and c work on them, and a collects the results."""

    def __init__(self, seed):
        super().__init__(seed)
        self.counts = Counter()
        self.network.bandwidth = self.random.choice([300_000, 2_000_000])
        self.network.packet_bytes = 16_000
        self.is_working = True
        self.bad_pieces = 0
        self.tamper = self._spoil

    def _spoil(self, name, message):
        if message[0] == "data" and self.bad_pieces:
            self.bad_pieces -= 1
            return [*message[:3], bytes([message[3][0] ^ 1]) + message[3][1:], message[4]]
        return message

    def _ask(self, host, op, then, again, /, **fields):
        """`then` gets a success. After anything else, `again` runs."""

        def answered(reply):
            if client is not None:
                client.close()
            then(reply) if reply is not None and reply["ok"] else self.after(0.5, again)

        if (client := self.connect(host)) is None:
            answered(None)
        else:
            client.ask(op, answered, **fields)

    def _put(self, host, data, then, again):
        def stored(reply):
            self.contents[key_of(reply["file"])] = data
            then(reply["file"])

        self._ask(host, "file.put", stored, again, name="f", data=data)

    def submit(self, number, data, where):
        again = functools.partial(self.submit, number, data, where)

        def out(file):
            fields = ["job", number, {"in": [file, {"peerd.file": "0" * 64, "size": number}]}]
            self._ask("a", "out", bool, again, tuple=fields, key=str(number), reply=True, **where)

        self._put("a", data, out, again)

    def work(self, host):
        again = functools.partial(self.work, host)

        def leased(reply):
            number, file = reply["tuple"][1], reply["tuple"][2]["in"][0]
            if self.machines[host].device.running:
                require(self.has(host, file), "a lease is without its file", host)

            def ack(result):
                self._ask(
                    host,
                    "ack",
                    lambda _: again(),
                    again,
                    lease=reply["lease"],
                    out=[["done", number, result]],
                )

            self._put(host, self.contents[key_of(file)][::-1] + b"job %d" % number, ack, again)

        if self.is_working:
            self._ask(host, "in", leased, again, pattern=["job", ANY, ANY], group="/", lease=4, timeout=10)

    def fault(self):
        random, network = self.random, self.network
        fault, (machine, other) = random.choice(FAULTS), random.sample(list(self.machines.values()), 2)
        seconds, disk = random.uniform(0.2, 5), machine.file_disk
        self.counts[f"files: {fault}"] += 1
        if fault == "reset":
            network.reset(machine.device)
        elif fault == "cut":
            network.partition([machine.device])
            self.after(seconds, network.heal)
        elif fault in ("crash", "power cut"):
            machine.die(power_cut=fault == "power cut")
            self.after(seconds / 4, machine.start)
        elif fault == "bad piece":
            self.bad_pieces += 1
        else:
            target, name, value = {
                "full disk": (disk, "capacity", 0),
                "failing writes": (disk, "fails_writes", True),
                "full quota": (self.library(other.name), "quota", 1),
            }[fault]
            if (before := getattr(target, name)) != value:
                setattr(target, name, value)
                self.after(seconds, lambda: setattr(target, name, before))

    def play(self):
        random = self.random
        inputs = [random.randbytes(random.choice(_SIZES)) for _ in range(_JOBS - 1)]
        for number, data in enumerate([*inputs, inputs[0]]):
            where = random.choice([{}, {"host": "b"}, {"group": "/"}])
            self.after(random.uniform(0, 4), functools.partial(self.submit, number, data, where))
        shared = self.put("c", random.choice(_SIZES[2:]))
        self.call("c", "set", tuple=["latest", shared])
        for host in "bc":
            self.work(host)
        faults = random.choice([0, 4, 10])
        for _ in range(faults):
            self.after(random.uniform(0, 8), self.fault)
        for step in range(2000):
            self.run(0.1)
            self.check_stored_tuples()
            if step > 140 * bool(faults) and step % 10 == 0 and self._is_done(shared):
                break
        else:
            require(False, "the jobs never ended", {name: self.tuples(name) for name in self.machines})
        self.is_working, self.bad_pieces = False, 0
        self._collect()
        self.call("c", "unset", pattern=["latest", ANY])
        self.check_nothing_is_left()
        self._check_bytes(faults)
        return self.counts

    def _is_done(self, shared):
        done = [fields[1] for fields in self.tuples("a") if fields[0] == "done"]
        require(len(done) == len(set(done)), "a job has two results", done)
        return len(done) == _JOBS and all(self.has(name, shared) for name in self.machines)

    def _collect(self):
        for _ in range(_JOBS):
            taker = self.random.choice("abc")
            fields = self.call(taker, "in", pattern=["done", ANY, ANY], host="a")["tuple"]
            self.run(LINGER_SECONDS / 2)
            require(self.has(taker, fields[2]), "a take is without its file", taker)

    def _check_bytes(self, faults):
        """A fault may cost what was on its way, or not synced. Failing writes cost each try."""
        faults += 5 * self.counts["files: failing writes"]
        delivered = sum(machine.file_disk.fetched_bytes for machine in self.machines.values())
        self.counts.update({"file bytes sent": self.sent_bytes, "file bytes delivered": delivered})
        require(
            self.sent_bytes <= delivered + faults * 3 * PIECE, "too much was sent", self.sent_bytes, delivered
        )


def run_files(seed):
    try:
        return _Run(Random(seed).getrandbits(32)).play()
    except Exception as error:
        error.add_note(f"replay: python -c 'from tests.simulation.files import *; run_files({seed})'")
        raise
