"""What a faulty member can send: any bytes at all, cut anywhere."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.data import cbor
from peerd.mesh.identity.credentials import ADMIN, Credential
from peerd.mesh.protocol import frames, records
from peerd.mesh.protocol.flows import MESSAGE_HEAD
from tests.simulation.talkers import chain

PEER = b"\xff" * 16


class Faulty:
    """A tunnel into the first host of a chain, whose other end is the test."""

    peer, address, congested = frames.host_of(PEER), None, False

    def __init__(self, steps=2):
        self.network, (self.node, self.other) = chain(2)
        self.node.talker.receive = self._receive
        self.open, self.written, self.messages = True, [], []
        self.credential = Credential(self.peer, b"", ADMIN, "key", b"")
        self.reader = self.node.mesh.attach(self)
        self.life = bytes.fromhex(self.node.id) + frames.read_hello(self.written[0][4:]).incarnation
        if steps >= 1:
            hello = frames.Hello(PEER[8:], "faulty", frames.PINNED, False)
            self.reader.received(frames.write_hello(hello) + frames.write_accept(0))
        if steps >= 2:
            about = {"name": "faulty", "group": "/", "addresses": [], "room": 1}
            self.reader.received(frames.write_record(PEER, 1, protocol=1, neighbours=[self.life], **about))
            self.network.run(0.05)
            opening = self.written[-1][-frames.SEGMENT_HEAD.size :]
            self.period = frames.SEGMENT_HEAD.unpack(opening)[5]

    def _receive(self, host, message):
        self.messages.append(message)

    def write(self, data):
        self.written.append(data)

    def close(self):
        self.open = False

    def segment(self, payload=b"", flag=frames.DATA, period=1, offset=0, acked=0, target=None):
        fields = (0, 9, target or self.life, PEER, flag, period, self.period, offset, acked, 0)
        return frames.frame(frames.SEGMENT, frames.SEGMENT_HEAD.pack(*fields)[4:] + payload)


def message(body, service=b"talk"):
    return MESSAGE_HEAD.pack(len(body), len(service)) + service + body


def test_frames_and_messages_may_be_cut_at_every_byte():
    faulty = Faulty()
    stream = message(cbor.encode(["one", 1])) + message(cbor.encode(["two", b"2"]))
    for byte in b"".join(faulty.segment(stream[at : at + 1], offset=at) for at in range(len(stream))):
        faulty.reader.received(bytes([byte]))
    assert faulty.messages == [["one", 1], ["two", b"2"]]


@pytest.mark.parametrize(
    "data",
    [
        b"\x05\xff\xff\xff",
        frames.frame(9),
        frames.frame(frames.POLL, b"x"),
        frames.frame(frames.SEGMENT, b"short"),
        frames.frame(frames.RECORD, b"short"),
        frames.frame(frames.RECORD, bytes(24) + cbor.encode(["\x1b[2J", "/", [], 0, False, b""])),
        frames.frame(frames.RECORD, bytes(24) + cbor.encode(["name", "/", [], 0, False, b"odd"])),
        frames.frame(frames.SUBSCRIBE, b"short"),
        frames.frame(frames.UNSUBSCRIBE, b"x"),
        frames.frame(frames.DELTAS, b"short"),
        frames.frame(frames.DELTAS, b"\1" * 18),
        frames.frame(frames.PING, b"x"),
        frames.frame(frames.ECHO),
        frames.frame(frames.DETOUR),
        frames.frame(frames.DETOUR, b"\1short"),
        frames.frame(frames.DETOUR, b"\1" + bytes(40) + frames.frame(frames.SEGMENT, b"short")),
        frames.write_accept(0),
        frames.write_hello(frames.Hello(bytes(8), "twice", None, False)),
    ],
)
def test_a_malformed_frame_closes_its_link_and_no_other(data, caplog):
    faulty = Faulty()
    faulty.reader.received(data)
    assert not faulty.open and "bad frame" in caplog.text
    assert [row["peer"] for row in faulty.node.mesh.links()] == [faulty.other.id]


@pytest.mark.parametrize(
    "payload",
    [
        message(b"\xff"),
        message(cbor.encode({"not": "a list"})),
        message(cbor.encode(["kind"]), b"unknown"),
        MESSAGE_HEAD.pack(2**32 - 1, 0),
    ],
)
def test_a_malformed_message_resets_its_stream_and_keeps_the_link(payload):
    faulty = Faulty()
    faulty.reader.received(faulty.segment(payload + message(cbor.encode(["later"]))))
    assert [kind for kind, host in faulty.node.talker.events if host == faulty.peer] == ["up", "down"]
    assert faulty.open and faulty.messages == []


def test_a_tunnel_that_never_says_hello_is_closed():
    faulty = Faulty(steps=0)
    faulty.network.run(6.5)
    assert not faulty.open


@pytest.mark.parametrize(("step", "older"), [(1, "this"), (-1, "that")])
def test_hosts_of_different_protocols_say_so_once_and_name_the_one_to_upgrade(step, older, caplog):
    faulty = Faulty(steps=0)
    hello = frames.frame(frames.HELLO, (frames.HELLO_PROTOCOL + step).to_bytes(2) + b"anything at all")
    faulty.reader.received(hello)
    faulty.node.mesh.attach(faulty).received(hello)
    (warning,) = faulty.node.mesh.warnings()
    assert (
        f"peer protocol {frames.HELLO_PROTOCOL + step}" in warning
        and f"Upgrade peerd on {older} host" in warning
    )
    assert caplog.text.count(warning) == 1
    faulty.network.run(100)
    assert not faulty.open and faulty.node.mesh.warnings() == []


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.binary()
values = st.recursive(scalars, lambda inner: st.lists(inner, max_size=6), max_leaves=8).map(cbor.encode)
bodies = st.binary(max_size=80) | values
small = st.integers(0, 4)
lives = st.sampled_from([PEER, PEER[:8] + bytes(8), bytes(16)])
whole_records = st.builds(
    frames.write_record,
    lives,
    st.integers(0, 2**64 - 1),
    name=st.text(max_size=3),
    group=st.text("a/", max_size=3),
    addresses=st.lists(st.text(max_size=3), max_size=2),
    room=st.integers(),
    neighbours=st.lists(lives, max_size=3),
    protocol=st.integers(0, 65535),
    gone=st.booleans(),
)
segments = st.fixed_dictionaries(
    {},
    optional={"payload": bodies | bodies.map(message), "target": lives}
    | dict.fromkeys(("flag", "period", "offset", "acked"), small),
)
headed = st.builds(
    bytes.__add__, st.sampled_from([b"", frames.HELLO_PROTOCOL.to_bytes(2), PEER + b"\1" * 8]), bodies
)
inputs = st.binary(max_size=20) | st.builds(frames.frame, st.integers(0, 6), headed) | whole_records
keys = lives.map(records.key_of)
versions = st.builds(records.write_versions, st.integers(10, 14), st.dictionaries(keys, small))
deltas = st.builds(
    lambda key, serial, rest: frames.frame(frames.DELTAS, key.to_bytes(8) + serial.to_bytes(4) + rest),
    keys,
    small,
    st.sampled_from([bytes(6), bytes(4) + b"\1\0\0", bytes(4) + b"\1\0\7", bytes(5) + b"\1" + PEER]),
)
inputs |= versions | deltas | st.builds(frames.frame, st.integers(10, 18), st.just(b"") | bodies)


@settings(max_examples=200, deadline=None, database=None)
@given(
    st.sampled_from([0, 1, 2, 2, 2]),
    st.lists(segments, max_size=4),
    st.lists(inputs, max_size=3),
    st.randoms(),
)
def test_no_input_from_a_peer_crashes_a_host_or_disturbs_its_other_streams(steps, parts, others, chance):
    faulty = Faulty(steps)
    pieces = others + [faulty.segment(**part) for part in parts if steps == 2]
    chance.shuffle(pieces)
    for piece in pieces:
        faulty.reader.received(piece)
        faulty.network.run(0.05)
    faulty.node.talker.say(faulty.other.id, b"still here")
    faulty.network.run(7)
    assert faulty.other.talker.heard == [b"still here"]
    assert list(faulty.node.mesh.hosts) == [faulty.other.id]
    assert not faulty.open and len(faulty.written) < 50
