"""Who holds an object, from the records that agents keep of their transfers.

An agent's own last record is the truth about that agent. Both sides of a transfer record it under one
ticket: as `pending` before it can happen, and as `done` or `failed` once they know.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

from peerd import BadRequest
from peerd_routes.model import START, Plan, Route, some
from peerd_routes.times import Json

CUSTODY = "routes.custody"
PENDING, DONE, FAILED = "pending", "done", "failed"


class Transfer(NamedTuple):
    """An object that is left has no taker, and one that is collected no giver."""

    ticket: str
    # It rises with each transfer of the object.
    turn: int
    giver: str | None
    taker: str | None
    place: str


class Record(NamedTuple):
    object: str
    agent: str
    # It rises with each record of this agent about this object.
    number: int
    outcome: str
    transfer: Transfer

    def fields(self, run: str) -> tuple[Any, ...]:
        return CUSTODY, run, *self[:-1], self.transfer._asdict()

    @property
    def holds(self) -> bool:
        return self.agent == {DONE: self.transfer.taker, FAILED: self.transfer.giver}.get(self.outcome)


def pattern(run: str, name: object = str) -> tuple[object, ...]:
    return (
        CUSTODY,
        run,
        name,
        str,
        int,
        str,
        {"ticket": str, "turn": int, "giver": ..., "taker": ..., "place": str},
    )


def read_record(fields: tuple[Any, ...]) -> Record | None:
    """`fields` match `pattern`. None if they make no sense all the same."""
    *_, name, agent, number, outcome, facts = fields
    transfer = Transfer(*(facts[field] for field in Transfer._fields))
    sides = transfer.giver, transfer.taker
    if (
        outcome in (PENDING, DONE, FAILED)
        and agent in sides
        and all(isinstance(s, str | None) for s in sides)
    ):
        return Record(name, agent, number, outcome, transfer)
    return None


class History:
    """What some records, of one object, add up to."""

    def __init__(self, records: Iterable[Record]) -> None:
        self.last: dict[str, Record] = {}
        self._words: dict[Transfer, dict[str, str]] = {}
        for record in sorted(records, key=lambda record: record.number):
            self.last[record.agent] = record
            self._words.setdefault(record.transfer, {})[record.agent] = record.outcome

    def word(self, transfer: Transfer, agent: str | None) -> str:
        return self._words.get(transfer, {}).get(agent or "", PENDING)

    def outcomes(self) -> dict[Transfer, str]:
        """Either side's word settles a transfer. It stays pending if neither knows, or they disagree."""
        known = {transfer: set(words.values()) - {PENDING} for transfer, words in self._words.items()}
        return {transfer: words.pop() if len(words) == 1 else PENDING for transfer, words in known.items()}

    def whereabouts(self, first_holder: str | None) -> Json:
        facts: Json = {"state": "held", "holder": first_holder, "node": None, "between": None}
        outcomes = self.outcomes()
        if outcomes:
            last = max(outcomes, key=lambda t: (t.turn, outcomes[t] == DONE, outcomes[t] == PENDING))
            if outcomes[last] == PENDING:
                return facts | {"state": "in_doubt", "holder": None, "between": [last.giver, last.taker]}
            facts["holder"] = last.taker if outcomes[last] == DONE else last.giver
            if facts["holder"] is None:
                return facts | {"state": "left", "node": last.place}
        return facts


def first_holder(plan: Plan, name: str, suppliers: list[str]) -> str | None:
    """The one agent that has the object at the start."""
    agents = suppliers or [agent for agent, route in plan.routes.items() if _gives_first(route, name)]
    if len(agents) > 1:
        raise BadRequest(
            f"{some(agents)} could each start with {name}; to follow it, give each object its own name"
        )
    return agents[0] if agents else None


def _gives_first(route: Route, name: str) -> bool:
    empty_handed = {START}
    for number, stop in enumerate(route.stops):
        if number in empty_handed:
            deeds = [d for d in stop.deeds if d.object == name and (d.gives or d.kind != "loan")]
            if not deeds:
                empty_handed.update(route.moves[number])
            elif deeds[0].gives:
                return True
    return False
