"""A proxy on a daemon's socket, which cuts a connection between a request and its reply."""

import contextlib
import socket
import threading

import cbor2


class Cutter:
    """Clients connect to `socket`. It can find a request only in CBOR, but passes any framing on."""

    def __init__(self, daemon):
        self.socket = daemon.directory / "cutter"
        self.requests = []
        self.cuts = 0
        self._daemon = daemon
        self.has_frozen = False
        self._plan = self._freezes_at = None
        self._is_open = True
        self._ends = []
        self._listener = socket.socket(socket.AF_UNIX)
        self.socket.unlink(missing_ok=True)
        self._listener.bind(str(self.socket))
        self._listener.listen()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut_at(self, op, *, delivered=True, then=lambda: None):
        """Cuts at the next such request, or if it is `delivered`, at its reply. `then` runs just before."""
        self._plan = op, delivered, then

    def freeze_at(self, op):
        """Freezes the daemon just before it gets the next such request."""
        self._freezes_at, self.has_frozen = op, False

    def cut(self):
        ends, self._ends = self._ends, []
        for end in ends:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self.cuts += 1

    def hold(self):
        """Hangs up on new connections until `resume`."""
        self._is_open = False

    def resume(self):
        self._is_open = True

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self._listener.accept()[0]
                threading.Thread(target=self._serve, args=(near,), daemon=True).start()

    def _serve(self, near):
        with near, socket.socket(socket.AF_UNIX) as far, contextlib.suppress(OSError):
            if self._is_open:
                far.connect(str(self._daemon.socket))
                self._ends += [near, far]
                awaited = {}
                replies = threading.Thread(target=self._pump, args=(far, near, self._reply, awaited))
                replies.start()
                self._pump(near, far, self._request, awaited)
                replies.join()

    def _pump(self, source, sink, cuts_here, awaited):
        with contextlib.suppress(OSError), source.makefile("rb") as file:
            while start := file.peek(1)[:1]:
                if start == b"{":
                    sink.sendall(file.readline())
                    continue
                head = file.read(4)
                body = file.read(int.from_bytes(head))
                if then := cuts_here(cbor2.loads(body), awaited):
                    then()
                    return self.cut()
                sink.sendall(head + body)
        with contextlib.suppress(OSError):
            return sink.shutdown(socket.SHUT_WR)

    def _request(self, request, awaited):
        self.requests.append(request)
        if request["op"] == self._freezes_at:
            self._daemon.freeze()
            self._freezes_at, self.has_frozen = None, True
        if self._plan is None or request["op"] != self._plan[0]:
            return None
        (_, delivered, then), self._plan = self._plan, None
        if delivered:
            awaited[request["id"]] = then
        return None if delivered else then

    def _reply(self, message, awaited):
        return awaited.get(message["id"]) if "ok" in message else None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()
