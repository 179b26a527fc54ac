"""Whatever another host sends, rendezvous refuses it with a coded error or goes on."""

import copy
import functools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.data import cbor
from peerd.errors import PeerdError
from tests.sync.scenes import ANY, Scene, offer

scalars = st.sampled_from([None, True, -1, 0, 1, 2, 3, 2**63 - 1, 2**64, 0.5, "", "g", "A", "\x1b", b"", ANY])
junk = st.recursive(scalars, lambda inner: st.lists(inner, max_size=4), max_leaves=6)


def play(tamper):
    """A scene that uses every kind of message. `tamper` may change each one as it arrives."""
    scene = Scene("abcd", seed=1)
    refusals = []
    for host in scene.hosts.values():

        def receive(sender, message, host=host, honest=host.service.receive):
            try:
                honest(sender, message if sender == host.id else tamper(message))
            except PeerdError as error:
                refusals.append(error)
                scene.cut(host.name, host.hosts[sender].name)

        host.service.receive = receive
    a, b, c, d = actors = scene.actors()

    def step(*_):
        scene.run(0.2)

    for other in (b, c, d):
        step(a.ask("advertise", gates=["g"], timeout=0.1), other.ask("participate", gates=["x"], timeout=0))
    step(b.sync(offer("x"), timeout=0.05), c.sync(offer("x"), timeout=0), scene["d"].ask("groups"))
    big = "v" * 2000
    step(a.sync(offer("g", ANY)), b.sync(offer("x", big)), c.sync(offer("x", ANY)), d.sync(offer("x", ANY)))
    step(*[d.ask("disc", sid=sid) for _, sid in d.heard[-1:]])
    step(a.ask("advertise", gates=["g"], timeout=1), d.ask("participate", gates=["x"], timeout=1))
    scene.on_send = lambda sender, receiver, message: message[0] != "commit" or receiver.name == "b"
    step(a.sync(offer("g", 1)), *[other.sync(offer("x", ANY)) for other in (b, c, d)])
    scene.crash("a")
    scene.run(1)
    step(*[actor.ask("leave") for actor in actors[1:]])
    return refusals


@functools.cache
def honest_messages():
    seen = []
    assert not play(lambda message: seen.append(copy.deepcopy(message)) or message)
    return seen


def paths(value, path=()):
    if path:
        yield path
    if type(value) is list:
        for index, item in enumerate(value):
            yield from paths(item, (*path, index))


def replaced(value, path, new):
    return [replaced(v, path[1:], new) if at == path[0] else v for at, v in enumerate(value)] if path else new


def part(value, path):
    return functools.reduce(lambda inner, index: inner[index], path, value)


@pytest.mark.slow
@settings(max_examples=120)
@given(st.data())
def test_a_damaged_message_is_refused_or_harmless_and_never_crashes_its_receiver(data):
    messages = honest_messages()
    kind = data.draw(st.sampled_from(sorted({message[0] for message in messages})))
    target = data.draw(st.sampled_from([at for at, message in enumerate(messages) if message[0] == kind]))
    original = messages[target]
    path = data.draw(st.sampled_from(list(paths(original))))
    elsewhere = data.draw(st.sampled_from(messages))
    lookalikes = [part(m, p) for m in (original, elsewhere) for p in paths(m)]
    lookalikes = [value for value in lookalikes if type(value) is type(part(original, path))]
    damaged = replaced(original, path, data.draw(junk | st.sampled_from(lookalikes)))
    damaged = data.draw(st.sampled_from([damaged, damaged, damaged, elsewhere]))
    arrived = iter(range(10**6))
    play(lambda message: cbor.decode(cbor.encode(damaged)) if next(arrived) == target else message)


@pytest.mark.parametrize(
    "message",
    [
        [],
        ["nonsense"],
        ["open"],
        ["open", "no epoch"],
        ["offer", "1-a", 0, 1, 0, 2, False, [[0, "g\x1b", [], None]]],
        ["offer", "1-a", 0, 1, 0, 2, False, [[0, "g", [1], "__import__('os')"]]],
        ["advert", 1, 0, "A", "", 1, [float("inf")], None],
        ["change", "1-a", [[["1-a", []]], 0, [["2-b", "0" * 16, [["s", []]]]], None]],
    ],
)
def test_a_malformed_message_is_refused_and_changes_nothing(message):
    scene = Scene("ab")
    with pytest.raises(PeerdError):
        scene["a"].service.receive(scene["b"].id, message)
    assert not any(scene["a"].service.stats().values())


@pytest.mark.parametrize("seq", [2**52, 2**53 - 1, 2**53, 2**62, 2**63 - 1])
@pytest.mark.parametrize(("kind", "path"), [("commit", (2,)), ("here", (3,)), ("propose", (3,))])
def test_a_huge_event_number_is_refused_or_forgotten_and_later_joins_and_events_happen(kind, path, seq):
    scene = Scene("abc")
    lies, refused = [seq], []
    for host in scene.hosts.values():

        def receive(sender, message, host=host, honest=host.service.receive):
            is_lie = message[0] == kind and lies and sender != host.id
            try:
                honest(sender, replaced(message, path, lies.pop()) if is_lie else message)
            except PeerdError:
                refused.append(bool(is_lie))
                scene.cut(host.name, host.hosts[sender].name)

        host.service.receive = receive
    a, b, c = scene.actors()
    a.ask("advertise", gates=["g"], timeout=1), b.ask("participate", gates=["g"], timeout=1)
    scene.run(2)
    a.sync(offer("g"), timeout=1), b.sync(offer("g"), timeout=1)
    scene.run(2)
    assert not lies
    scene.heal()
    scene.run(2)
    for first, second, gate in ((b, c, "h"), (a, scene.actor("c", "D"), "i")):
        first.join(second, gate)
        replies = scene.finish(first.sync(offer(gate)), second.sync(offer(gate)))
        assert replies[0]["seq"] == replies[1]["seq"] < 2**53
    assert refused == [True] * (seq >= 2**53)
