import pytest

from peerd.api.framing import CborFrames, JsonLines

MESSAGES = [{"id": 1, "op": "out", "tuple": ["é\n", b"\n\0"]}, {}, {"id": 2, "text": "x" * 300}]


@pytest.mark.parametrize("kind", [JsonLines, CborFrames])
def test_messages_survive_a_cut_at_every_byte(kind):
    data = b"".join(map(kind().encode, MESSAGES))
    cuts = [[data[:at], data[at:]] for at in range(len(data))] + [[bytes([byte]) for byte in data]]
    for pieces in cuts:
        framing = kind()
        frames = [frame for piece in pieces for frame in framing.feed(piece)] + framing.finish()
        assert list(map(framing.decode, frames)) == MESSAGES
