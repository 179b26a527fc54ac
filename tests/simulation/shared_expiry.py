"""Shared tuples with a ttl, on hosts that restart with wrong dates beside one that keeps running."""

from collections import Counter
from random import Random

from tests.shared.stage import ANY, Stage
from tests.simulation.rendezvous_checker import require

EXPIRY_EVERY_SEEDS = 10
LONG_TTL, SHORT_TTL = 5000, 4
NAMES, STEPS = 8, 14
# A date that is almost a ttl ahead ends tuples some seconds after the start, and that is announced later yet.
SETTLE_SECONDS = 60


class ExpiryRun:
    """Only `d` sets, and it never restarts. A tuple is `["t", name, [serial, padding]]`."""

    def __init__(self, seed):
        self.stage, self.random = Stage("abcd", seed=seed), Random(seed)
        self.lasting = {}  # by name, what every host must show in the end
        self.optional = set()  # names that a host has unset without showing their latest value
        self.watches = []

    def watch(self, host):
        self.watches.append(self.stage.watch(host, "t", ANY, ANY))

    def set(self, name, serial, ttl):
        fields = ["t", name, [serial, "x" * self.random.choice([0, 0, 0, 10_000])]]
        self.stage.set("d", *fields, ttl=ttl)
        self.optional.discard(name)
        self.lasting.pop(name, None)
        if ttl == LONG_TTL:
            self.lasting[name] = fields

    def unset(self, host, name):
        shown = [fields for fields in self.stage.tuples(host) if fields[1] == name]
        removed = self.stage.unset(host, "t", name, ANY)
        if removed and shown == [self.lasting.get(name)]:
            del self.lasting[name]
        else:
            self.optional.add(name)

    def step(self, serial):
        stage, random = self.stage, self.random
        chance, name = random.random(), random.randrange(NAMES)
        if chance < 0.4:
            host = random.choice("abc")
            stage.restart(host, random.choice([0, LONG_TTL + 1000, LONG_TTL - 10, -50]))
            self.watch(host)
        elif chance < 0.6:
            side = random.sample("abcd", random.randint(1, 4))
            stage.network.arrange(lambda a, b: (a.name in side) == (b.name in side))
        elif chance < 0.75:
            self.unset(random.choice("abcd"), name)
        elif chance < 0.9:
            self.set(name, serial, random.choice([LONG_TTL, LONG_TTL, SHORT_TTL]))
        stage.run(random.choice([0.003, 0.02, 0.5, 5]))

    def play(self):
        stage = self.stage
        for name in range(NAMES):
            self.set(name, name, LONG_TTL)
        stage.meet("abcd")
        for host in "abcd":
            self.watch(host)
        for serial in range(NAMES, NAMES + STEPS):
            self.step(serial)
        stage.meet("abcd")
        stage.run(SETTLE_SECONDS)
        left = stage.tuples("d")
        require(all(stage.tuples(host) == left for host in "abc"), "the replicas do not converge")
        require(all(it == self.lasting.get(it[1]) for it in left), "a shared tuple came back")
        lost = [name for name, it in self.lasting.items() if it not in left and name not in self.optional]
        require(not lost, "a wrong date ended a ttl", lost)
        before = stage.sent()
        stage.run(5)
        require(stage.sent() == before, "the hosts never fall silent")
        return Counter(expiries_taken_back=sum(map(_returns, self.watches)))


def _returns(watch):
    """Counts the values that a watcher saw go and return. Only one that had expired may do so."""
    gone, count = {}, 0
    for event in [event for _, event in watch.events if "tuple" in event]:
        serial = event["tuple"][2][0]
        if event["event"] == "unset":
            gone[serial] = event["reason"]
        elif serial in gone:
            require(gone.pop(serial) == "expired", "a shared tuple came back", serial)
            count += 1
    return count


def run_expiry(seed):
    try:
        return ExpiryRun(seed).play()
    except Exception as error:
        error.add_note(f"seed {seed}; replay it with: python -m tests.simulation --first {seed} --seeds 1")
        raise
