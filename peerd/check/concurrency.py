"""Concurrent steps, conflicts and confusions, as in Rozenberg and Engelfriet, "Elementary Net Systems".

Two enabled transitions are concurrent if they can fire as one step, and in conflict otherwise. There is
confusion when firing a transition that is concurrent with another changes the other's conflicts.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from peerd.check.budget import Budget
from peerd.check.petri.nets import Marking, NetModel, Rule

_PULSE_STATES = 64


@dataclass
class Findings:
    """Each finding once, with the nearest state that shows it."""

    concurrent: dict[tuple[str, str], Marking] = field(default_factory=dict)
    conflicts: dict[tuple[str, str], Marking] = field(default_factory=dict)
    # The confused transition, the one that confuses it, and "increasing", "decreasing" or "changing".
    confusions: dict[tuple[str, str, str], Marking] = field(default_factory=dict)


def analyse(model: NetModel, states: Iterable[Marking], budget: Budget) -> Findings:
    findings = Findings()
    rivals = _rivals(model.rules)
    for number, state in enumerate(states):
        if number % _PULSE_STATES == 0:
            budget.pulse(f"concurrency in {number:,} states")
        counts = model.counts(state)
        conflicts = {r: _conflicts(r, rivals[r], counts) for r in model.rules if r.enabled(counts)}
        after = {rule: rule.fire(counts) for rule in conflicts}
        for one, other in itertools.combinations(conflicts, 2):
            if other in conflicts[one]:
                findings.conflicts.setdefault((one.name, other.name), state)
                continue
            findings.concurrent.setdefault((one.name, other.name), state)
            for rule, fired in ((one, other), (other, one)):
                before, now = conflicts[rule], _conflicts(rule, rivals[rule], after[fired])
                if now != before:
                    kind = "increasing" if now > before else "decreasing" if now < before else "changing"
                    findings.confusions.setdefault((rule.name, fired.name, kind), state)
    return findings


def _rivals(rules: list[Rule]) -> dict[Rule, list[Rule]]:
    """For each rule, the others that touch one of its places. No other can be in conflict with it."""
    touched = {rule: [p for p, _ in (*rule.at_least, *rule.at_most, *rule.changes)] for rule in rules}
    users: dict[int, list[Rule]] = {}
    for rule, places in touched.items():
        for place in places:
            users.setdefault(place, []).append(rule)
    return {
        rule: list(dict.fromkeys(other for place in places for other in users[place] if other is not rule))
        for rule, places in touched.items()
    }


def _conflicts(rule: Rule, rivals: list[Rule], counts: Sequence[int]) -> set[Rule]:
    return {other for other in rivals if other.enabled(counts) and not _are_a_step(rule, other, counts)}


def _are_a_step(one: Rule, other: Rule, counts: Sequence[int]) -> bool:
    taken = dict(one.at_least)
    return (
        all(counts[place] >= weight + taken.get(place, 0) for place, weight in other.at_least)
        and one.enabled(other.fire(counts))
        and other.enabled(one.fire(counts))
    )
