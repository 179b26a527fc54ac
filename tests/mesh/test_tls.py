import asyncio
import contextlib
import random
import socket
import ssl

from peerd import limits
from peerd.mesh.transports.tls import TlsTunnel, make_context
from tests.support.networks import OTHER_TOKEN, OUR_TOKEN, Recorder, on_both_loops, until


class MemoryCarrier:
    """Holds what is written until the test carries it over."""

    remote = "memory"
    congested = False

    def __init__(self):
        self.written = bytearray()
        self.reader = None

    def start(self, reader):
        self.reader = reader

    def write(self, data):
        self.written += data

    def close(self):
        self.reader = None


class MemoryEnd(Recorder):
    def __init__(self, identity, address):
        super().__init__()
        self.carrier = MemoryCarrier()
        self.tunnel = TlsTunnel(self.carrier, make_context(identity, accepting=not address), address, self)
        self.tunnel.start()

    proved = Recorder.attach

    def refused(self, tunnel, cause):
        self.failures.append(cause)

    def ended(self, tunnel):
        pass


def carry(one, other, size):
    while one.carrier.written or other.carrier.written:
        for source, target in ((one.carrier, other.carrier), (other.carrier, one.carrier)):
            piece = bytes(source.written[:size])
            del source.written[:size]
            if piece and target.reader:
                target.reader.received(piece)


def causes(node):
    return [refusal["cause"] for refusal in node.network.report()["refusals"]]


async def hung_up(sock):
    sock.setblocking(False)

    def ended():
        try:
            return sock.recv(65536) == b""
        except OSError as error:
            return not isinstance(error, BlockingIOError)

    await until(ended)


@on_both_loops
async def test_members_learn_each_others_ids_from_the_keys_they_prove(start):
    a, b = await start("a"), await start("b")
    near, far = await a.link(b)
    assert (near.tunnel.peer, near.tunnel.address) == (b.identity.id, b.address)
    assert (far.tunnel.peer, far.tunnel.address) == (a.identity.id, None)


@on_both_loops
async def test_tls_runs_over_any_carrier_however_the_bytes_are_cut(start):
    a, b = await start("a"), await start("b")
    # The last greeting arrives in one piece with the welcome, and is larger than a stranger's allowance.
    for size, length in [(1, 300), (7, 20_000), (1 << 20, 100_000)]:
        near, far = MemoryEnd(a.identity, "there"), MemoryEnd(b.identity, None)
        near.greeting, far.greeting = b"n" * length, b"f" * length
        carry(near, far, size)
        assert (near.ends[0].data, far.ends[0].data) == (far.greeting, near.greeting)


@on_both_loops
async def test_the_carrier_sees_only_ciphertext_and_a_changed_byte_ends_the_tunnel(start):
    a, b = await start("a"), await start("b")
    near, far = MemoryEnd(a.identity, "there"), MemoryEnd(b.identity, None)
    carry(near, far, 4096)
    near.tunnel.write(b"open the door")
    near.tunnel.write(b"and the window")
    assert b"door" not in near.carrier.written
    near.carrier.written[-1] ^= 1
    carry(near, far, 4096)
    assert (far.ends[0].data, far.ends[0].closes) == (b"open the door", 1)


@on_both_loops
async def test_a_wrong_key_fails_the_dial_and_both_hosts_say_what_to_do_once(start, caplog):
    member, stranger = await start("a"), await start("b", OTHER_TOKEN)
    for _ in range(3):
        assert "another mesh key" in await stranger.fail_to_dial(member.address)
    await until(lambda: [refusal["count"] for refusal in member.network.report()["refusals"]] == [3])
    [outside], [inside] = stranger.network.warnings(), member.network.warnings()
    assert member.address in outside and "`peerctl invite` there, then `peerctl join TOKEN` here" in outside
    assert "127.0.0.1" in inside and "`peerctl invite` here, then `peerctl join TOKEN` there" in inside
    assert caplog.messages == [outside, inside]
    assert member.ends == stranger.ends == []

    stranger.identity.join(OUR_TOKEN)
    stranger.network.key_changed()
    await stranger.link(member)
    assert stranger.network.warnings() == member.network.warnings() == []


