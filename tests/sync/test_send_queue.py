"""The queue in front of a congested stream."""

from peerd import limits
from peerd.ports import Host
from peerd.send_queue import SendQueue


class Streams:
    def __init__(self):
        self.full = True
        self.sent = []
        self.hosts = {"h": Host("h", "old", "/", 1, protocol=1)}

    def congested(self, host, flow):
        return self.full

    def send(self, host, service, message, flow):
        self.sent.append(message)


def test_messages_keep_their_order_and_a_key_replaces_or_takes_back_one_that_waits():
    streams = Streams()
    send_queue = SendQueue(streams, "s")
    for name, key in (("old", 1), ("plain", None), ("regretted", 2), ("new", 1)):
        send_queue.send("h", [name], key=key)
    send_queue.discard("h", 2)
    streams.full = False
    send_queue.send("h", ["last"])
    assert not streams.sent
    send_queue.drained("h")
    assert streams.sent == [["new"], ["plain"], ["last"]]
    assert not send_queue.congested("h")


def test_a_service_gets_its_share_of_a_stream_that_another_keeps_full_and_hears_of_the_rest():
    streams = Streams()
    send_queue = SendQueue(streams, "s")
    for number in range(5):
        send_queue.send("h", [bytes(limits.SEND_QUEUE_SHARE_BYTES // 2)], lambda number=number: number)
    send_queue.drained("h")
    assert len(streams.sent) == 2
    assert [action() for action in send_queue.down("h")] == [2, 3, 4]
    assert not send_queue.waiting


def test_few_answers_wait_uncounted_for_a_guest_that_does_not_read(monkeypatch):
    monkeypatch.setattr(limits, "GUEST_QUEUE_MESSAGES", 2)
    streams = Streams()
    send_queue = SendQueue(streams, "s")
    for number in range(5):
        send_queue.send("guest", [number])
        send_queue.send("h", ["for a member"])
    assert streams.sent == [[0], [1], [2]]
