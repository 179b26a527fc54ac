"""Room names, and the tuples by which `find` lists the live rooms."""

from __future__ import annotations

from typing import TypedDict

import peerd

# A member refreshes its tuple, so that one that is frozen drops out of the list.
PRESENCE_REFRESH_SECONDS = 2.0
PRESENCE_TTL_SECONDS = 6.0
# With its prefix it must fit a topic.
ROOM_CHARS = 200

_TAG = "peerd.video"


class Listing(TypedDict):
    room: str
    members: int
    speaker: str | None  # the speaker's host
    hosts: list[str]


def topic_of(room: str) -> str:
    if not 0 < len(room) <= ROOM_CHARS or not room.isprintable():
        raise peerd.BadRequest(f"a room's name is 1 to {ROOM_CHARS} printable characters")
    return f"{_TAG}/{room}"


async def announce(client: peerd.AsyncClient, room: str, member: str, speaking: bool) -> None:
    """Replaces the member's tuple. A full space only keeps the member off the list."""
    pipeline = client.pipeline()
    pipeline.take(_TAG, room, member, bool, timeout=0)
    pipeline.out(_TAG, room, member, speaking, keep="connection", ttl=PRESENCE_TTL_SECONDS)
    await pipeline.run(return_exceptions=True)


def live_rooms(client: peerd.Client) -> tuple[list[Listing], list[str]]:
    """The rooms by name, and the hosts that did not answer."""
    lookup = client.find(_TAG, str, str, bool)
    found = {(match[1], match[2]): (match.host, match[3]) for match in lookup}
    rooms: dict[str, Listing] = {}
    for (name, _), (host, speaking) in sorted(found.items()):
        room = rooms.setdefault(name, Listing(room=name, members=0, speaker=None, hosts=[]))
        room["members"] += 1
        room["hosts"] = sorted({*room["hosts"], host})
        if speaking:
            room["speaker"] = host
    return list(rooms.values()), list(lookup.missed)
