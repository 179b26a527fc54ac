"""The texts that stand for channels and their ends.

A channel's id is the id of the host that made it, a dash, random digits, and one digit for its type. So any
host knows where to start looking for an end, and what may be done with it.
"""

from __future__ import annotations

import functools
from random import Random
from typing import NamedTuple

from peerd.data.channel_types import ENDS
from peerd.data.names import is_host_id
from peerd.data.values import brief
from peerd.errors import BadRequest, NotFound

_DIGITS = {kind: f"{place:x}" for place, kind in enumerate(ENDS)}
_TYPES = {digit: kind for kind, digit in _DIGITS.items()}
_ID_CHARS = 33

SOURCE, SINK = 0, 1


class Ref(NamedTuple):
    """Names one end."""

    channel: str
    side: int

    @property
    def type(self) -> str:
        return _TYPES[self.channel[-1]]

    @property
    def is_source(self) -> bool:
        return ENDS[self.type][self.side].startswith("source")

    @property
    def text(self) -> str:
        return f"{self.channel}.{ENDS[self.type][self.side]}"


def new_id(host: str, kind: str, random: Random) -> str:
    return f"{host}-{random.getrandbits(60):015x}{_DIGITS[kind]}"


def type_of(channel: str) -> str:
    return _TYPES[channel[-1]]


def maker_of(channel: str) -> str:
    return channel[:16]


def ends_of(channel: str) -> list[str]:
    return [Ref(channel, side).text for side in (0, 1)]


@functools.lru_cache(1024)
def _is_id(text: str) -> bool:
    maker, _, rest = text.partition("-")
    return is_host_id(maker) and is_host_id(rest) and rest[-1] in _TYPES


def read_id(value: object) -> str:
    if type(value) is not str or len(value) != _ID_CHARS or not _is_id(value):
        raise BadRequest(f"expected a channel's id, not {brief(value)}")
    return value


@functools.lru_cache(1024)
def _parse(text: str) -> Ref | None:
    channel, _, role = text.partition(".")
    if not _is_id(channel) or role not in ENDS[type_of(channel)]:
        return None
    return Ref(channel, ENDS[type_of(channel)].index(role))


def parse_end(text: str) -> Ref | None:
    return _parse(text) if len(text) < 2 * _ID_CHARS else None


def read_end(value: object) -> Ref:
    if type(value) is not str:
        raise BadRequest(f"an end is one of the two texts that channel.create gives, not {brief(value)}")
    ref = parse_end(value)
    if ref is None:
        raise NotFound(f"no channel has the end {brief(value)}; channel.create and channel.list give ends")
    return ref


def no_such_channel() -> NotFound:
    return NotFound("the end's channel was destroyed, or never made; `peerctl channel list` shows the others")
