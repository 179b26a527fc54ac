"""Members that lie. A scene is played, and its messages or frames are changed on their way out.

An input is one byte that picks the scene, and then edits with `SEPARATOR` between them. An edit is a byte for
the action, two for which message or frame it meets, and then the action's choices or literal bytes.
"""

import contextlib
import functools
import importlib
import struct
from pathlib import Path

import cbor2

import peerd
from peerd.data import cbor
from peerd.errors import PeerdError
from peerd.mesh.protocol import frames
from peerd.peer_messages import MessageSet
from tests.fuzz.mutation import ODD_NUMBERS, ODD_VALUES, Choices, mutated, one_swapped, parts
from tests.fuzz.scenes import SCENES
from tests.fuzz.stage import Stage

SEPARATOR = b"\xfe\xfe"
LITERAL, CHANGE, DROP, DELAY, REPLAY, REPLAY_CHANGED, INVENT, SWAP = ACTIONS = range(8)


@functools.cache
def declared_kinds():
    """Every kind of message in any `messages.py`, with its service."""
    found = []
    root = Path(peerd.__file__).parent
    for path in sorted(root.rglob("messages.py")):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        for value in vars(importlib.import_module(name)).values():
            if isinstance(value, MessageSet):
                found += [(value.service, kind) for kind in value.kinds.values()]
    return found


def edit(action, when, rest=b""):
    return bytes([action]) + when.to_bytes(2) + rest


class _Liar:
    """What it sends are items: messages or frames."""

    def __init__(self, scene, edits=()):
        self.scene = scene
        self.seen = []
        self._edits = {}
        for data in edits:
            when = int.from_bytes(data[1:3]) % len(self.recording(scene))
            self._edits.setdefault(when, []).append((data[0] % len(ACTIONS), data[3:]))
        self._lying = True

    @classmethod
    @functools.cache
    def recording(cls, scene):
        liar = cls(scene)
        liar.play()
        return liar.seen

    @classmethod
    def fuzz(cls, data):
        scene = SCENES[int.from_bytes(data[:1]) % len(SCENES)]
        cls(scene, [part for part in data[1:].split(SEPARATOR) if part][:16]).play()

    @classmethod
    def corpus(cls):
        """For each kind of item in each scene: the item as it was sent, and a change to it."""
        examples = []
        for number, scene in enumerate(SCENES):
            last = {cls.kind(item): (when, item) for when, item in enumerate(cls.recording(scene))}
            for when, item in last.values():
                examples.append(bytes([number]) + edit(LITERAL, when, cls.write(item)))
                examples.append(bytes([number]) + edit((CHANGE, SWAP)[when % 2], when, bytes(range(64, 72))))
        return examples

    def swap(self, item, number, random):
        return self.change(item, random)

    def play(self):
        self._later = []
        stage = Stage("abc", self.tap, line=self.scene.__name__ in ("lookups", "unbuffered"))
        self.scene(stage)
        self._lying = False
        for send, item in self._later:
            send(item)
        stage.demand_service(linked=self.must_link_again)

    def pass_on(self, send, item):
        if not self._lying:
            send(item)
            return
        edits = self._edits.get(len(self.seen), ())
        self.seen.append(item)
        items = [item]
        for action, rest in edits:
            random = Choices(rest)
            if action == LITERAL:
                items[:1] = self.read(rest)
            elif action == CHANGE:
                items[:1] = [self.change(each, random) for each in items[:1]]
            elif action == SWAP:
                items[:1] = [self.swap(each, int.from_bytes(rest[:2]), random) for each in items[:1]]
            elif action in (DROP, DELAY):
                self._later += [(send, each) for each in items[:1] if action == DELAY]
                del items[:1]
            else:
                # From the whole recording, so it may also come too early.
                extra = random.choice(self.recording(self.scene))
                if action != REPLAY:
                    extra = self.invent(random) if action == INVENT else self.change(extra, random)
                items.insert(random.randrange(2), extra)
        for each in items:
            send(each)


