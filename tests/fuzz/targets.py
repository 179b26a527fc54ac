"""What is fuzzed. Each target takes any bytes, and raises only if peerd misbehaves.

Hypothesis drives them in the test suite, and atheris with `python -m tests.fuzz`.
"""

import contextlib

from peerd.data import syntax
from peerd.data.guards import read_guard
from peerd.data.patterns import Pattern
from peerd.errors import PeerdError
from tests.fuzz import clients, members
from tests.fuzz.peers import Frames, Messages


def guards(data):
    values = {"n": 5, "s": "text", "l": [1, [2.5]], "m": {"k": None}, "b": b"\0"}
    with contextlib.suppress(PeerdError):
        assert read_guard(data.decode(errors="surrogateescape"), values).holds(values) in (True, False)


def command_line(data):
    words = data.decode(errors="surrogateescape").split("\0")
    for read in (syntax.read_tuple, lambda words: Pattern(syntax.read_pattern(words))):
        with contextlib.suppress(PeerdError):
            read(words)
    for read in (syntax.read_offer, syntax.read_duration):
        with contextlib.suppress(PeerdError):
            read(words[0])


# Each target, and what makes the inputs to start from.
TARGETS = {
    "socket": (clients.socket_frames, clients.corpus),
    "peer-frames": (Frames.fuzz, Frames.corpus),
    "peer-messages": (Messages.fuzz, Messages.corpus),
    "revocations": (members.revocation, members.revocation_corpus),
    "member-messages": (members.Streams.fuzz, members.Streams.corpus),
    "pairing": (members.Plain.fuzz, members.Plain.corpus),
    "guards": (
        guards,
        lambda: [b"1 < n <= 5 and 'k' in m", b"distance(l, [n ** 2, -1])", b"startswith(s[1:], 'e') or b"],
    ),
    "command-line": (
        command_line,
        lambda: [b'("temp", ?t:float, [1, {"k": _}])', b"h?x:int[x > 0]", b"a\0_:int\0-1", b"5m"],
    ),
}
