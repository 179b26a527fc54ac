"""The bytes on a link. Every reader here raises `PeerdError` for anything it does not expect."""

from __future__ import annotations

import struct
from typing import Any, NamedTuple

from peerd import limits
from peerd.data import cbor, checks
from peerd.data.names import read_group, read_name, read_seconds
from peerd.errors import BadRequest
from peerd.ports import HostId

# One run of one host: the eight bytes of its id, then eight of its random incarnation. Links, routes and
# streams join lives, so nothing from an earlier start or from a clone can be taken for this one.
Life = bytes
LIFE_BYTES = 16
# How the incarnation of a guest begins.
GUEST_MARK = b"gues"

# The kind of frame in the first byte, and the length of the rest in the other three.
HEAD = struct.Struct(">I")
HELLO, ACCEPT, BYE, POLL, RECORD, SEGMENT = range(6)
# From protocol 2 on.
TIMEOUT = 6
SUBSCRIBE, UNSUBSCRIBE, DELTAS, HAVE, WANT = FLOODING_KINDS = range(10, 15)
PING, ECHO, DETOUR = DETOUR_KINDS = range(15, 18)

# Head, hops left, target, source, flag, source's period, target's period, offset, acknowledged, round.
SEGMENT_HEAD = struct.Struct(">IB16s16sBIIQQH")
DATA, OPEN, RESET, PROBE, GAP = range(5)

# Head, life, serial. It tells a record that is already known without decoding it.
RECORD_HEAD = struct.Struct(">I16sQ")

# Every link starts in protocol 1, because a host that speaks only that refuses any other hello. It also
# refuses any new frame or field. What it does accept, and even passes on, is a record that lists a neighbour
# whom nobody else has heard of. So a record gives its host's newest protocol as such a neighbour: these
# bytes, which begin with an id that no key has, and two for the number.
HELLO_PROTOCOL = 1
_PROTOCOL_MARK = bytes(8) + b"speaks"

# Why a link was dialled: by `--peer`, to reach a host at all, to spare a stream its relays, or for the room.
PINNED, NEEDED, WANTED, SPARE = PURPOSES = "pinned", "needed", "wanted", "spare"
# Why a link is ended.
LEAVING, FULL, DUPLICATE = "leaving", "full", "duplicate"


def host_of(life: Life) -> HostId:
    return life[:8].hex()


def is_guest(life: Life) -> bool:
    return life[8:12] == GUEST_MARK


def frame(kind: int, body: bytes = b"") -> bytes:
    return HEAD.pack(kind << 24 | len(body)) + body


POLL_FRAME = frame(POLL)


def _read(body: bytes, check: checks.Check) -> Any:
    return check(cbor.decode(body, limits.PEER_MESSAGE_VALUES))


def read_segment_head(data: bytes, start: int, end: int) -> tuple[Any, ...]:
    body = start + SEGMENT_HEAD.size
    if body > end:
        raise BadRequest("a segment is too short")
    head = SEGMENT_HEAD.unpack_from(data, start)
    if head[4] != DATA and (head[4] > GAP or body != end):
        raise BadRequest("a segment has an unknown flag, or bytes that its flag does not allow")
    return head


class Hello(NamedTuple):
    incarnation: bytes
    name: str
    purpose: str | None  # None from the end that did not dial
    holds_another: bool  # whether the sender has another tunnel to the receiver


def write_hello(hello: Hello) -> bytes:
    return frame(HELLO, HELLO_PROTOCOL.to_bytes(2) + cbor.encode(list(hello)))


def read_protocol(body: bytes) -> int:
    """The first two bytes of a hello, which mean the same in every version."""
    if len(body) < 2:
        raise BadRequest("a hello starts with its protocol version")
    return int.from_bytes(body[:2])


def _incarnation(value: Any) -> bytes:
    if type(value) is not bytes or len(value) != 8:
        raise BadRequest("an incarnation is eight bytes")
    return value


_HELLO = checks.record(
    incarnation=_incarnation,
    name=read_name,
    purpose=checks.optional(checks.one_of(*PURPOSES)),
    holds_another=checks.flag,
)


def read_hello(body: bytes) -> Hello:
    return Hello(*_read(body[2:], _HELLO))


def write_accept(serial: int) -> bytes:
    return frame(ACCEPT, cbor.encode(serial))


def read_accept(body: bytes) -> int:
    return int(_read(body, checks.count))


def write_timeout(seconds: float) -> bytes:
    return frame(TIMEOUT, cbor.encode(seconds))


def read_timeout(body: bytes) -> float:
    return min(float(_read(body, read_seconds)), limits.LINK_SILENCE_MOST_SECONDS)


def write_bye(reason: str) -> bytes:
    return frame(BYE, cbor.encode(reason))


def read_bye(body: bytes) -> str:
    return str(_read(body, checks.one_of(LEAVING, FULL, DUPLICATE)))


class Record(NamedTuple):
    """What one life says of itself. A higher serial supersedes a lower one."""

    life: Life
    serial: int
    host: HostId
    name: str
    group: str
    addresses: list[str]
    room: int  # links it can still take; below zero while it is over its cap
    gone: bool  # it said goodbye
    neighbours: dict[Life, None]
    protocol: int  # the newest that it speaks
    frame: bytes


def write_record(
    life: Life,
    serial: int,
    *,
    name: str,
    group: str,
    addresses: list[str],
    room: int,
    neighbours: list[Life],
    protocol: int,
    gone: bool = False,
) -> bytes:
    listed = b"".join(neighbours)
    if protocol > HELLO_PROTOCOL:
        listed += _PROTOCOL_MARK + protocol.to_bytes(2)
    body = cbor.encode([name, group, addresses, room, gone, listed])
    return frame(RECORD, life + serial.to_bytes(8) + body)


def _addresses(value: Any) -> list[str]:
    if type(value) is not list or len(value) > limits.HOST_ADDRESSES:
        raise BadRequest(f"a record lists at most {limits.HOST_ADDRESSES} addresses")
    return [read_name(address, "an address") for address in value]


def _room(value: Any) -> int:
    if type(value) is not int:
        raise BadRequest("a record's room for links is a whole number")
    return value


def _lives(value: Any) -> dict[Life, None]:
    if type(value) is not bytes or len(value) % LIFE_BYTES:
        raise BadRequest(f"a record's neighbours take {LIFE_BYTES} bytes each")
    return {value[at : at + LIFE_BYTES]: None for at in range(0, len(value), LIFE_BYTES)}


_RECORD = checks.record(
    name=read_name, group=read_group, addresses=_addresses, room=_room, gone=checks.flag, neighbours=_lives
)


def read_record(whole: bytes) -> Record:
    _, life, serial = RECORD_HEAD.unpack_from(whole)
    name, group, addresses, room, gone, neighbours = _read(whole[RECORD_HEAD.size :], _RECORD)
    protocol = HELLO_PROTOCOL
    if (last := next(reversed(neighbours), b"")).startswith(_PROTOCOL_MARK):
        del neighbours[last]
        protocol = max(protocol, int.from_bytes(last[-2:]))
    return Record(
        life, serial, host_of(life), name, group, addresses, room, gone, neighbours, protocol, whole
    )
