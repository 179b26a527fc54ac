"""Checks a history of space calls, as clients saw it, against the guarantees. It shares nothing with
peerd.space, and needs only what the socket protocol shows.

Every tuple is `[tag, serial, ...]` with a serial of its own. A worker's `ack` stores
`["result", its own serial, the job's serial]`, so that a result is the proof that its job was consumed.
"""

from collections import Counter, defaultdict
from typing import NamedTuple

from tests.simulation.rendezvous_checker import require

# Without `--fsync always`, a power cut may undo this much.
POWER_CUT_SECONDS = 1.0


class Outage(NamedTuple):
    """A daemon's death. Changes from `undone_from` on may have been undone; `only_takes` on a full disk."""

    host: str
    time: float
    undone_from: float
    only_takes: bool = False


def _succeeded(record):
    return record.reply is not None and record.reply["ok"]


class _Checker:
    def __init__(self, history, outages, unread):
        self.outages = outages
        self.by_op = defaultdict(list)
        for record in history.records:
            self.by_op[record.request["op"]].append(record)
        self.outs = defaultdict(list)  # a retry with a key is a second record of one tuple
        for record in self.by_op["out"]:
            self.outs[record.request["tuple"][1]].append(record)
        self.leases = {r.reply["lease"]: r for r in self.by_op["in"] if _succeeded(r) and "lease" in r.reply}
        # A plain take is at most once: if its daemon died, or its reply went unread, it may have had a tuple.
        self.blind = [
            r for op in ("in", "reclaim") for r in self.by_op[op] if r in unread and "lease" not in r.request
        ]

    def undone(self, host, record, is_take):
        """True if an outage of `host` may have undone this call."""
        end = float("inf") if record.end is None else record.end
        return any(
            outage.host == host and outage.undone_from < outage.time
            for outage in self.outages
            if outage.undone_from <= end
            and record.start <= outage.time
            and (is_take or not outage.only_takes)
        )

    def check_tuples(self, contents):
        places = defaultdict(list)
        for host, tuples in contents.items():
            for fields in tuples:
                places[fields[2] if fields[0] == "result" else fields[1]].append((host, fields))
        takes = defaultdict(list)
        for record in self.by_op["in"] + self.by_op["reclaim"] + self.by_op["rd"]:
            if _succeeded(record):
                fields = record.reply["tuple"]
                self.check_origin(fields, record)
                if record.request["op"] != "rd" and "lease" not in record.request:
                    takes[fields[1]].append(record)
        require(
            places.keys() <= self.outs.keys(), "a tuple came from nowhere", places.keys() - self.outs.keys()
        )
        missing = [
            outs
            for serial, outs in self.outs.items()
            if not self.is_accounted_for(outs, takes[serial], places[serial])
        ]
        self.explain(missing)
        return Counter(
            tuples=len(self.outs), taken=sum(map(len, takes.values())), with_blind_takers=len(missing)
        )

    def check_origin(self, fields, record):
        outs = self.outs.get(fields[1])
        require(outs and outs[0].request["tuple"] == fields, "a tuple was invented or changed", record)
        require(fields[0] == record.request["pattern"][0], "a tuple does not match its pattern", record)

    def is_accounted_for(self, outs, takes, places):
        request, origin = outs[0].request, outs[0].who[0]
        stored = [out for out in outs if _succeeded(out)]
        lasting = [take for take in takes if not self.undone(take.who[0], take, True)]
        require(len(lasting) + len(places) <= 1, "a tuple was doubled", *outs, *takes, places)
        for host, fields in places:
            require(host == request.get("host", origin), "a tuple is on the wrong host", *outs, places)
            require(fields[0] == "result" or "ttl" not in request, "a tuple outlived its ttl", *outs)
        arrived = request.get("wait") and request["host"] != origin
        if not stored:
            possible = any(
                out.unknown or out.reply["error"] == "not_found" or self.undone(origin, out, True)
                for out in outs
            )
            require(possible or not (takes or places), "a refused out happened", *outs, *takes, places)
        return bool(
            takes
            or places
            or not stored
            or "ttl" in request
            or (not arrived and all(self.undone(origin, out, False) for out in stored))
            or (
                request.get("keep") == "memory"
                and any(outage.time >= outs[0].start for outage in self.outages)
            )
        )

    def explain(self, missing):
        """Gives each missing tuple a blind take of its own that could have had it."""
        chosen = {}

        def assign(outs, tried):
            request = outs[0].request
            for take in self.blind:
                source = take.request.get("host", take.who[0])
                here = "group" in take.request or source == request.get("host", outs[0].who[0])
                if here and take not in tried and take.request["pattern"][0] == request["tuple"][0]:
                    tried.add(take)
                    if take not in chosen or assign(chosen[take], tried):
                        chosen[take] = outs
                        return True
            return False

        for outs in missing:
            require(assign(outs, set()), "a tuple was lost", *outs)

    def check_acks(self, contents):
        results = {fields[1] for tuples in contents.values() for fields in tuples if fields[0] == "result"}
        for ack in self.by_op["ack"]:
            home = self.leases[ack.request["lease"]].reply["host"]
            stored = ack.request["out"][0][1] in results
            if _succeeded(ack):
                require(stored or self.undone(home, ack, False), "an acknowledged result was lost", ack)
            else:
                require(ack.unknown or not stored, "a refused ack stored its result", ack)
        return Counter(results=len(results))

    def check_leases(self):
        released = {record.request["lease"]: record.start for record in reversed(self.by_op["release"])}
        by_tuple = defaultdict(list)
        for record in self.by_op["in"]:
            if _succeeded(record):
                by_tuple[record.reply["tuple"][1]].append(record)
        for token, lease in self.leases.items():
            if lease.request.get("tethered") or self.undone(lease.reply["host"], lease, True):
                continue
            until = min(lease.start + lease.request["lease"], released.get(token, float("inf")))
            for other in by_tuple[lease.reply["tuple"][1]]:
                require(
                    not lease.end < other.start <= other.end < until, "a leased tuple was taken", lease, other
                )

    def check_order(self, contents):
        """Nobody takes a "log" tuple, so each host has those of one sender in the order they were sent."""
        for host, tuples in contents.items():
            last = {}
            for fields in tuples:
                if fields[0] == "log" and len(outs := self.outs[fields[1]]) == 1 and _succeeded(outs[0]):
                    before = last.get(outs[0].who)
                    require(
                        before is None or before.start <= outs[0].end,
                        "tuples changed order",
                        host,
                        before,
                        outs,
                    )
                    last[outs[0].who] = outs[0]

    def check_lookups(self):
        for record in self.by_op["find"]:
            present = reported(record)
            if (
                _succeeded(record)
                and record.request["pattern"][0] == "beacon"
                and "copy" not in record.request
            ):
                found = {host for host, _ in present}
                answered, missed = set(record.reply["answered"]), set(record.reply["missed"])
                require(
                    answered <= found <= answered | missed, "a lookup's hosts are not its answers", record
                )
        return Counter(lookups=len(self.by_op["find"]))


def reported(record):
    """The hosts and serials that a lookup has reported, less those it has reported gone."""
    present = set()
    for _, event in record.events:
        key = (event["host"], event["tuple"][1])
        require(
            event["tuple"][0] == record.request["pattern"][0], "a lookup reported a mismatch", record, event
        )
        require((key in present) == (event["event"] == "gone"), "a lookup repeated itself", record, event)
        present ^= {key}
    return present


def check(history, contents, outages, unread):
    """`contents` is each host's tuples at the end; `unread` the calls whose reply may have been lost."""
    checker = _Checker(history, outages, unread)
    checker.check_leases()
    checker.check_order(contents)
    return checker.check_tuples(contents) + checker.check_acks(contents) + checker.check_lookups()
