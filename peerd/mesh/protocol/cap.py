"""The link cap: which link to give up, so that the mesh stays connected.

Every link has a rank that all hosts compute alike. A link with a way round it over links of higher rank
can go even while other hosts drop theirs, because the lowest link of a cycle is the only one it loses.
"""

from __future__ import annotations

import random
from collections.abc import Iterable, Mapping

from peerd.mesh.protocol.frames import PINNED, Life
from peerd.mesh.protocol.link import Link
from peerd.mesh.protocol.routing import Routing
from peerd.ports import HostId

# A link that was asked for this recently is the last to go.
LINK_WANTED_SECONDS = 10.0


def counted(links: Iterable[Link]) -> list[Link]:
    return [link for link in links if link.purpose != PINNED]


def _rank(a: Life, b: Life) -> int:
    return int.from_bytes(a[8:]) ^ int.from_bytes(b[8:])


def has_way_round(routing: Routing, target: Life, above: int = -1) -> bool:
    """True if the neighbour `target` can be reached without its link, over links ranked above `above`."""
    seen, queue = {routing.life: None}, [routing.life]
    for life in queue:
        for other in routing.onward(life):
            if other not in seen and _rank(life, other) > above and (life, other) != (routing.life, target):
                if other == target:
                    return True
                seen[other] = None
                queue.append(other)
    return False


def redundant(routing: Routing, links: list[Link], now: float, insist: bool) -> Link | None:
    """The least used link that is safe to drop. With `insist`, failing that, any with a way round it."""
    links = sorted(links, key=lambda link: (link.used, _rank(routing.life, link.life)))
    plain = [link for link in links if now - link.wanted > LINK_WANTED_SECONDS]
    for link in plain:
        if has_way_round(routing, link.life, _rank(routing.life, link.life)):
            return link
    if not insist:
        return None
    wanted = sorted((link for link in links if link not in plain), key=lambda link: link.wanted)
    return next((link for link in plain + wanted if has_way_round(routing, link.life)), None)


def detour(routing: Routing, links: Mapping[Life, Link], random: random.Random) -> HostId | None:
    """A host to link to, if a neighbour is over its cap and cannot drop this host without cutting it off."""
    for link in counted(links.values()):
        record = routing.records.get(link.life)
        if record is not None and record.room < 0 and not has_way_round(routing, link.life):
            beyond = [life for life, route in routing.routes.items() if route[0] == link.life != life]
            roomy = [routing.records[life].host for life in beyond if routing.records[life].room > 0]
            return random.choice(roomy) if roomy else None
    return None