class Messages(_Liar):
    """An item is a service's name and a message."""

    # What a host has stored of a lie may keep its stream to the liar down, which stops nobody.
    must_link_again = False

    def tap(self, device):
        honest = device.mesh.send

        def send(host, service, message, *rest, **named):
            def forward(item):
                device.clock.run(lambda: honest(host, *item, *rest, **named))

            self.pass_on(forward, (service, cbor2.loads(cbor2.dumps(message))))

        device.mesh.send = send

    @staticmethod
    def kind(item):
        return item[0], item[1][0]

    @staticmethod
    def write(item):
        return cbor2.dumps(item)

    @staticmethod
    def read(data):
        with contextlib.suppress(PeerdError, cbor2.CBOREncodeError):
            match cbor.decode(data):
                case [str(service), message] if cbor2.dumps(message) and len(service) < 60:
                    return [(service, message)]
        return []

    def change(self, item, random):
        service, message = item
        if type(message) is not list or len(message) < 2:
            return item
        others = [other for _, other in self.recording(self.scene)]
        fields = message[1:]
        for _ in range(random.choice([1, 1, 1, 2, 3])):
            fields = mutated(fields, random, others) if type(fields) is list else [fields]
        return service, [message[0], *(fields if type(fields) is list else [fields])]

    def swaps(self, item):
        """Each message that has one number at an extreme, or one id, epoch or flag in place of another."""
        recorded = [message for _, message in self.recording(self.scene)]
        texts = list(dict.fromkeys(part for part in parts(recorded) if type(part) is str))
        return [(item[0], [item[1][0], *fields]) for fields in one_swapped(item[1][1:], texts)]

    def swap(self, item, number, random):
        swaps = self.swaps(item) if type(item[1]) is list and item[1] else []
        return swaps[number % len(swaps)] if swaps else item

    def invent(self, random):
        """A message that passes its checks, if that can be had, with the values that are in use."""
        service, kind = random.choice(declared_kinds())
        recent = [message for other, message in self.seen[-12:] if other == service]
        names = {each.name: each.fields for other, each in declared_kinds() if other == service}
        named = [pair for message in recent for pair in zip(names[message[0]], message[1:], strict=False)]
        anything = [*parts([message for _, message in self.recording(self.scene)]), *ODD_VALUES]
        fields = []
        for name, check in zip(kind.fields, kind.checks, strict=True):
            namesakes = [value for other, value in named if other == name]
            for attempt in range(200):
                value = random.choice(namesakes if namesakes and attempt < 3 else anything)
                with contextlib.suppress(PeerdError):
                    check(value)
                    break
            fields.append(value)
        return service, kind(*fields)


class Frames(_Liar):
    """An item is one frame's bytes."""

    must_link_again = True

    def tap(self, device):
        def tap_tunnel(tunnel):
            honest = tunnel.write

            def write(data):
                while data:
                    end = 4 + int.from_bytes(data[1:4])
                    self.pass_on(honest, bytes(data[:end]))
                    data = data[end:]

            tunnel.write = write

        device.on_tunnel = tap_tunnel

    @staticmethod
    def kind(item):
        if item[0] != frames.SEGMENT:
            return item[0]
        # A segment's flag, and the start of the first message in it.
        payload = item[frames.SEGMENT_HEAD.size :]
        return frames.SEGMENT_HEAD.unpack_from(item)[4], payload[4:16]

    @staticmethod
    def write(item):
        return item

    @staticmethod
    def read(data):
        return [data] if data else []

    def change(self, item, random):
        kind, body, roll = item[0], item[4:], random.random()
        # Where the CBOR starts.
        start = {frames.HELLO: 2, frames.ACCEPT: 0, frames.RECORD: frames.RECORD_HEAD.size - 4}.get(kind)
        if roll < 0.1:
            kind = random.randrange(16)
        elif roll < 0.7 and kind == frames.SEGMENT and len(item) >= frames.SEGMENT_HEAD.size:
            body = self._change_head(frames.SEGMENT_HEAD, item, random)[4:]
        elif roll < 0.3 and kind == frames.RECORD and len(item) >= frames.RECORD_HEAD.size:
            body = self._change_head(frames.RECORD_HEAD, item, random)[4:]
        elif roll < 0.8 and start is not None:
            with contextlib.suppress(cbor2.CBORError):
                body = body[:start] + cbor2.dumps(mutated(cbor2.loads(body[start:]), random))
        else:
            at = random.randrange(len(body) + 1)
            body = body[:at] + random.randbytes(random.randrange(3)) + body[at + random.randrange(3) :]
        return frames.frame(kind, body)

    def _change_head(self, head, item, random):
        fields = list(head.unpack_from(item))
        at = random.randrange(1, len(fields))
        if type(fields[at]) is bytes:
            lives = [other[4:20] for other in self.recording(self.scene) if other[0] == frames.RECORD]
            fields[at] = random.choice(lives)[: random.choice([8, 16, 16])]
        else:
            fields[at] = random.choice([*ODD_NUMBERS, *range(12), *[fields[at] + 1, fields[at] - 1] * 4])
            # A number is cut down until it fits its field.
            for bits in (64, 32, 16, 8):
                fields[at] %= 1 << bits
                with contextlib.suppress(struct.error):
                    head.pack(*fields)
                    break
        return head.pack(*fields) + item[head.size :]

    def invent(self, random):
        """Kinds that no scene sends, and those that do not exist yet."""
        return frames.frame(
            random.randrange(16), cbor2.dumps(random.choice(ODD_VALUES))[: random.randrange(40)]
        )
