"""Finds every way to keep a plan: an itinerary for each agent, and a taker for each giver.

Agents that share nothing are searched apart, as teams. Within a team each decision adds its constraints
to one network, and is taken back as soon as they conflict.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from peerd_routes import conflicts
from peerd_routes.conflicts import Conflict
from peerd_routes.itineraries import Chain, Itinerary, Pair, Part, itineraries, meet
from peerd_routes.model import Counter, Plan, some
from peerd_routes.network import Network
from peerd_routes.times import Span

# The work allowed for one plan, in constraints tried and points timed: some seconds.
ROUTES_SEARCH_STEPS = 3_000_000
# Reasons kept for one team, when each of its ways fails for another.
ROUTES_CONFLICTS_SHOWN = 10

# It makes each of its choices in turn, and takes it back when it is resumed.
_Decision = Callable[[], Iterator[None]]


class OutOfSteps(Exception):
    pass


class Budget:
    def __init__(self, steps: int) -> None:
        self.left = steps

    def spend(self, steps: int) -> None:
        self.left -= steps
        if self.left < 0:
            raise OutOfSteps


class Handover(NamedTuple):
    # When the taker gets the object, and when the giver parts with it.
    window: Span
    given: Span
    pair: Pair


class Way(NamedTuple):
    itineraries: dict[str, Itinerary]
    # For each agent, the window of each point.
    windows: dict[str, list[Span]]
    # The earliest first.
    handovers: list[Handover]
    # For each object, one entry for each copy that an agent starts with.
    sources: dict[str, list[str]]


def teams(plan: Plan) -> list[list[str]]:
    """Each agent of a team comes after one that it deals with, so that conflicts show early."""
    topics = {
        agent: [deed.object or plan.counter(agent, stop.place, deed) for stop, deed in route.deeds()]
        for agent, route in plan.routes.items()
    }
    sharing: dict[object, list[str]] = {}
    for agent, own in topics.items():
        for topic in own:
            sharing.setdefault(topic, []).append(agent)
    found = []
    while topics:
        team = [next(iter(topics))]
        for agent in team:
            for topic in topics.pop(agent, ()):
                team += sharing.pop(topic, ())
        found.append(list(dict.fromkeys(team)))
    return found


def _combinations(decisions: list[_Decision]) -> Iterator[None]:
    """Nested loops over the decisions, which may be too many for recursion."""
    loops: list[Iterator[None]] = [iter([None])]
    while loops:
        if next(loops[-1], True):
            loops.pop()
        elif len(loops) > len(decisions):
            yield
        else:
            loops.append(decisions[len(loops) - 1]())


class Search:
    """Iterating gives a team's ways, or raises `OutOfSteps`. If there is none, `conflicts` says why."""

    def __init__(self, plan: Plan, suppliers: dict[str, list[str]], team: list[str], budget: Budget) -> None:
        self.conflicts: dict[Conflict, None] = {}
        self.more_conflicts = False
        self._plan, self._suppliers, self._team, self._spend = plan, suppliers, team, budget.spend
        self._network = Network(budget.spend)
        self._unseen = {agent: itineraries(agent, plan.routes[agent], budget.spend) for agent in team}
        self._seen: dict[str, list[Itinerary]] = {agent: [] for agent in team}
        self._chosen: dict[str, Itinerary] = {}
        self._chains: dict[str, Chain] = {}
        self._parts: dict[Counter, list[Part]] = {}
        self._pairs: list[Pair] = []
        self._sources: dict[str, list[str]] = {}

    def __iter__(self) -> Iterator[Way]:
        fixed = [agent for agent in self._team if self._itinerary(agent, 1) is None]
        if self._all_have_partners(fixed):
            for _ in _combinations(self._decisions(fixed)):
                yield self._way()

    def _fail(self, conflict: Callable[[], Conflict]) -> None:
        if len(self.conflicts) < ROUTES_CONFLICTS_SHOWN:
            self.conflicts[conflict()] = None
        else:
            self.more_conflicts = True

    def _itinerary(self, agent: str, number: int) -> Itinerary | None:
        seen = self._seen[agent]
        while len(seen) <= number and (found := next(self._unseen[agent], None)):
            seen.append(found)
        return seen[number] if number < len(seen) else None

    def _counters(self, agents: list[str]) -> dict[Counter, list[str]]:
        found: dict[Counter, list[str]] = {}
        for agent in agents:
            for stop, deed in self._plan.routes[agent].deeds():
                found.setdefault(self._plan.counter(agent, stop.place, deed), []).append(agent)
        return found

    def _counter(self, part: Part) -> Counter:
        return self._plan.counter(part.agent, part.stop.place, part.deed)

    def _all_have_partners(self, fixed: list[str]) -> bool:
        """Names every object that lacks a partner whatever is chosen. The search would stop at the first."""
        open_counters = self._counters(sorted(set(self._team) - set(fixed)))
        parts: dict[Counter, list[Part]] = {}
        for agent in fixed:
            for part in self._seen[agent][0].parts:
                parts.setdefault(self._counter(part), []).append(part)
        for counter, own in parts.items():
            if counter not in open_counters and (conflict := _imbalance(own)):
                self.conflicts[conflict] = None
        return not self.conflicts

    def _decisions(self, fixed: list[str]) -> list[_Decision]:
        """What leaves no choice comes first. A pairing comes as soon as all its agents are placed."""
        order = {agent: turn for turn, agent in enumerate(dict.fromkeys(fixed + self._team))}
        turns: list[tuple[int, int, _Decision]] = []
        turns += [(turn, 0, partial(self._place, agent)) for agent, turn in order.items()]
        handlers: dict[str, dict[str, None]] = {}
        for counter, agents in self._counters(list(order)).items():
            turn, several = order[agents[-1]], len(agents) > 2
            turn = max(turn, len(fixed) - 1) if several else turn
            turns.append((turn, 3 if several else 1, partial(self._pair_all, counter)))
            if counter.object is not None:
                handlers.setdefault(counter.object, {}).update(dict.fromkeys(agents))
        for name, own in handlers.items():
            turns.append((max(order[agent] for agent in own), 2, partial(self._supply, name, list(own))))
        return [decision for *_, decision in sorted(turns, key=lambda turn: turn[:2])]

    def _place(self, agent: str) -> Iterator[None]:
        number = 0
        while itinerary := self._itinerary(agent, number):
            number += 1
            self._spend(len(itinerary.stops))
            mark = self._network.mark()
            chain = Chain(self._network, itinerary, itinerary.gaps, itinerary.dues)
            if cycle := next(filter(None, (chain.pin(*due) for due in itinerary.dues.items())), None):
                self._fail(partial(conflicts.timing, cycle))
            else:
                self._chosen[agent], self._chains[agent] = itinerary, chain
                lists = [self._parts.setdefault(self._counter(part), []) for part in itinerary.parts]
                for parts, part in zip(lists, itinerary.parts, strict=True):
                    parts.append(part)
                yield
                for parts in lists:
                    parts.pop()
            self._network.undo(mark)

    def _pair_all(self, counter: Counter) -> Iterator[None]:
        parts = self._parts.get(counter, [])
        self._spend(1 + len(parts))
        if conflict := _imbalance(parts):
            self._fail(lambda: conflict)
            return
        sides = [[part for part in parts if part.deed.gives == gives] for gives in (False, True)]
        choosers, others = sorted(sides, key=lambda side: len({part.agent for part in side}))
        partners: dict[Part, Part] = {}
        agents = list(dict.fromkeys(part.agent for part in choosers))
        later = {agent: agents[turn + 1 :] for turn, agent in enumerate(agents)}
        pairings: list[_Decision] = [
            partial(self._pair, part, others, partners, later[part.agent]) for part in choosers
        ]
        yield from _combinations(pairings)

    def _pair(
        self, part: Part, others: list[Part], partners: dict[Part, Part], later: list[str]
    ) -> Iterator[None]:
        self._spend(len(others))
        candidates = _candidates(part, others, partners, later)
        if not candidates:
            self._explain(part, [other for other in others if other not in partners], later)
        for other in candidates:
            pair = Pair(part, other) if part.deed.gives else Pair(other, part)
            mark = self._network.mark()
            if cycle := meet(self._network, self._chains, pair):
                self._fail(partial(conflicts.timing, cycle))
            else:
                partners[other] = part
                self._pairs.append(pair)
                yield
                del partners[other], self._pairs[-1]
                self._network.undo(mark)

    def _explain(self, part: Part, free: list[Part], later: list[str]) -> None:
        """A dead end that comes only of an earlier skip is no fault of the plan."""
        if not any(_can_pair(part, other) for other in free):
            self._fail(partial(conflicts.unpaired, [part], part.deed.gives))
        elif not later and free[0].agent == part.agent:
            self._fail(partial(conflicts.unpaired, free[:1], free[0].deed.gives))

    def _supply(self, name: str, agents: list[str]) -> Iterator[None]:
        """Goes on only if nobody gives the object without having it."""
        parts = [part for agent in agents for part in self._chosen[agent].parts if part.deed.object == name]
        self._spend(sum(len(self._chosen[agent].parts) for agent in agents))
        unheld, suppliers = _unheld(parts), self._suppliers.get(name)
        if suppliers and (wrong := [part for part in unheld if part.agent not in suppliers]):
            message = (
                f"{wrong[0].agent} gives {name} when it does not have it: {some(suppliers)} starts with it"
            )
            self._fail(partial(conflicts.about, "not_held", message, wrong[:1]))
        elif not suppliers and len(unheld) > 1:
            message = f"{name} would have two holders: it is given twice before it is taken"
            self._fail(partial(conflicts.about, "not_held", message, unheld[:2]))
        elif not unheld and any(part.deed.gives for part in parts):
            message = f"{name} is never given by an agent that has it: each takes it first"
            self._fail(partial(conflicts.about, "never_given", message, parts))
        else:
            self._sources[name] = [part.agent for part in unheld]
            yield

    def _way(self) -> Way:
        known = self._network.windows()
        self._spend(sum(4 * len(itinerary.gaps) for itinerary in self._chosen.values()))
        handovers = []
        for pair in self._pairs:
            given, taken = (known[self._chains[part.agent].moment(part)] for part in pair)
            handovers.append(Handover(taken, given, pair))
        handovers.sort(key=lambda handover: (handover.window, handover.pair.giver.stop.where))
        windows = {agent: chain.windows(known) for agent, chain in self._chains.items()}
        return Way(dict(self._chosen), windows, handovers, dict(self._sources))


