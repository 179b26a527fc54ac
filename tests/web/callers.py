"""HTTP and WebSocket clients that a test can stop at any byte."""

import http.client
import json
import socket

import cbor2

from tests.support.daemons import PATIENCE_SECONDS

APP = "http://app.example:5173"


class Caller:
    """`place` is the socket's path, or a port on loopback."""

    def __init__(self, place, token=None):
        self.place = place
        self.token = token
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}

    @classmethod
    def on_tcp(cls, daemon):
        port = int(daemon.call("inspect")["http"].rpartition(":")[2])
        return cls(port, (daemon.state_dir / "http-token").read_text().strip())

    def dial(self):
        on_tcp = isinstance(self.place, int)
        sock = socket.socket(socket.AF_INET if on_tcp else socket.AF_UNIX)
        sock.settimeout(PATIENCE_SECONDS)
        if on_tcp:
            # As browsers do. Otherwise a small message may wait in this kernel.
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # So that a large reply cannot vanish into the kernel's buffers.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
        try:
            sock.connect(("127.0.0.1", self.place) if on_tcp else str(self.place))
        except OSError:
            sock.close()
            raise
        return sock

    def connection(self):
        connection = http.client.HTTPConnection(
            "127.0.0.1", self.place if isinstance(self.place, int) else 80
        )
        connection.sock = self.dial()
        return connection

    def start(self, op, **fields):
        connection = self.connection()
        connection.request("POST", f"/v1/{op}", json.dumps(fields), self.headers)
        return connection

    def request(self, method, path, body=None, **headers):
        """The response, with its `body` read."""
        connection = self.connection()
        try:
            connection.request(method, path, body, self.headers | headers)
            response = connection.getresponse()
            response.body = response.read()
            return response
        finally:
            connection.close()

    def post(self, op, **fields):
        """The status, and each line of the body."""
        response = self.request("POST", f"/v1/{op}", json.dumps(fields))
        return response.status, *map(json.loads, response.body.splitlines())

    def websocket(self, **headers):
        return WebSocket(self.dial(), self.headers | headers)


class WebSocket:
    def __init__(self, sock, headers):
        self.sock, self.file = sock, sock.makefile("rb")
        self._fragments = []
        headers = {
            "Host": "127.0.0.1",
            "Connection": "Upgrade",
            "Upgrade": "websocket",
            "Sec-WebSocket-Version": "13",
            "Sec-WebSocket-Key": "A" * 22 + "==",
        } | headers
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        sock.sendall(f"GET /v1/ws HTTP/1.1\r\n{lines}\r\n".encode())
        self.status = int(self.file.readline().split()[1])
        http.client.parse_headers(self.file)

    @staticmethod
    def frame(opcode, payload):
        size = len(payload)
        length = bytes([0x80 | size]) if size < 126 else b"\xff" + size.to_bytes(8)
        return bytes([0x80 | opcode]) + length + bytes(4) + payload

    def send(self, binary=False, **request):
        self.sock.sendall(
            self.frame(2, cbor2.dumps(request)) if binary else self.frame(1, json.dumps(request).encode())
        )

    def receive_frame(self):
        """The opcode and payload of a control frame, or of a message joined from its fragments."""
        while True:
            first, payload = self._receive_fragment()
            if first & 8:
                return first & 15, payload
            self._fragments.append((first & 15, payload))
            if first & 0x80:
                fragments, self._fragments = self._fragments, []
                return fragments[0][0], b"".join(payload for _, payload in fragments)

    def _receive_fragment(self):
        first, size = self.file.read(2)
        if size >= 126:
            size = int.from_bytes(self.file.read(2 if size == 126 else 8))
        return first, self.file.read(size)

    def receive(self, binary=False):
        opcode, payload = self.receive_frame()
        assert opcode == (2 if binary else 1)
        return (cbor2.loads if binary else json.loads)(payload)

    def close(self):
        self.file.close()
        self.sock.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
