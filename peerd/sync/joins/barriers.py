"""The barriers at which parties wait, for `groups`. docs/rooms.md gives the convention that it reads.

Each waiting party advertises to the whole mesh. So every host can count them, and need ask no other.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice

from peerd.data.values import Value
from peerd.ports import HostId
from peerd.sync.joins.bids import Heard
from peerd.sync.state import SyncState

# Adverts that one call looks at, in one turn of the loop.
BARRIER_SURVEY_ADVERTS = 4096

_TOPIC = "peerd.barrier/"


def waiting_barriers(state: SyncState, adverts: Iterable[Heard]) -> list[dict[str, Value]]:
    arrivals: dict[tuple[str, int], set[tuple[HostId, str]]] = {}
    for heard in islice(adverts, BARRIER_SURVEY_ADVERTS):
        topic, gates, arity = heard.kind
        parties = heard.fields.outputs.get(0)
        if topic.startswith(_TOPIC) and gates == arity == 1 and type(parties) is int and parties > 1:
            arrivals.setdefault((topic[len(_TOPIC) :], parties), set()).add((heard.host, heard.agent))
    names = {host.id: host.name for host in (state.streams.me, *state.streams.hosts.values())}
    return [
        {
            "name": name,
            "parties": parties,
            "waiting": [{"agent": agent, "host": names.get(host, host)} for host, agent in sorted(agents)],
        }
        for (name, parties), agents in sorted(arrivals.items())
    ]
