"""The state of a whole LOTOS/M system: its agents, their trees and the spaces.

Joins and splits are made by the daemon's own `Tree`. Hidden gates and sids are numbered in the order in which
they are met, so states that differ only in those names are one state.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from peerd.data.values import Value
from peerd.lotos.expressions import Library, World
from peerd.lotos.launch import Launch
from peerd.lotos.options import Ties, tidied
from peerd.lotos.states import STOP, State, frozen, is_hidden, renamed
from peerd.lotos.steps import Step
from peerd.sync.tree import Leaf, Node, Tree

# Where the agents of a specification start, as under `peerctl run FILE`.
HOME = "home"

_SID = "sid#"
# A tree in postfix order: an agent's number with its renames, or a sid with its gates.
_Item = tuple[int, tuple[tuple[str, str], ...]] | tuple[str, tuple[str, ...]]


class Member(NamedTuple):
    name: str
    host: str
    state: State
    hears_any: bool
    unheard: tuple[str, ...] = ()
    closed: frozenset[str] = frozenset()
    # Its group has split since its last step.
    unaware: bool = False


@dataclass(frozen=True)
class Row:
    """A tuple in a space. A copy, which `find` made, answers no other find."""

    host: str
    key: Hashable
    is_copy: bool
    fields: list[Value] = field(compare=False)


class System(NamedTuple):
    members: tuple[Member, ...]
    trees: tuple[tuple[_Item, ...], ...]
    rows: tuple[Row, ...]

    def thawed(self) -> list[Tree]:
        return [Tree(list(map(_thawed, items))) for items in self.trees]


def _thawed(item: Value) -> Leaf | Node:
    head, rest = item
    return Leaf("", "", str(head), dict(rest)) if type(head) is int else Node(head, list(rest))


def ties_of(system: System, trees: list[Tree]) -> list[Ties]:
    ties = [Ties(unheard=member.unheard, closed=member.closed) for member in system.members]
    for tree in trees:
        for place, leaf in tree.leaves.items():
            listed = {gate for node, _ in tree.ancestors(place) for gate in node.gates}
            shared = frozenset(own for own, name in leaf.renames.items() if name in listed)
            ties[int(leaf.agent)] = ties[int(leaf.agent)]._replace(shared=shared, live=frozenset(tree.sids))
    return ties


class Draft:
    """A system while one step changes it."""

    def __init__(self, system: System, library: Library) -> None:
        self.members = list(system.members)
        self.rows = list(system.rows)
        self._trees = system.thawed()
        self._gone: set[int] = set()
        self._library = library
        self._numbers = itertools.count()
        # The canonical names of sids, and by agent its number and the names of its gates.
        self._sids: dict[str, str] = {}
        self._places: dict[str, int] = {}
        self._gates: dict[str, dict[str, str]] = {}

    def world(self, at: int, host: str) -> World:
        return World(self._library, host, lambda name: f"{name}#new{at}.{next(self._numbers)}", float)

    def add(self, name: str, host: str, launch: Launch, may_hear: bool) -> None:
        state = launch.start(self.world(len(self.members), host))
        self.members.append(Member(name, host, state, may_hear and launch.hears_any))

    def take(self, at: int, step: Step, values: list[Value]) -> None:
        member = self.members[at]
        self.members[at] = member._replace(
            state=step.take(values, self.world(at, member.host)), unaware=False
        )

    def remove(self, at: int) -> None:
        self.leave(at)
        self._gone.add(at)

    def store(self, host: str, fields: list[Value]) -> None:
        self.rows.append(Row(str(host), None, False, fields))

    def copy(self, host: str, matches: Callable[[list[Value]], bool]) -> None:
        self.rows += [
            Row(host, None, True, r.fields) for r in self.rows if not r.is_copy and matches(r.fields)
        ]

    # Agent groups

    def _lift(self, at: int) -> tuple[Tree, int]:
        """Takes an agent's tree out of the system, and gives the agent's place in it."""
        for tree in self._trees:
            if ("", str(at)) in tree.places:
                self._trees.remove(tree)
                return tree, tree.places["", str(at)]
        return Tree([Leaf("", "", str(at), {})]), 0

    def join(self, a: int, gates: Sequence[str], b: int, others: Sequence[str]) -> str:
        (left, left_place), (right, right_place) = self._lift(a), self._lift(b)
        names = (
            list(map(left.leaves[left_place].gate, gates)),
            list(map(right.leaves[right_place].gate, others)),
        )
        self._trees.append(left.join(f"{_SID}new", names[0], right, names[1]))
        return f"{_SID}new"

    def disc(self, at: int, sid: str) -> None:
        tree, place = self._lift(at)
        self._split(tree, tree.side_of(sid, place) or range(0))
        self._change_ties(at, lambda ties: ties.undid(sid))

    def leave(self, at: int) -> None:
        tree, place = self._lift(at)
        self._split(tree, range(place, place + 1))

    def hear(self, at: int, sid: str) -> None:
        self._change_ties(at, lambda ties: ties.heard(sid))

    def _split(self, tree: Tree, side: range) -> None:
        halves = tree.only(lambda place: place in side, "a"), tree.only(lambda place: place not in side, "b")
        parts = [part for part in halves if part is not None]
        self._trees += [part for part in parts if part.nodes]
        if removed := tree.removed_sids(parts):
            for leaf in tree.leaves.values():
                at = int(leaf.agent)
                self._change_ties(at, lambda ties: ties.told(removed))
                self.members[at] = self.members[at]._replace(unaware=True)

    def _change_ties(self, at: int, change: Callable[[Ties], Ties]) -> None:
        member = self.members[at]
        ties = change(Ties(unheard=member.unheard, closed=member.closed))
        self.members[at] = member._replace(unheard=ties.unheard, closed=ties.closed)

    # The canonical form

    def finish(self) -> System:
        members = [self._member(at) for at in range(len(self.members)) if at not in self._gone]
        trees = sorted(self._trees, key=lambda tree: min(int(leaf.agent) for leaf in tree.leaves.values()))
        shared = itertools.count()
        rows = []
        for row in sorted(self.rows, key=lambda row: row.host):
            fields = self._value(row.fields)
            rows.append(Row(row.host, frozen(fields), row.is_copy, fields))
        return System(tuple(members), tuple(self._tree(tree, shared) for tree in trees), tuple(rows))

    def _value(self, value: Value) -> Value:
        if type(value) is str and value.startswith(_SID):
            return self._sids.setdefault(value, f"{_SID}{len(self._sids) + 1}")
        if type(value) is list:
            return list(map(self._value, value))
        return {key: self._value(item) for key, item in value.items()} if type(value) is dict else value

    def _member(self, at: int) -> Member:
        member = self.members[at]
        place = self._places[str(at)] = len(self._places)
        gates = self._gates[str(at)] = {}

        def gate(name: str) -> str:
            if not is_hidden(name):
                return name
            return gates.setdefault(name, f"{name.partition('#')[0]}#{place}.{len(gates)}")

        state, ties = tidied(
            member.state, Ties(unheard=member.unheard, closed=member.closed), member.hears_any
        )
        state = renamed(state, gate, self._value)
        unheard = () if state is STOP else tuple(map(self._value, ties.unheard))
        closed = frozenset(map(self._value, ties.closed))
        return member._replace(
            state=state, unheard=unheard, closed=closed, unaware=member.unaware and bool(unheard)
        )

    def _tree(self, tree: Tree, shared: Iterator[int]) -> tuple[_Item, ...]:
        """`shared` numbers the gates of all the trees, since a join must not confuse those of two."""
        names = {gate: f"#{next(shared)}" for gate in tree.shared_gates}
        items: list[_Item] = []
        for item in tree.items:
            if isinstance(item, Node):
                items.append((self._value(item.sid), tuple(names[gate] for gate in item.gates)))
            else:
                own = self._gates[item.agent].items()
                renames = tuple((new, names[item.gate(old)]) for old, new in own if item.gate(old) in names)
                items.append((self._places[item.agent], renames))
        return tuple(items)
