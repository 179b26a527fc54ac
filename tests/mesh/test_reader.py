"""Messages come out whole wherever their bytes are cut."""

from random import Random

from peerd.mesh.protocol.flows import MESSAGE_HEAD, Reader


def test_any_cut_gives_the_same_messages_and_counts_what_is_held():
    random = Random(0)
    for _ in range(300):
        sizes = random.choices((0, 1, 7, 9000), k=4)
        messages = [(b"file"[: random.randrange(5)], random.randbytes(size)) for size in sizes]
        data = b"".join(MESSAGE_HEAD.pack(len(body), len(name)) + name + body for name, body in messages)
        reader, found, at = Reader(), [], 0
        while at < len(data):
            part, lead = data[at : at + random.choice((0, 1, 2, 5, 11, 5000, 6000))], random.randrange(3)
            found += reader.feed(bytes(lead) + part, lead)
            at += len(part)
            assert reader.held == at - sum(MESSAGE_HEAD.size + len(name + body) for name, body in found)
        assert found == messages and all(type(body) is bytes for _, body in found)
