"""The records of the protocol, and their form in peer messages.

An epoch is one tree under one coordinator. It holds commits, and ends with one change, which names the
epochs that follow it.
"""

from __future__ import annotations

import re
from random import Random
from typing import NamedTuple

from peerd.data import checks
from peerd.data.names import read_host_id, read_name
from peerd.data.values import INT_MAX, Value, brief
from peerd.data.weights import Weight
from peerd.errors import BadRequest
from peerd.ports import HostId
from peerd.sync.offers import read_gates, read_values
from peerd.sync.tree import Tree, read_tree

_EPOCH_CHARS = 64
# The highest number of an event. JavaScript's numbers hold it.
_MOST_SEQ = 2**53 - 1
# As `next_epoch` makes them. `renewed_epoch` would cut the dash off a much longer number.
_is_epoch = re.compile("[0-9]{1,18}-[ -~]*").fullmatch


def unique(random: Random) -> str:
    return f"{random.getrandbits(60):015x}"


def next_epoch(random: Random, *parents: str) -> str:
    """A number above that of each parent, and a random part that tells the two sides of a split apart."""
    return f"{(max(map(_number, parents), default=0) + 1) % 10**18}-{unique(random)}"


def renewed_epoch(random: Random, epoch: str) -> str:
    """The name of a next epoch that has the same tree. Clients see only the part that stays the same."""
    return f"{public_epoch(epoch)[: _EPOCH_CHARS - 16]}+{unique(random)}"


def public_epoch(epoch: str) -> str:
    return epoch.partition("+")[0]


def rank(epoch: str) -> tuple[int, str]:
    """Orders epochs. In a join a group waits only for one of higher rank, so joins cannot deadlock."""
    return _number(epoch), epoch


def _number(epoch: str) -> int:
    return int(epoch.partition("-")[0])


def read_epoch(wire: Value) -> str:
    if type(wire) is str and len(wire) <= _EPOCH_CHARS and _is_epoch(wire):
        return wire
    raise BadRequest(f"expected an epoch, not {brief(wire)}")


def read_parents(wire: Value) -> list[str]:
    parents: list[str] = checks.list_of(read_epoch)(wire)
    if len(parents) > 2:
        raise BadRequest("an epoch follows at most two others")
    return parents


def read_seq(wire: Value) -> int:
    if checks.count(wire) > _MOST_SEQ:
        raise BadRequest("an event's number is out of range")
    return int(wire)


def first_seq(seq: int) -> int:
    """Where an epoch counts on from. No group counts this far by itself, so the number came from a faulty
    host. Counting on from it would soon give numbers that every host refuses, so the count begins again."""
    return seq if seq <= _MOST_SEQ // 2 else 0


class View(NamedTuple):
    """An agent group in one epoch."""

    epoch: str
    coordinator: HostId
    tree: Tree

    def write(self) -> list[Value]:
        return [self.epoch, self.coordinator, self.tree.write()]

    def describe(self) -> dict[str, Value]:
        """The agent group as clients see it."""
        tree = self.tree
        return {"members": tree.members, "epoch": public_epoch(self.epoch), "tree": tree.description}


def read_view(wire: Value) -> View:
    view = View(*checks.record(epoch=read_epoch, coordinator=read_host_id, tree=read_tree)(wire))
    if view.coordinator not in view.tree.hosts:
        raise BadRequest("a coordinator has an agent in its group")
    return view


class Commit(NamedTuple):
    """One event that a coordinator has decided."""

    seq: int
    parties: list[int]  # three numbers for each: its leaf, its call, and the place of its offer
    values: list[Value]
    weight: Weight

    def hosts(self, tree: Tree) -> dict[HostId, None]:
        return {tree.leaves[leaf].host: None for leaf in self.parties[::3]}


def read_parties(wire: Value) -> list[int]:
    if type(wire) is not list or not wire or len(wire) % 3:
        raise BadRequest("expected three numbers for each party")
    if set(map(type, wire)) != {int} or min(wire) < 0 or max(wire) > INT_MAX:
        raise BadRequest("expected whole numbers for each party")
    return wire


class Side(NamedTuple):
    """One of the two calls of a join."""

    epoch: str
    coordinator: HostId
    host: HostId
    agent: str
    call: int
    place: int
    gates: list[str]


_side_fields = checks.record(
    epoch=read_epoch,
    coordinator=read_host_id,
    host=read_host_id,
    agent=read_name,
    call=checks.count,
    place=checks.count,
    gates=read_gates,
)


def read_side(wire: Value) -> Side:
    return Side(*_side_fields(wire))


class Join(NamedTuple):
    """Two calls that suit each other, with the values that they agree on. `sid` names the tree's new root."""

    sid: str
    advertiser: Side
    participant: Side
    values: list[Value]
    weight: Weight

    def by_rank(self) -> tuple[Side, Side]:
        """The side whose coordinator proposes the join, and the side whose coordinator decides it."""
        first, second = self.advertiser, self.participant
        return (first, second) if rank(first.epoch) < rank(second.epoch) else (second, first)

    def write(self) -> list[Value]:
        return [self.sid, list(self.advertiser), list(self.participant), self.values]


_join_fields = checks.record(sid=read_name, advertiser=read_side, participant=read_side, values=read_values)


def read_join(wire: Value) -> Join:
    sid, first, second, (values, weight) = _join_fields(wire)
    if len(sid) > _EPOCH_CHARS or first.epoch == second.epoch or len(first.gates) != len(second.gates):
        raise BadRequest("a join has a short sid, two groups, and as many gates on each side")
    return Join(sid, first, second, values, weight)


# For each host, how many verdicts the coordinator sent it in an epoch. A verdict is a commit, or the word
# that a call ended in doubt. A host that can account for its number has missed none.
Tally = dict[HostId, int]


def write_tally(tally: Tally) -> list[Value]:
    return [list(pair) for pair in tally.items()]


def read_tally(wire: Value) -> Tally:
    return dict(checks.list_of(checks.record(host=read_host_id, verdicts=checks.count))(wire))


class Change(NamedTuple):
    """The end of an epoch, with the views that follow it."""

    tallies: dict[str, Tally]  # of the one or two epochs that it ends
    seq: int
    views: list[View]
    join: Join | None = None

    def write(self) -> list[Value]:
        tallies = [[epoch, write_tally(tally)] for epoch, tally in self.tallies.items()]
        return [tallies, self.seq, [view.write() for view in self.views], self.join and self.join.write()]


_change_fields = checks.record(
    tallies=checks.list_of(checks.record(epoch=read_epoch, tally=read_tally)),
    seq=read_seq,
    views=checks.list_of(read_view),
    join=checks.optional(read_join),
)


def read_change(wire: Value) -> Change:
    tallies, seq, views, join = _change_fields(wire)
    change = Change(dict(tallies), seq, views, join)
    epochs = dict.fromkeys([*change.tallies, *[view.epoch for view in views]])
    agents = [agent for view in views for agent in view.tree.places]
    if len(epochs) != len(tallies) + len(views) or len(dict.fromkeys(agents)) != len(agents):
        raise BadRequest("a change names each epoch and agent once")
    if len(tallies) != (1 if join is None else 2):
        raise BadRequest("a join ends two epochs, and any other change one")
    for side in (join.advertiser, join.participant) if join else ():
        if len(views) != 1 or side.epoch not in change.tallies or (side.host, side.agent) not in agents:
            raise BadRequest("a join makes one group, which holds both of its agents")
    return change
