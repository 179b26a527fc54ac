"""Barriers. Each arrival is a new agent, so one round cannot be mistaken for the next."""

from __future__ import annotations

from peerd.client.connection.runner import Runner
from peerd.client.meeting.topic_agent import Deadline, TopicAgent, at_least_one, topic_of, unique_name
from peerd.errors import Disconnected, Timeout

_GATE = "go"


async def pass_barrier(runner: Runner, name: str, parties: int, timeout: float | None) -> int:
    topic, deadline = topic_of("barrier", name), Deadline(timeout)
    if at_least_one("parties", parties) == 1:
        return 0
    with TopicAgent(runner, unique_name("barrier"), topic, [_GATE], [int(parties)]) as party:
        while (place := await _try(party, parties, deadline)) is None:
            pass
        return place


async def _try(party: TopicAgent, parties: int, deadline: Deadline) -> int | None:
    view = party.view
    full = len(view.members) >= parties
    try:
        event = await party.step(
            {"gate": _GATE}, parties=parties, timeout=deadline.left(full), view=view if full else None
        )
    except Timeout:
        arrived = len(party.view.members) or 1
        cause = f"{arrived} of {parties} parties arrived" if arrived < parties else "a party did not answer"
        raise Timeout(f"{cause} in time") from None
    except Disconnected:
        if all(len(members) < parties for members in party.seen.values()):
            return None
        raise Disconnected(
            "a host was lost just as the barrier filled; the other parties may have passed it", in_doubt=True
        ) from None
    if event is None:
        return None
    # All see the same list, so they agree on who is left over for the next round.
    agents = [member["agent"] for member in party.seen[event["epoch"]]]
    place = agents.index(party.agent)
    return place % parties if place < len(agents) - len(agents) % parties else None
