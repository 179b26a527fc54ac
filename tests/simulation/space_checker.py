"""Checks a history of space calls, as clients saw it, against the guarantees. It shares nothing with
peerd.space, and needs only what the socket protocol shows.

Every tuple is `[tag, serial, ...]` with a serial of its own. A worker's `ack` stores
`["result", its own serial, the job's serial, ...]`, so that a result is the proof that its job was consumed.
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
    backed_up: float | None = None  # if the state directory was rolled back, to when


def _succeeded(record):
    return record.reply is not None and record.reply["ok"]


class RollBacks:
    """What restoring a backup may do, and only to a tuple that could have been on that host before.

    Other hosts have acted on what it forgets, so this goes further than a power cut: a tuple that had left is
    there again, and one that had arrived is nowhere.
    """

    def __init__(self, history, outages):
        self._outages = [outage for outage in outages if outage.backed_up is not None]
        self._outs, self._moves = defaultdict(list), []
        for record in history.records if self._outages else ():
            request = record.request
            if request["op"] == "out":
                self._outs[request["tuple"][1]].append(record)
            elif request["op"] == "in" and "lease" not in request and request.keys() & {"host", "group"}:
                self._moves.append(record)

    def _touching(self, serial):
        """Each roll-back that can concern the tuple, and whether the tuple can have travelled to its host."""
        for out in self._outs.get(serial, ())[:1]:
            origin, home = out.who[0], out.request.get("host", out.who[0])
            for outage in self._outages:
                takers = {
                    take.who[0]
                    for take in self._moves
                    if take.start <= outage.time
                    and take.request["pattern"][0] == out.request["tuple"][0]
                    and take.request.get("host", home) == home
                    and take.who[0] != home
                    and (not _succeeded(take) or take.reply["tuple"][1] == serial)
                }
                # A take that fails sends its tuple back home.
                came = outage.host in takers or (outage.host == home and (origin != home or bool(takers)))
                if out.start <= outage.time and (came or outage.host == origin):
                    yield outage, came

    def spare_copies(self, serial):
        """One for each backup that held it, or that forgets its arrival or its key."""
        outs = self._outs.get(serial)
        return sum(
            came or len(outs) > 1 or outs[0].start <= outage.backed_up
            for outage, came in self._touching(serial)
        )

    def may_lose(self, serial):
        return any(came for _, came in self._touching(serial))


class _Checker:
    def __init__(self, history, outages, unread):
        self.outages = outages
        self.roll_backs = RollBacks(history, outages)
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
        most = 1 + self.roll_backs.spare_copies(request["tuple"][1])
        require(len(lasting) + len(places) <= most, "a tuple was doubled", *outs, *takes, places)
        for host, fields in places:
            require(fields[0] == "result" or fields == request["tuple"], "a tuple was changed", *outs, places)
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
            or self.roll_backs.may_lose(request["tuple"][1])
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
        results = {f[1]: f for tuples in contents.values() for f in tuples if f[0] == "result"}
        for ack in self.by_op["ack"]:
            home = self.leases[ack.request["lease"]].reply["host"]
            (result,) = ack.request["out"]
            stored = result[1] in results
            require(not stored or results[result[1]] == result, "a result was changed", ack)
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
            if self.roll_backs.spare_copies(lease.reply["tuple"][1]):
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
                if fields[0] != "log" or self.roll_backs.spare_copies(fields[1]):
                    continue
                if len(outs := self.outs[fields[1]]) == 1 and _succeeded(outs[0]):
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
            present = reported(record, self.roll_backs.spare_copies)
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


def reported(record, spare_copies):
    """The hosts and serials that a lookup has reported, less those it has reported gone."""
    present = Counter()
    for _, event in record.events:
        key = (event["host"], event["tuple"][1])
        require(
            event["tuple"][0] == record.request["pattern"][0], "a lookup reported a mismatch", record, event
        )
        present[key] += -1 if event["event"] == "gone" else 1
        require(0 <= present[key] <= 1 + spare_copies(key[1]), "a lookup repeated itself", record, event)
    return set(+present)


def check(history, contents, outages, unread):
    """`contents` is each host's tuples at the end; `unread` the calls whose reply may have been lost."""
    checker = _Checker(history, outages, unread)
    checker.check_leases()
    checker.check_order(contents)
    return checker.check_tuples(contents) + checker.check_acks(contents) + checker.check_lookups()
