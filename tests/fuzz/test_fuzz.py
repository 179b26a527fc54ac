import logging

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.api.ops import OPS
from tests.fuzz import clients, peers
from tests.fuzz.mutation import Choices
from tests.fuzz.scenes import SCENES
from tests.fuzz.targets import TARGETS

pytestmark = pytest.mark.slow

EXAMPLES = {"guards": 100, "command-line": 100, "revocations": 100, "member-messages": 10, "pairing": 6}


@pytest.fixture(autouse=True, scope="module")
def _quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@settings(max_examples=50)
@given(st.binary(min_size=4, max_size=4))
def test_nearly_valid_requests_each_get_one_reply(choices):
    clients.socket_frames(clients.CHOOSE + choices)


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_input_crashes_nothing(name):
    target, corpus = TARGETS[name]

    @settings(max_examples=EXAMPLES.get(name, 25))
    @given(st.sampled_from([b"", *corpus()]), st.data())
    def damage(example, data):
        start = data.draw(st.integers(0, len(example)))
        end = start + data.draw(st.integers(0, 3))
        target(example[:start] + data.draw(st.binary(max_size=40)) + example[end:])

    damage()


@pytest.mark.parametrize("liar", [peers.Messages, peers.Frames])
@settings(max_examples=35)
@given(st.randoms(use_true_random=True))
def test_hosts_that_lie_crash_nobody(liar, random):
    edits = [
        peers.edit(random.choice(peers.ACTIONS), random.getrandbits(16), random.randbytes(4))
        for _ in range(8)
    ]
    liar.fuzz(random.randbytes(1) + peers.SEPARATOR.join(edits))


def test_the_scenes_send_most_kinds_of_message_of_every_service():
    sent = {peers.Messages.kind(item) for scene in SCENES for item in peers.Messages.recording(scene)}
    for service in ("space", "sync", "channel", "lock", "file", "shared"):
        declared = {(service, kind.name) for other, kind in peers.declared_kinds() if other == service}
        assert len(declared & sent) > len(declared) / 2
    rare = ("large.use", "large.drop", "large.declined", "settling", "resume", "received?", "show")
    rare += ("hold", "holding", "results", "results.have", "stop", "dropped")
    rare += ("ack.with", "release.with", "renew.with", "jobs", "jobs.report")
    assert {("space", kind) for kind in rare} <= sent
    assert {("shared", kind) for kind in ("audited", "kept", "large.use", "unexpired")} <= sent


@pytest.mark.parametrize("name", OPS)
def test_the_request_made_for_an_op_passes_the_checks_of_its_fields(name):
    end = f"{'0' * 16}-{'2' * 16}.source"
    made = clients.filled(clients.request(name, Choices(bytes(64))), {clients.SOURCE: end})
    del made["op"]
    assert OPS[name].read(name, made).keys() == OPS[name].fields.keys()
