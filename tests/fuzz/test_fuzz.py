import logging

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz import targets


@pytest.fixture(autouse=True, scope="module")
def _quiet():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@settings(max_examples=80)
@given(st.randoms(use_true_random=True), st.booleans())
def test_nearly_valid_requests_each_get_one_reply(random, as_json):
    requests = [{"id": n, **random.choice(targets.REQUESTS)} for n in range(30)]
    requests = [
        targets.mutated(request, random) if random.random() < 0.6 else request for request in requests
    ]
    targets.socket_frames(targets.frames_of(requests, as_json))


@pytest.mark.parametrize("name", ["socket", "peer-frames", "guards", "command-line"])
@given(st.data())
def test_damaged_input_crashes_nothing(name, data):
    target, examples = targets.TARGETS[name]
    example = data.draw(st.sampled_from([b"", *examples]))
    start = data.draw(st.integers(0, len(example)))
    target(
        example[:start] + data.draw(st.binary(max_size=40)) + example[start + data.draw(st.integers(0, 3)) :]
    )


@settings(max_examples=15)
@given(st.binary(min_size=4, max_size=4))
def test_a_host_that_garbles_its_messages_crashes_nobody(seed):
    targets.peer_messages(seed)
