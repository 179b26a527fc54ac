"""What gate h carries: one H.264 frame, one Opus packet, or the end of a speaker's turn."""

from __future__ import annotations

from typing import Any, NamedTuple

VIDEO, AUDIO, END = "video", "audio", "end"
MICROSECONDS = 1_000_000
SAMPLES_PER_SECOND = 48000

# What JavaScript holds exactly.
_LARGEST = 2**53 - 1


class Packet(NamedTuple):
    kind: str
    number: int = 0  # counts one speaker's packets of this kind, so that gaps and repeats show
    time: int = 0  # microseconds on the speaker's clock
    data: bytes = b""
    key: bool = False  # a decoder can start here
    sound: bool = False  # the speaker sends audio too


class Corrupt(Exception):
    """The message says what is wrong with the packet."""


def read_packet(wire: Any) -> Packet:
    """Fields beyond those known are ignored, so that a later version can add some."""
    types = [str, int, int, bytes, bool, bool]
    if not isinstance(wire, list) or [type(field) for field in wire[: len(types)]] != types:
        raise Corrupt("its fields are not those of a packet")
    packet = Packet(*wire[: len(types)])
    if not (0 <= packet.number <= _LARGEST and 0 <= packet.time <= _LARGEST):
        raise Corrupt("its number or time is out of range")
    if packet.kind == VIDEO and not packet.data.startswith((b"\0\0\1", b"\0\0\0\1")):
        raise Corrupt("it is not H.264")
    if packet.kind == AUDIO and not packet.data:
        raise Corrupt("it is empty")
    return packet
