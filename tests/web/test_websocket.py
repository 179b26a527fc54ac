import json

from peerd import limits
from tests.support.daemons import ANY, wait_for
from tests.web.callers import Caller


def test_each_reply_is_json_or_cbor_as_its_request_was(caller):
    with caller.websocket() as socket:
        socket.send(id=1, op="rd", pattern=[ANY])
        socket.send(id=2, op="in", pattern=[ANY], binary=True)
        socket.send(id=3, op="out", tuple=[{"$bytes": "AAE="}])
        frames = [socket.receive_frame() for _ in range(3)]
    texts = {reply["id"]: reply for reply in (json.loads(data) for kind, data in frames if kind == 1)}
    assert texts[1]["tuple"] == [{"$bytes": "AAE="}]
    assert texts[3]["ok"]
    assert [b"\x81\x42\x00\x01" in data for kind, data in frames if kind == 2] == [True]


def test_a_bad_message_is_refused_and_the_connection_goes_on(caller):
    with caller.websocket() as socket:
        for opcode, payload in [(1, b""), (1, b"{"), (1, b'{"id": [1]}'), (2, b""), (2, b"\xff")]:
            socket.sock.sendall(socket.frame(opcode, payload))
            assert socket.receive(binary=opcode == 2)["error"] == "bad_request"
        socket.send(id=1, op="status")
        assert socket.receive()["ok"]


def test_closing_ends_presence_tethered_leases_and_waits(host, caller):
    host.call("out", tuple=["job"])
    with caller.websocket() as socket:
        socket.send(op="in", pattern=["never"])
        socket.send(op="out", tuple=["here"], keep="connection")
        socket.send(op="in", pattern=["job"], lease=600, tethered=True)
        assert socket.receive()["ok"] and socket.receive()["ok"]
        assert host.tuples() == [["here"]]
        socket.sock.sendall(socket.frame(8, (1000).to_bytes(2)))
        assert socket.receive_frame()[0] == 8
        assert host.tuples() == [["job"]]
        assert host.stats()["waiters"] == 0


def test_requests_sent_before_leaving_are_carried_out(host):
    with Caller(host.socket).websocket() as socket:
        host.freeze()
        requests = (json.dumps({"op": "out", "tuple": [number]}).encode() for number in range(600))
        socket.sock.sendall(b"".join(socket.frame(1, request) for request in requests))
    host.thaw()
    wait_for(lambda: host.tuples() == [[number] for number in range(600)])


def test_a_client_that_stops_reading_is_held_back_and_then_gets_everything(host, caller):
    data = bytes(limits.MIB)
    with host.connect("cbor") as wire:
        wire.call("out", tuple=[data])

    def reads():
        return host.call("inspect")["requests"].get("rd", 0)

    before = reads()
    with caller.websocket() as socket:
        for id in range(40):
            socket.send(id=id, op="rd", pattern=[ANY], binary=True)
        socket.sock.sendall(socket.frame(9, b"ping"))
        wait_for(lambda: reads() >= before + 4)
        assert reads() < before + 20
        frames = [socket.receive_frame() for _ in range(41)]
    assert (10, b"ping") in frames
    assert sum(kind == 2 and data in payload for kind, payload in frames) == 40


def test_a_message_past_the_limit_closes_the_connection_with_1009(caller):
    with caller.websocket() as socket:
        socket.sock.sendall(socket.frame(2, bytes(limits.FRAME_BYTES + 1)))
        assert socket.receive_frame() == (8, (1009).to_bytes(2))


def test_a_tab_that_closes_just_as_the_tuple_comes_takes_nothing(host, caller):
    with caller.websocket() as socket, host.connect() as wire:
        socket.send(op="in", pattern=["job"])
        wait_for(lambda: wire.call("inspect")["space"]["waiters"] == 1)
        host.freeze()
        request = wire.send("out", tuple=["job"])
        # A browser says goodbye, and keeps the connection open for the answer.
        socket.sock.sendall(socket.frame(8, (1001).to_bytes(2)))
        host.thaw()
        assert wire.finish(request)["ok"]
        assert socket.receive_frame()[0] == 8
    wait_for(lambda: host.tuples() == [["job"]])
