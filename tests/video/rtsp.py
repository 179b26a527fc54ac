"""An RTSP camera on loopback for one client. It sends H.264 over the same TCP connection."""

import contextlib
import itertools
import re
import socket
import struct
import threading

_DESCRIPTION = "v=0\r\ns=camera\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n"
_HEADERS = {
    "DESCRIBE": f"Content-Type: application/sdp\r\nContent-Length: {len(_DESCRIPTION)}\r\n\r\n{_DESCRIPTION}",
    "SETUP": "Session: 1\r\nTransport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n\r\n",
}


class Camera:
    def __init__(self, frames, fps):
        self._frames, self._fps = frames, fps
        self._closed = threading.Event()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(30)
        self.address = f"rtsp://127.0.0.1:{self._listener.getsockname()[1]}/camera"
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def _serve(self):
        with contextlib.suppress(OSError), self._listener, self._listener.accept()[0] as client:
            method = None
            while method != "PLAY" and (request := client.recv(4096).decode()):
                method, number = request.split()[0], re.search(r"CSeq: (\d+)", request)[1]
                rest = _HEADERS.get(method, "\r\n")
                client.sendall(f"RTSP/1.0 200 OK\r\nCSeq: {number}\r\n{rest}".encode())
            self._play(client)

    def _play(self, client):
        sequence = itertools.count()
        for number, frame in enumerate(self._frames):
            units = [unit.rstrip(b"\0") for unit in frame.split(b"\0\0\1")[1:]]
            for unit in units:
                last = unit is units[-1]
                time = number * 90000 // self._fps
                packet = struct.pack("!BBHII", 0x80, 96 | last << 7, next(sequence), time, 1) + unit
                client.sendall(b"$\0" + len(packet).to_bytes(2) + packet)
            if self._closed.wait(1 / self._fps):
                return

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._thread.join()
