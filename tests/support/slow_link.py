"""A TCP proxy on loopback that is slow, and can stall without losing a byte.

    with SlowLink(b.address, rate=125_000) as link:   # 1 Mbit/s each way
        a = start("a", "--peer", link.address)
        link.stall(5)
        link.forward.bytes, link.back.bytes, link.bytes

Daemons tell each other their own addresses, so see that they cannot dial round the proxy.
"""

import contextlib
import math
import socket
import threading
import time

PACKET_BYTES = 1400
# A fast link carries this much time's worth in one piece, and may catch up by as much after a late wake-up.
PIECE_SECONDS = 0.01
CATCH_UP_SECONDS = 0.05


class Direction:
    """One way through the link, shared by all its connections. `rate` may change at any time."""

    def __init__(self, rate):
        self.rate = rate
        self.bytes = 0
        self._free_at = 0.0
        self._lock = threading.Lock()

    def piece_bytes(self):
        return int(min(max(PACKET_BYTES, self.rate * PIECE_SECONDS), 256 * 1024))

    def book(self, size):
        """Counts `size` bytes, and returns when they will have crossed."""
        with self._lock:
            self.bytes += size
            self._free_at = max(self._free_at, time.monotonic() - CATCH_UP_SECONDS) + size / self.rate
            return self._free_at


class SlowLink:
    """Passes connections to `target`, a "host:port", at `rate` bytes a second each way.

    `buffer_bytes` is what the kernel is asked to hold for the proxy, out of the sender's sight. With None the
    kernel chooses, and holds megabytes.
    """

    def __init__(self, target, rate=math.inf, *, buffer_bytes=8192):
        self.target = target
        self.forward, self.back = Direction(rate), Direction(rate)
        self.connections = 0  # ever
        self._buffer_bytes = buffer_bytes
        self._stalled_until = 0.0
        self._closed = threading.Event()
        self._sockets = set()
        self._threads = []
        self._listener = self._socket()
        self._listener.bind(("127.0.0.1", 0))
        self._listener.listen()
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._spawn(self._accept)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    @property
    def bytes(self):
        return self.forward.bytes + self.back.bytes

    def set_rate(self, rate):
        self.forward.rate = self.back.rate = rate

    def stall(self, seconds):
        """From now, nothing passes for so long, on old connections or new ones. Returns at once."""
        self._stalled_until = time.monotonic() + seconds

    def stall_every(self, period, seconds):
        """The last `seconds` of each `period` are a stall, until the link is closed."""

        def repeat():
            while not self._closed.wait(period - seconds):
                self.stall(seconds)
                self._closed.wait(seconds)

        self._spawn(repeat)

    def reset(self):
        """Ends the connections that are open."""
        for sock in list(self._sockets):
            _shut(sock)

    def close(self):
        self._closed.set()
        # Not every system wakes `accept` when its socket is shut.
        with contextlib.suppress(OSError):
            socket.create_connection(self._listener.getsockname(), 1).close()
        self.reset()
        for thread in self._threads:
            thread.join()
        self._listener.close()

    def _spawn(self, work, *arguments):
        thread = threading.Thread(target=work, args=arguments, daemon=True)
        thread.start()
        self._threads.append(thread)

    def _socket(self):
        sock = socket.socket()
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._buffer_bytes is not None:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._buffer_bytes)
            # Loopback's segments are larger than such a window, which would then open only on a timer.
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, PACKET_BYTES)
        return sock

    def _accept(self):
        while not self._closed.is_set():
            near, _ = self._listener.accept()
            self._spawn(self._serve, near)

    def _serve(self, near):
        host, _, port = self.target.rpartition(":")
        with near, self._socket() as far:
            self._sockets |= {near, far}
            with contextlib.suppress(OSError):
                if self._wait(0):
                    far.connect((host, int(port)))
                    self.connections += 1
                    back = threading.Thread(target=self._carry, args=(far, near, self.back), daemon=True)
                    back.start()
                    self._carry(near, far, self.forward)
                    back.join()
            self._sockets -= {near, far}

    def _wait(self, until):
        """Waits for that time, and for the end of any stall. False if the link was closed."""
        while (left := max(until, self._stalled_until) - time.monotonic()) > 0:
            if self._closed.wait(min(left, 0.1)):
                break
        return not self._closed.is_set()

    def _carry(self, source, sink, direction):
        with contextlib.suppress(OSError):
            while (data := source.recv(direction.piece_bytes())) and self._wait(direction.book(len(data))):
                sink.sendall(data)
        self._wait(0)
        _shut(source)
        _shut(sink)


def _shut(sock):
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
