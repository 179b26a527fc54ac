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
    with TopicAgent(runner, unique_name("barrier"), topic, [_GATE], [int(parties)]) as arrival:
        while (place := await _try(arrival, parties, deadline)) is None:
            pass
        return place


async def _try(arrival: TopicAgent, parties: int, deadline: Deadline) -> int | None:
    """One step towards passing. Returns this party's index among those that passed, or None to go on."""
    view = arrival.view
    full = len(view.members) >= parties
    try:
        event = await arrival.step(
            {"gate": _GATE}, parties=parties, timeout=deadline.left(full), view=view if full else None
        )
    except Timeout:
        arrived = len(arrival.view.members) or 1
        cause = f"{arrived} of {parties} parties arrived" if arrived < parties else "a party did not answer"
        raise Timeout(f"{cause} in time") from None
    except Disconnected:
        if all(len(members) < parties for members in arrival.seen.values()):
            return None
        raise Disconnected(
            "a host was lost just as the barrier filled; the other parties may have passed it", in_doubt=True
        ) from None
    if event is None:
        return None
    # More parties may have met than the barrier needs. All see the same list of members, so they agree on
    # who passes and who is left over for the next round.
    agents = [member["agent"] for member in arrival.seen[event["epoch"]]]
    place = agents.index(arrival.agent)
    return place % parties if place < len(agents) - len(agents) % parties else None
