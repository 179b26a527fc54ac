"""Callers of locks, for the simulator and the chaos run. They keep a deadline as docs/locks.md says."""

import math

from tests.simulation.lock_checker import STOP_SECONDS, Attempt
from tests.simulation.rendezvous_checker import require

ASK_SECONDS, HURRY_SECONDS = 0.5, 0.1
# What a caller may be refused with: its patience ran out, or the disks were full.
EXPECTED = ("timeout", "cancelled", "lease_expired", "storage")


class Caller:
    """One `lock` request on a connection of its own. It works for `seconds`, unless it loses the lock first.

    `rate` is that of its clock. It reads each answer about its deadline `late` seconds late.
    If it `dies`, it closes its connection in place of a `cancel`, and its work goes on for as long as it may.
    """

    def __init__(
        self, load, host, name, among, seconds=math.inf, timeout=None, late=0, dies=False, then=None
    ):
        self.world = load.world
        self.attempt = Attempt(host, name, self.world.now, timely=load.timely and not late)
        self._seconds, self._late, self._dies, self._then = seconds, late, dies, then
        self._rate = load.rates.get(host, 1)
        self._deadline = -math.inf
        self.done = False
        self.client = self.world.connect(host)
        if self.client is None:
            self._finish("not asked")
            return
        load.attempts.append(self.attempt)
        self.record = self.client.ask("lock", self._ended, name=name, among=among, timeout=timeout)
        receive = self.record.receive
        self.record.receive = lambda message, time: (receive(message, time), self._heard(message))

    @property
    def working(self):
        return self.attempt.began is not None and not self.done

    def _heard(self, message):
        if "event" in message:
            require(self.attempt.held is None, "a lock was granted twice to one request", self.record)
            self.attempt.held, self.attempt.fence, self._id = (
                self.world.now,
                message["fence"],
                message["lock"],
            )
            self.world.after(0, self._ask)

    def _ask(self):
        asked = self.world.now

        def read(reply):
            self.world.after(self._late, lambda: self._answered(asked, reply))

        if not self.done:
            self.client.ask("locks", read, lock=self._id)

    def _answered(self, asked, reply):
        now = self.world.now
        if self.done or not reply or not reply["locks"] or (self.working and now >= self._deadline):
            return
        self._deadline = max(self._deadline, asked + reply["locks"][0]["seconds"] / self._rate)
        if not self.working and self._deadline > now:
            self.attempt.began = now
            self._watch()
            if self._seconds < math.inf:
                self.world.after(self._seconds, self.stop)
        self.world.after(ASK_SECONDS if self._deadline - now > 1 else HURRY_SECONDS, self._ask)

    def _watch(self):
        if self.done:
            return
        if self.world.now < self._deadline:
            self.world.after(self._deadline - self.world.now + 1e-9, self._watch)
        else:
            self._stop_slowly("lost", self._deadline)

    def _stop_slowly(self, outcome, since):
        self.attempt.stopped = since + STOP_SECONDS / self._rate
        self._finish(outcome)

    def _ended(self, reply):
        require(reply is None or reply.get("error") in EXPECTED, "a lock was refused", self.record)
        self.attempt.told = self.world.now if reply is None else self.record.end
        told = min(self.attempt.told, self._deadline)
        if self.working:
            # It may read this late, and then goes by its deadline.
            self._stop_slowly("lost", self._deadline if self._late or reply is None else told)
        elif not self.done:
            self._finish(reply["error"] if reply else "cut off")

    def stop(self):
        if self.done:
            return
        if self._dies and self.working:
            self._stop_slowly("abandoned", self._deadline)
            return
        self.attempt.stopped = min(self.world.now, self._deadline) if self.working else self.world.now
        self.client.cancel(self.record)
        self._finish("released" if self.working else "cancelled", linger=0.1)

    def _finish(self, outcome, linger=0):
        self.done, self.attempt.outcome = True, outcome
        if self.client is not None:
            self.world.after(linger, self.client.close)
        if self._then is not None:
            self._then()


class LockLoad:
    """Contenders that ask again and again, until `calm`."""

    def __init__(self, world, among, timely=True):
        self.world = world
        self.among = among
        self.rates = {}
        self.attempts = []
        self.callers = []
        self.calm = False
        self.timely = timely  # false if the callers themselves may be held up
        self.careless = 0.15  # the share of callers that read late, and again of those that die

    def call(self, host, name, **options):
        among = self.world.random.sample(self.among, len(self.among))
        self.callers = [caller for caller in self.callers if not caller.done]
        self.callers.append(Caller(self, host, name, among, **options))
        return self.callers[-1]

    def contend(self, host, name, works=(0.001, 0.05, 0.7, 3, 12), pause=0.5):
        random = self.world.random
        if self.calm:
            return
        caller = self.call(
            host,
            name,
            seconds=random.choice(works),
            timeout=random.choice([None, None, None, 0, 0.01, 2]),
            late=random.choice([0.3, 2.5]) if random.random() < self.careless else 0,
            dies=random.random() < self.careless,
            then=lambda: self.world.after(
                random.uniform(0, pause), lambda: self.contend(host, name, works, pause)
            ),
        )
        if random.random() < 0.1:
            self.world.after(random.choice([0.001, 0.01, 1]), caller.stop)

    def disturb(self, host):
        """This host's daemon was frozen, so what it says to its present callers may come late."""
        for attempt in self.attempts:
            if attempt.host == host and attempt.told is None:
                attempt.timely = False

    def drain(self, seconds):
        """Every caller that still waits gets the lock, and lets it go."""
        self.calm, end = True, self.world.now + seconds
        while waiting := [caller for caller in self.callers if not caller.done]:
            require(
                self.world.now < end, "no progress: a lock is not granted", *(it.attempt for it in waiting)
            )
            for caller in waiting:
                if caller.working:
                    caller.stop()
            self.world.run(0.25)
