"""Checks the calls on one channel, as clients saw them, against the guarantees. It shares nothing with
peerd.channels, and needs only what the socket protocol shows.

Every value that is written is unlike any other. By the end a FIFO has been emptied.
"""

import itertools
import math
from collections import Counter, defaultdict

from tests.simulation.rendezvous_checker import require

# What a call may be refused with, when nothing is wrong with the call itself.
REFUSALS = ("timeout", "cancelled", "busy", "unreachable", "full", "storage")


def _succeeded(record):
    return record.reply is not None and record.reply["ok"]


def _end(record):
    return math.inf if record.unknown else record.end


class _Checker:
    def __init__(self, channel, history, outages, unread):
        self.capacity = channel.request.get("capacity")
        self.outages = outages
        ends = channel.reply["ends"]
        self.calls = [record for record in history.records if record.request.get("end") in ends]
        uses = [record for record in self.calls if record.request["op"] in ("channel.write", "channel.take")]
        self.sides = [[record for record in uses if record.request["end"] == end] for end in ends]
        self.writes = {r.request["value"]: r for r in uses if "value" in r.request}
        self.takes = [r for r in self.sides[1] if _succeeded(r)]
        # A take is at most once: if its daemon died before the reply was read, it may have had a value.
        self.blind = [record for record in self.sides[1] if record in unread]

    def undone(self, record, is_take):
        """True if an outage may have undone the call. Clients cannot see which host had the end."""
        return any(
            outage.undone_from < outage.time
            and outage.undone_from <= _end(record)
            and record.start <= outage.time
            and (not is_take or outage.host == record.who[0])
            and (is_take or not outage.only_takes)
            for outage in self.outages
        )

    def check_refusals(self):
        for record in self.calls:
            refused = record.reply is not None and not record.reply["ok"]
            require(not refused or record.reply["error"] in REFUSALS, "a channel refused a good call", record)

    def check_values(self):
        """Returns the take that each value ended with."""
        takes = defaultdict(list)
        for take in self.takes:
            write = self.writes.get(take.reply["value"])
            require(write and write.start <= take.end, "a channel invented a value", take)
            require(write.unknown or _succeeded(write), "a refused write happened", write, take)
            takes[take.reply["value"]].append(take)
        for some in takes.values():
            some.sort(key=lambda take: take.position)
            require(all(self.undone(take, True) for take in some[:-1]), "a value was doubled", *some)
        return {value: some[-1] for value, some in takes.items()}

    def check_fifo(self):
        taken = self.check_values()
        lost = [
            write
            for value, write in self.writes.items()
            if _succeeded(write) and value not in taken and not self.undone(write, False)
        ]
        require(len(lost) <= len(self.blind), "a value was lost", *lost)
        # A value that a power cut brought back may be seen again after later ones, so only first takes count.
        firsts = {}
        for take in sorted(self.takes, key=lambda take: take.position):
            firsts.setdefault(take.reply["value"], take)
        order = [self.writes[value] for value in firsts]
        for earlier, later in itertools.combinations(order, 2):
            # One client's writes happen in the order in which it sent them.
            pipelined = later.client is earlier.client and later.request["id"] < earlier.request["id"]
            is_before = _end(later) < earlier.start or (pipelined and not later.unknown)
            require(not is_before, "values changed order", earlier, later)
        if self.capacity is not None:
            self.check_capacity()

    def check_capacity(self):
        writes = [w for w in self.writes.values() if _succeeded(w) and not self.undone(w, False)]
        for write in writes:
            written = sum(other.end <= write.end for other in writes)
            taken = sum(t.end <= write.end for t in self.takes) + sum(
                t.start <= write.end for t in self.blind
            )
            require(written - taken <= self.capacity, "a channel held more than its capacity", write)

    def check_partners(self, side):
        """Each success at one end has a call of its own at the other, which was open at the same time."""
        free = sorted((r for r in self.sides[1 - side] if r.unknown or _succeeded(r)), key=_end)
        for record in sorted(filter(_succeeded, self.sides[side]), key=_end):
            partner = next((r for r in free if r.start <= record.end and record.start <= _end(r)), None)
            require(partner, "an op happened with nobody at the other end", record)
            free.remove(partner)

    def check_exclusion(self):
        """With no fault, nobody else uses an end between a connect and its client's next disconnect."""
        for connect in self.calls:
            if connect.request["op"] != "channel.connect" or not _succeeded(connect):
                continue
            same = [
                r for r in self.calls if r.request["end"] == connect.request["end"] and r.start >= connect.end
            ]
            own = [r for r in same if r.client is connect.client]
            until = min((r.start for r in own if r.request["op"] == "channel.disconnect"), default=math.inf)
            until = min(until, max((r.start for r in own), default=connect.end))
            for record in same:
                if record not in own and record.request["op"] != "channel.disconnect" and _succeeded(record):
                    require(record.end >= until, "two clients had one end", connect, record)


def check(channel, history, outages, unread, faultless=False):
    """`channel` is the call that made it; `unread` the calls whose reply may have been lost."""
    checker, kind = _Checker(channel, history, outages, unread), channel.request["type"]
    checker.check_refusals()
    if faultless:
        checker.check_exclusion()
    if kind == "fifo":
        checker.check_fifo()
    elif not kind.startswith("async"):
        checker.check_partners(1)
        if kind != "lossy":
            checker.check_partners(0)
        if kind in ("sync", "lossy"):
            checker.check_values()
    moves = sum(r.request["op"] == "channel.move" and _succeeded(r) for r in checker.calls)
    return Counter({"moved ends": moves, "fifo values" if kind == "fifo" else "meetings": len(checker.takes)})
