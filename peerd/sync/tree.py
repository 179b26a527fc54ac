"""The synchronisation tree of an agent group. A tree never changes; joins and splits make new ones.

Every join adds a root, so trees are deep. One is a flat list in postfix order (left side, right side,
node), and nothing here recurses. A place is an index into that list.

Nodes list gates by their names in the group. A leaf's `renames` give those names for the agent's own
gates; every other gate of the agent keeps its name. No two gates of one agent share a name.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from peerd.data import checks
from peerd.data.names import read_host_id, read_name
from peerd.data.values import Value
from peerd.errors import BadRequest
from peerd.ports import HostId
from peerd.sync.offers import read_gates


class Leaf(NamedTuple):
    """An agent in the tree."""

    host: HostId
    host_name: str
    agent: str
    renames: dict[str, str]

    def gate(self, own: str) -> str:
        return self.renames.get(own, own)

    def describe(self) -> dict[str, Any]:
        return {"agent": self.agent, "host": self.host_name}


class Node(NamedTuple):
    """A join. An event on one of its `gates` needs both sides, and on any other gate exactly one."""

    sid: str
    gates: list[str]


class Tree:
    """The leaves and nodes in postfix order, with their places indexed by agent, host and sid."""

    def __init__(self, items: list[Leaf | Node]) -> None:
        self.items = items
        self.leaves: dict[int, Leaf] = {}
        self.nodes: dict[int, Node] = {}
        self.places: dict[tuple[HostId, str], int] = {}
        self.hosts: dict[HostId, list[int]] = {}
        self.sids: dict[str, int] = {}
        # Where the subtree that ends at each place starts.
        self.starts: list[int] = []
        for place, item in enumerate(items):
            if isinstance(item, Leaf):
                self.leaves[place] = item
                self.places[item.host, item.agent] = place
                self.hosts.setdefault(item.host, []).append(place)
                self.starts.append(place)
            elif place == 0 or self.starts[-1] == 0:
                raise BadRequest("a node of the tree lacks a side")
            else:
                self.nodes[place] = item
                self.sids[item.sid] = place
                self.starts.append(self.starts[self.starts[-1] - 1])
        if not items or self.starts[-1] != 0 or len(self.places) + len(self.sids) != len(items):
            raise BadRequest("a tree has one root, and each agent and sid once")

    def host_name(self, host: HostId) -> str:
        return self.leaves[self.hosts[host][0]].host_name

    def sides(self, place: int) -> tuple[int, int]:
        return self.starts[place - 1] - 1, place - 1

    def side_of(self, sid: str, leaf: int) -> range | None:
        """The places on the side of the node `sid` that holds `leaf`, if one does."""
        if sid in self.sids:
            for side in self.sides(self.sids[sid]):
                if self.starts[side] <= leaf <= side:
                    return range(self.starts[side], side + 1)
        return None

    @cached_property
    def shared_gates(self) -> dict[str, None]:
        return {gate: None for node in self.nodes.values() for gate in node.gates}

    @cached_property
    def weight(self) -> int:
        """About the characters that it takes in a message."""
        names = [gate for node in self.nodes.values() for gate in node.gates]
        for leaf in self.leaves.values():
            names += (leaf.agent, leaf.host_name, *leaf.renames, *leaf.renames.values())
        return sum(map(len, names)) + 8 * len(names) + 24 * len(self.items)

    def join(self, sid: str, gates: list[str], other: Tree, other_gates: list[str]) -> Tree:
        """A new root over both trees, with `other_gates` renamed to `gates` throughout `other`."""
        change = dict(zip(other_gates, gates, strict=True))
        for position, gate in enumerate(gates):
            # If `other` has an unrelated gate of this name, that one is renamed, so that it stays apart.
            change.setdefault(gate, _spare_name(gate, f"{sid}.{position}"))
        change = {old: new for old, new in change.items() if old != new}
        renamed = [_renamed(item, change) for item in other.items] if change else other.items
        return Tree([*self.items, *renamed, Node(sid, gates)])

    def only(self, keep: Callable[[int], bool], unique: str) -> Tree | None:
        """The tree of the leaves to keep: each sibling of a removed side takes its parent's place."""
        items: list[Leaf | Node] = []
        kept: list[bool] = []
        for place, item in enumerate(self.items):
            if isinstance(item, Leaf):
                stays = keep(place)
                kept.append(stays)
            else:
                right = kept.pop()
                stays = kept[-1] and right
                kept[-1] |= right
            if stays:
                items.append(item)
        return Tree(Tree(items)._without_unused_renames(unique)) if items else None

    def _without_unused_renames(self, unique: str) -> list[Leaf | Node]:
        """A gate that no node above its agent lists any more takes back its own name, if that is free."""
        items = list(self.items)
        above: list[int] = []
        listed: dict[str, int] = {}
        for place in range(len(items) - 1, -1, -1):
            while above and self.starts[above[-1]] > place:
                for gate in self.nodes[above.pop()].gates:
                    listed[gate] -= 1
            item = items[place]
            if isinstance(item, Node):
                above.append(place)
                for gate in item.gates:
                    listed[gate] = listed.get(gate, 0) + 1
            elif item.renames:
                renames = {}
                for own, name in item.renames.items():
                    if listed.get(name) or (listed.get(own) and name not in item.renames):
                        renames[own] = name
                    elif listed.get(own):
                        renames[own] = _spare_name(own, f"{unique}.{place}.{len(renames)}")
                items[place] = item._replace(renames=renames)
        return items

    def removed_sids(self, parts: list[Tree]) -> list[str]:
        """The sids that none of `parts` has. Those at which a part was cut off come first."""
        left = {sid: None for part in parts for sid in part.sids}
        if len(left) >= len(self.sids) and all(sid in left for sid in self.sids):
            return []
        agents = {key: None for part in parts for key in part.places}
        stays: list[bool] = []
        for place, item in enumerate(self.items):
            leaf = isinstance(item, Leaf) and (item.host, item.agent) in agents
            stays.append(leaf or (isinstance(item, Node) and any(stays[side] for side in self.sides(place))))
        return sorted(
            (sid for sid in self.sids if sid not in left), key=lambda sid: not stays[self.sids[sid]]
        )

    def ancestors(self, place: int) -> Iterator[tuple[Node, int]]:
        """Each node above `place`, from the nearest, with the place of its other side."""
        for at, node in self.nodes.items():
            if self.starts[at] <= place < at:
                left, right = self.sides(at)
                yield node, right if place <= left else left

    @cached_property
    def members(self) -> list[dict[str, Any]]:
        return [leaf.describe() for leaf in self.leaves.values()]

    @cached_property
    def description(self) -> list[dict[str, Any]]:
        """What clients see: the root first, and each node naming its sides by their index."""
        last = len(self.items) - 1
        entries = []
        for place in range(last, -1, -1):
            item = self.items[place]
            if isinstance(item, Leaf):
                entries.append(item.describe() | {"renames": [list(pair) for pair in item.renames.items()]})
            else:
                left, right = self.sides(place)
                entries.append(
                    {"sid": item.sid, "gates": item.gates, "left": last - left, "right": last - right}
                )
        return entries

    def write(self) -> list[Value]:
        return [
            [*item[:3], [list(pair) for pair in item.renames.items()]]
            if isinstance(item, Leaf)
            else list(item)
            for item in self.items
        ]


