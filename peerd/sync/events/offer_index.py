"""The pending offers of a group, arranged so that one more costs the same however large the group is.

For one gate the tree is an and/or formula: "and" at the nodes that list the gate, "or" elsewhere. Runs of
the same kind are flattened. Each alternative at the top is a cluster, in which events happen apart from the
others. Counts tell when a cluster has enough offers to be worth a search.
"""

from __future__ import annotations

from random import Random

from peerd.ports import HostId
from peerd.sync.offers import EventOffer
from peerd.sync.tree import Leaf, Tree


class IndexedCall:
    """A pending call, as its coordinator knows it."""

    __slots__ = ("events", "host", "leaf", "live", "number", "parties", "parts", "weight")

    def __init__(self, host: HostId, number: int, leaf: int, parties: int, events: list[EventOffer]) -> None:
        self.host = host
        self.number = number
        self.leaf = leaf
        self.parties = parties
        self.events = events
        self.live = True
        self.weight = 0  # as charged to this host for another's call
        self.parts: list[Part] = []


class Part:
    """A node of one gate's formula.

    A leaf is satisfied when it has `offers`. Any other node needs all its children if `every`, and
    otherwise one. `ready` holds the children that are satisfied.
    """

    __slots__ = ("children", "cluster", "due", "every", "gate", "leaf", "offers", "parent", "paused", "ready")

    def __init__(self, gate: str, leaf: int = -1, every: bool = False) -> None:
        self.gate = gate
        self.leaf = leaf
        self.every = every
        self.children: list[Part] = []
        self.parent: Part | None = None
        self.cluster = self
        self.ready: dict[Part, None] = {}
        self.offers: dict[IndexedCall, list[EventOffer]] = {}
        # Only for the top node of a cluster.
        self.due = False  # it is satisfied, and waits to be searched
        self.paused = False  # it is being searched, or its event waits for a poll

    @property
    def satisfied(self) -> bool:
        return len(self.ready) == len(self.children) if self.every else bool(self.ready or self.offers)


class OfferIndex:
    """The formula of each gate that is on offer, and the clusters that are due for a search."""

    def __init__(self, tree: Tree, random: Random) -> None:
        self._tree = tree
        self._random = random
        self._gates: dict[str, dict[int, Part]] = {}
        self.due: list[Part] = []

    def add(self, call: IndexedCall) -> None:
        leaf = self._tree.leaves[call.leaf]
        for offer in call.events:
            part = self._part(leaf.gate(offer.gate), call.leaf)
            if call in part.offers:
                part.offers[call].append(offer)
                continue
            part.offers[call] = [offer]
            call.parts.append(part)
            # Up through the parts that this one satisfies.
            child = part
            while (parent := child.parent) is not None and child not in parent.ready:
                parent.ready[child] = None
                if parent.every and len(parent.ready) < len(parent.children):
                    break
                child = parent
            self._make_due(part.cluster)

    def remove(self, call: IndexedCall) -> None:
        call.live = False
        for part in call.parts:
            del part.offers[call]
            if part.offers:
                continue
            if part.gate not in self._tree.shared_gates:
                del self._gates[part.gate][part.leaf]
                if not self._gates[part.gate]:
                    del self._gates[part.gate]
            child = part
            while (parent := child.parent) is not None and child in parent.ready:
                del parent.ready[child]
                if parent.ready and not parent.every:
                    break
                child = parent

    def take_due(self) -> Part | None:
        """A cluster that may have an event, picked at random. It stays paused until `resume`."""
        due = self.due
        while due:
            if len(due) > 1:
                pick = self._random.randrange(len(due))
                due[pick], due[-1] = due[-1], due[pick]
            cluster = due.pop()
            cluster.due = False
            if cluster.satisfied:
                cluster.paused = True
                return cluster
        return None

    def resume(self, cluster: Part, again: bool) -> None:
        """Ends a cluster's pause. It is searched once more if `again`, or if offers came meanwhile."""
        again |= cluster.due
        cluster.paused = cluster.due = False
        if again:
            self._make_due(cluster)

    def _make_due(self, cluster: Part) -> None:
        if not cluster.due and cluster.satisfied:
            cluster.due = True
            if not cluster.paused:
                self.due.append(cluster)

    def _part(self, gate: str, leaf: int) -> Part:
        parts = self._gates.get(gate)
        if parts is None:
            parts = self._gates[gate] = self._formula(gate) if gate in self._tree.shared_gates else {}
        if leaf not in parts:
            parts[leaf] = Part(gate, leaf)
        return parts[leaf]

    def _formula(self, gate: str) -> dict[int, Part]:
        """Builds the formula of a gate that some node lists, and returns its leaves by place."""
        leaves: dict[int, Part] = {}
        stack: list[Part] = []
        for place, item in enumerate(self._tree.items):
            if isinstance(item, Leaf):
                leaves[place] = Part(gate, place)
                stack.append(leaves[place])
                continue
            part = Part(gate, every=gate in item.gates)
            sides = [s.children if s.children and s.every == part.every else [s] for s in stack[-2:]]
            shorter, part.children = sorted(sides, key=len)
            part.children += shorter
            stack[-2:] = [part]
        walk = list(stack if stack[0].every else stack[0].children)
        for part in walk:
            for child in part.children:
                child.parent, child.cluster = part, part.cluster
            walk += part.children
        return leaves

    def waiting(self) -> list[tuple[str, list[int], list[int]]]:
        """For each gate on offer: the leaves that offer it, and those that they are waiting for."""
        report = []
        for gate, parts in self._gates.items():
            offering = [part for part in parts.values() if part.offers]
            walk = list({part.cluster: None for part in offering if not part.cluster.satisfied})
            for part in walk:
                walk += [child for child in part.children if not child.satisfied]
            if offering:
                missing = sorted(part.leaf for part in walk if not part.children)
                report.append((gate, sorted(part.leaf for part in offering), missing))
        return report
