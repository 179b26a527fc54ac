"""Two Python processes in the place of two daemons, which do nothing but pass a `set` on as an event.

They check nothing, store nothing and know one client each. So they are a floor for any daemon in Python.
"""

from __future__ import annotations

import contextlib
import socket
import ssl
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cbor2
import uvloop

from benchmarks.harness import Crew, free_port
from peerd.mesh.identity import certificates

_READ_BYTES = 4096
_EVENT = {"event": "set", "group": "/", "host": "here", "host_id": "0" * 16, "age": 0.0}


def _frame(message: dict[str, Any]) -> bytes:
    body = cbor2.dumps(message)
    return len(body).to_bytes(4) + body


def _secured(link: socket.socket, pem: Path, accepts: bool) -> socket.socket:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if accepts else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.load_verify_locations(pem)
    if accepts:
        context.num_tickets = 0
        context.load_cert_chain(pem)
    return context.wrap_socket(link, server_side=accepts)


def _relay(path: Path, port: int, pem: Path | None, is_far: bool) -> Callable[[], None]:
    clients = socket.create_server(str(path), family=socket.AF_UNIX)
    hosts = socket.create_server(("127.0.0.1", port)) if is_far else None

    def serve() -> None:
        link = hosts.accept()[0] if hosts else socket.create_connection(("127.0.0.1", port))
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link = _secured(link, pem, is_far) if pem else link
        client, loop = clients.accept()[0], uvloop.new_event_loop()

        def pass_set_on() -> None:
            if not (data := client.recv(_READ_BYTES)):
                loop.stop()
                return
            request = cbor2.loads(data[4:])
            link.send(cbor2.dumps(request["tuple"]))
            client.send(_frame({"id": request["id"], "ok": True}))

        def tell_watcher() -> None:
            if not (data := link.recv(_READ_BYTES)):
                loop.stop()
                return
            client.send(_frame({"id": watch, "tuple": cbor2.loads(data), **_EVENT}))

        if is_far:
            watch = cbor2.loads(client.recv(_READ_BYTES)[4:])["id"]
            client.send(_frame({"id": watch, "event": "current"}))
            loop.add_reader(link.fileno(), tell_watcher)
        else:
            loop.add_reader(client.fileno(), pass_set_on)
        loop.run_forever()
        client.close()

    return serve


@contextlib.contextmanager
def relays(*, tls: bool) -> Iterator[tuple[Path, Path]]:
    """The sockets for the client that sets, and for the one that watches."""
    with tempfile.TemporaryDirectory() as folder:
        near, far, pem = (Path(folder, name) for name in ("near", "far", "pem"))
        pem.write_bytes(certificates.make(b"a mesh of two relays", b""))
        common = free_port(), pem if tls else None
        with Crew(_relay, [[near, *common, False], [far, *common, True]]) as crew:
            crew.begin()
            yield near, far
