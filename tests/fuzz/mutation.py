"""Turns a fuzzer's bytes into damage that keeps most of a value's shape, and so gets past the first check."""

import copy
from random import Random

import cbor2

ANY = {"$any": True}
ODD_NUMBERS = [0, 1, 2, -1, 255, 2**32 - 1, 2**40, 2**62 - 1, 2**62, 2**63 - 2, 2**63 - 1, 2**63, 2**64 - 1]


def nested(levels):
    value = []
    for _ in range(levels - 1):
        value = [value]
    return value


ODD_VALUES = [
    *ODD_NUMBERS,
    *[None, True, False, 0.5, -1.0, 1e300, float("nan")],
    *["", "\x1b[2J", "0" * 16, "x" * 255, "x" * 300, "9" * 62 + "-a", b"", b"\xff"],
    *[[], [[]], [0], [None] * 6, nested(62), nested(63), nested(64), nested(130)],
    *[{}, {1: 2}, {(1,): 2}, ANY, {"$literal": ANY}, {"$bytes": 1}, {"$any": "int", "$as": "n"}],
    *[cbor2.CBORTag(1, 0), cbor2.undefined],
]


class Choices(Random):
    """Each choice takes the next bytes, so a change to one byte changes one choice. Then it is seeded."""

    def __init__(self, data):
        super().__init__(data)
        self._bytes = iter(data)

    def random(self):
        return self.getrandbits(8) / 256

    def getrandbits(self, bits):
        number = 0
        for _ in range((bits + 7) // 8):
            byte = next(self._bytes, None)
            number = number << 8 | (super().getrandbits(8) if byte is None else byte)
        return number % (1 << bits)


def parts(value):
    yield value
    if isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from parts(item)


def mutated(value, random, others=(), odd=ODD_VALUES):
    """A copy with one part replaced, dropped or repeated. Parts of `others` may stand in for their like."""
    if isinstance(value, list | dict) and value and random.random() < 0.9:
        value = copy.copy(value)
        place = random.choice(list(value) if isinstance(value, dict) else range(len(value)))
        roll = random.random()
        if roll < 0.05:
            del value[place]
        elif roll < 0.1 and isinstance(value, list):
            value.insert(place, value[place])
        else:
            value[place] = mutated(value[place], random, others, odd)
        return value
    roll = random.random()
    if type(value) is bool and roll < 0.9:
        return not value
    if type(value) is int and roll < 0.6:
        return random.choice(ODD_NUMBERS) if roll < 0.4 else value + random.choice([-1, 1, 100])
    if type(value) is bytes and value[:1] >= b"\x80" and roll < 0.6:
        # Patterns and offers travel as CBOR inside CBOR.
        try:
            return cbor2.dumps(mutated(cbor2.loads(value), random, others))
        except cbor2.CBORError:
            return value[:-1]
    alike = [part for part in parts(list(others)) if _are_alike(part, value)] if roll < 0.85 else []
    return random.choice(alike or odd)


def one_swapped(value, texts):
    """Every copy in which one scalar is replaced by another that is likely to pass the same check."""
    if type(value) is list:
        for at, item in enumerate(value):
            yield from ([*value[:at], new, *value[at + 1 :]] for new in one_swapped(item, texts))
    elif type(value) is bool:
        yield not value
    elif type(value) is int:
        yield from (new for new in (0, value + 1, 2**62 - 1, 2**63 - 1) if new != value)
    elif type(value) is str:
        yield from [text for text in texts if len(text) == len(value) and text != value][-3:]


def _are_alike(other, value):
    if value is None:
        return other is not None
    if type(other) is not type(value) or other == value:
        return False
    # An id is replaced by an id, and an epoch by an epoch.
    return type(value) not in (str, bytes) or len(other) == len(value) or max(len(other), len(value)) < 12