def _can_pair(part: Part, other: Part) -> bool:
    """An agent can be its own partner only by collecting what it has left."""
    giver, taker = (part, other) if part.deed.gives else (other, part)
    in_order = (giver.step, giver.position) < (taker.step, taker.position)
    return part.agent != other.agent or (part.deed.kind == "async" and in_order)


def _candidates(part: Part, others: list[Part], partners: dict[Part, Part], later: list[str]) -> list[Part]:
    """Two agents pair their parts in order: any times that allow a crossed pairing allow that too.

    So a part is skipped only if one of the agents that choose `later` might have it.
    """
    free: dict[str, list[Part]] = {}
    for other in others:
        if other not in partners:
            free.setdefault(other.agent, []).append(other)
        elif partners[other].agent == part.agent:
            free[other.agent] = []
    found = []
    for agent, own in free.items():
        may_skip = any(rival != agent or part.deed.kind == "async" for rival in later)
        found += own if may_skip else own[:1]
    return [other for other in found if _can_pair(part, other)]


def _imbalance(parts: list[Part]) -> Conflict | None:
    surplus = sum(1 if part.deed.gives else -1 for part in parts)
    if not surplus:
        return None
    return conflicts.unpaired([part for part in parts if part.deed.gives == (surplus > 0)], surplus > 0)


def _unheld(parts: list[Part]) -> list[Part]:
    """The parts in which an agent gives what it has not taken, and so must have had from the start."""
    found = []
    held: dict[str, int] = {}
    for part in parts:
        count = held.get(part.agent, 0)
        if part.deed.gives and count == 0:
            found.append(part)
            count = 1
        if part.deed.kind != "loan":
            count += -1 if part.deed.gives else 1
        held[part.agent] = count
    return found
