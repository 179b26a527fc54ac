"""Checks shared tuples against the guarantees, from what clients saw. It shares nothing with peerd.space.

Every tuple is `[TAG, name, [serial, ...]]`, with a serial of its own. A *key* is a group and a name.
"""

import math
from collections import Counter, defaultdict

from tests.simulation.rendezvous_checker import require

TAG = "state"
# Writes that are closer than this may get their dates in either order.
TIE_SECONDS = 0.001


def _serial(fields):
    return fields[2][0]


def _holds(outer, inner):
    return outer == "/" or (inner + "/").startswith(outer + "/")


def _end(record):
    return math.inf if record.end is None else record.end


class Write:
    """A `set` or an `unset`, made after the first `heard` events of a watch on its connection."""

    def __init__(self, record, watch, heard):
        request = record.request
        self.record, self.watch, self.heard = record, watch, heard
        self.host = record.who[0]
        self.is_set = request["op"] == "set"
        self.name = request["tuple" if self.is_set else "pattern"][1]
        self.serial = _serial(request["tuple"]) if self.is_set else None
        self.group = request.get("group", "/") if self.is_set else None

    @property
    def succeeded(self):
        reply = self.record.reply
        return reply is not None and reply["ok"] and reply.get("count") != 0

    @property
    def may_have_happened(self):
        return self.succeeded or self.record.unknown

    def __repr__(self):
        return repr(self.record)


class History:
    def __init__(self, writes, calls, outages, right_dates):
        self.sets = {write.serial: write for write in writes if write.is_set}
        self.by_name = defaultdict(list)
        for write in writes:
            self.by_name[write.name].append(write)
        self.moves = [record for record in calls.records if record.request["op"] == "chgrp"]
        self.outages = outages
        self.right_dates = right_dates

    def may_have_left(self, watch, group, until=math.inf):
        """A host that leaves a group forgets what it had seen there."""
        return group != "/" and any(
            move.who[0] == watch.who[0] and move.start <= until and _end(move) >= watch.start
            for move in self.moves
        )

    def lasts(self, write, group):
        """True if no fault can have undone it."""
        record = write.record
        if not write.succeeded or record.request.get("keep") == "memory":
            return False
        for outage in self.outages:
            if record.start <= outage.time and outage.undone_from < outage.time and not outage.only_takes:
                # A host that has left a group relies on the one to which it handed its writes.
                handed_over = group != "/" and outage.backed_up is not None
                if handed_over or (outage.host == write.host and outage.undone_from <= record.end):
                    return False
        return True

    def saw(self, write, other, group):
        """True if `other` is known to have been on the host before `write` was made."""
        if self.may_have_left(write.watch, group, _end(write.record)):
            return False
        if other.watch is write.watch:
            return other.succeeded and other.record.end <= write.record.start and other is not write
        shown = (event for _, event in write.watch.events[: write.heard] if event["event"] == "set")
        return any(_serial(event["tuple"]) == other.serial for event in shown)

    def writes_of(self, group, name):
        return [it for it in self.by_name[name] if it.group in (None, group) and it.may_have_happened]

    def origin(self, fields, where):
        write = self.sets.get(_serial(fields))
        require(
            write and write.record.request["tuple"] == fields, "a shared tuple was invented", where, fields
        )
        require(write.may_have_happened, "a refused set happened", write, where)
        return write


def _view(watch):
    """The serials that a watch shows now, by key."""
    view = {}
    for _, event in watch.events:
        if event["event"] == "set":
            view[event["group"], event["tuple"][1]] = _serial(event["tuple"])
        elif event["event"] == "unset":
            require(
                view.pop((event["group"], event["tuple"][1]), None) is not None, "an unset of nothing", event
            )
    return view


def differences(replicas, groups, live):
    """Says where the watches that are still open, and the hosts that are in one group, disagree."""
    found = [watch for watch in live if {*_view(watch).values()} != {*map(_serial, replicas[watch.who[0]])}]
    views = {watch.who[0]: _view(watch) for watch in live}
    for view in views.values():
        for (group, _), serial in view.items():
            members = [host for host in groups if _holds(group, groups[host])]
            found += [(host, serial) for host in members if serial not in map(_serial, replicas[host])]
    return found


def _check_watch(history, watch):
    kinds = [event["event"] for _, event in watch.events]
    before = kinds[: kinds.index("current")] if "current" in kinds else kinds
    require(kinds.count("current") <= 1 and "unset" not in before, "a watch began wrongly", watch, kinds)
    _view(watch)
    shown = set()
    for _, event in watch.events:
        if event["event"] == "set":
            write = history.origin(event["tuple"], watch)
            require(
                (event["host"], event["group"]) == (write.host, write.group), "a wrong origin", write, event
            )
            is_new = write.serial not in shown or history.may_have_left(watch, write.group)
            require(is_new, "a shared tuple came back", write, watch)
            shown.add(write.serial)


def _check_convergence(history, replicas, groups):
    """Returns the write that is left of each key."""
    left = {}
    for host, tuples in replicas.items():
        for fields in tuples:
            write = history.origin(fields, host)
            require(
                host in groups and _holds(write.group, groups[host]), "a replica on no member", host, write
            )
            other = left.setdefault((write.group, write.name), write)
            require(other is write, "the replicas do not converge", write, other)
            require("ttl" not in write.record.request, "a shared tuple outlived its ttl", write)
    for host, group in groups.items():
        expected = sorted(write.serial for write in left.values() if _holds(write.group, group))
        held = sorted(map(_serial, replicas[host]))
        require(held == expected, "the replicas do not converge", host, held, expected)
    return left


def _check_not_back(history, write):
    for later in history.writes_of(write.group, write.name):
        # What a host knew of values in memory goes with it.
        forgets = write.record.request.get("keep") == "memory" and any(
            outage.time >= later.record.start for outage in history.outages
        )
        if history.lasts(later, write.group) and history.saw(later, write, write.group):
            require(forgets, "a shared tuple came back", write, later)


def _check_not_lost(history, write, left):
    """Only a write that may be later can beat it: one that is left, or that leaves nothing."""
    for other in history.writes_of(write.group, write.name):
        if history.right_dates:
            may_be_later = _end(other.record) >= write.record.start - TIE_SECONDS
        else:
            may_be_later = not history.saw(write, other, write.group)
        is_final = not other.is_set or "ttl" in other.record.request or not history.lasts(other, write.group)
        if other is not write and may_be_later and (other is left or is_final):
            return
    require(False, "a later write was lost", write, left)


def check(history, watches, replicas, groups, live):
    """`replicas` is each host's shared tuples at the end, and `groups` the group of each that takes part."""
    for watch in watches:
        _check_watch(history, watch)
    left = _check_convergence(history, replicas, groups)
    require(not differences(replicas, groups, live), "a watch does not show the latest")
    for write in left.values():
        _check_not_back(history, write)
    for write in history.sets.values():
        has_members = any(_holds(write.group, group) for group in groups.values())
        winner = left.get((write.group, write.name))
        is_kept = has_members and "ttl" not in write.record.request and history.lasts(write, write.group)
        if is_kept and write is not winner:
            _check_not_lost(history, write, winner)
    writes = [write for same in history.by_name.values() for write in same if write.succeeded]
    return Counter("sets" if write.is_set else "unsets" for write in writes) + Counter(shared_left=len(left))