@on_both_loops
async def test_a_dialler_refused_after_its_own_handshake_ended_gets_no_tunnel(start):
    member, stranger = await start("a"), await start("b", OTHER_TOKEN)
    stranger.network._dialling.load_verify_locations(cadata=member.identity.authority)
    assert "another mesh key" in await stranger.fail_to_dial(member.address)
    assert causes(member) == ["wrong_key"]
    assert member.ends == stranger.ends == []


@on_both_loops
async def test_no_certificate_and_tls_1_2_are_both_refused(start):
    member = await start("a")
    anonymous = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anonymous.check_hostname, anonymous.verify_mode = False, ssl.CERT_NONE
    old = make_context(member.identity, accepting=False)
    old.minimum_version = old.maximum_version = ssl.TLSVersion.TLSv1_2

    def first_byte(context):
        with (
            contextlib.suppress(OSError),
            socket.create_connection(member.endpoint, 20) as sock,
            context.wrap_socket(sock) as tls,
        ):
            return tls.recv(1)

    for context in (anonymous, old):
        assert not await asyncio.to_thread(first_byte, context)
    assert member.ends == []
    assert await asyncio.to_thread(first_byte, make_context(member.identity, accepting=False))


@on_both_loops
async def test_a_key_change_ends_tunnels_and_handshakes_of_the_old_mesh(start):
    a, b = await start("a"), await start("b")
    near, far = await a.link(b)
    with socket.create_connection(b.endpoint) as waiting:
        await until(lambda: b.network._handshakes)
        b.identity.rekey()
        b.network.key_changed()
        assert not b.network._handshakes
        await hung_up(waiting)
    await until(lambda: near.closes and far.closes)
    assert "another mesh key" in await a.fail_to_dial(b.address)


@on_both_loops
async def test_garbage_and_endless_handshakes_are_dropped_before_their_time_is_up(start):
    member = await start("a")
    # A hello that claims to be 100 KB long, in well-formed records.
    endless = b"\x16\x03\x01\x00\x04\x01\x01\x86\xa0" + (b"\x16\x03\x01\x10\x00" + bytes(4096)) * 5
    for data in (b"GET / HTTP/1.1\r\n\r\n", random.Random(1).randbytes(2000), endless):
        with socket.create_connection(member.endpoint) as sock:
            sock.sendall(data)
            await hung_up(sock)
        assert causes(member) == ["not_peerd"]


@on_both_loops
async def test_silence_ends_a_handshake_in_either_direction(start, monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKE_SECONDS", 0.05)
    member = await start("a")
    with socket.create_connection(member.endpoint) as sock:
        await hung_up(sock)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        assert "did not prove" in await member.fail_to_dial(f"127.0.0.1:{mute.getsockname()[1]}")
    assert causes(member) == ["timeout", "timeout"]


@on_both_loops
async def test_idle_connections_neither_lock_members_out_nor_fill_the_log(start, caplog, monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKE_SECONDS", 60)
    a, b = await start("a"), await start("b")
    with contextlib.ExitStack() as idle:

        def crowd():
            for _ in range(limits.HANDSHAKE_CONNECTIONS + 30):
                idle.enter_context(socket.create_connection(b.endpoint))

        crowd()
        a.network.dial(b.address)
        await until(lambda: a.network._handshakes or a.ends)
        crowd()
        await until(lambda: a.ends or a.failures)
        assert a.failures == []
        assert len(b.network._handshakes) <= limits.HANDSHAKE_CONNECTIONS
    assert len(caplog.messages) == 1


@on_both_loops
async def test_a_refusal_is_forgotten_once_its_host_is_in_reach_by_any_way(start):
    member, stranger = await start("a"), await start("b", OTHER_TOKEN)
    await member.fail_to_dial(stranger.address)
    await stranger.fail_to_dial(member.address)
    await until(lambda: len(member.network.warnings()) == 2)
    member.addresses, member.dials = lambda host: [stranger.address], list
    member.network.reached(stranger.identity.id)
    assert member.network.warnings() == member.network.report()["refusals"] == []