def _spare_name(gate: str, unique: str) -> str:
    return f"{gate[:32]}~{unique}"


def _renamed(item: Leaf | Node, change: dict[str, str]) -> Leaf | Node:
    if isinstance(item, Node):
        return Node(item.sid, [change.get(gate, gate) for gate in item.gates])
    taken = dict.fromkeys(item.renames.values())
    names = {name: name for name in change if name not in taken} | item.renames
    renames = {own: change.get(name, name) for own, name in names.items()}
    return item._replace(renames={own: name for own, name in renames.items() if own != name})


_read_node = checks.record(sid=read_name, gates=read_gates)
_read_leaf = checks.record(
    host=read_host_id,
    host_name=read_name,
    agent=read_name,
    renames=checks.list_of(checks.record(own=read_name, in_group=read_name)),
)


def _read_item(wire: Value) -> Leaf | Node:
    if type(wire) is list and len(wire) == 2:
        return Node(*_read_node(wire))
    host, host_name, agent, renames = _read_leaf(wire)
    if len({name: None for _, name in renames}) != len(renames):
        raise BadRequest("two gates of an agent have one name")
    return Leaf(host, host_name, agent, dict(renames))


def read_tree(wire: Value) -> Tree:
    return Tree(checks.list_of(_read_item)(wire))
