"""What the server's modules print appears on the device, in order with what the device prints."""

from __future__ import annotations

import io
import sys
import time
from collections.abc import Callable
from typing import Any

from peerd_offload.bounds import OUTPUT_BYTES, OUTPUT_SECONDS

# The stream's name, and its text or bytes. None asks for a flush.
Piece = tuple[str, str | bytes | None]
_STREAMS = ("stdout", "stderr")


def describe_streams() -> dict[str, Any]:
    """What a module on the server may ask about the device's streams."""
    return {
        name: [stream.isatty(), stream.encoding] if (stream := getattr(sys, name)) else [False, "utf-8"]
        for name in _STREAMS
    }


def replay(pieces: list[Piece]) -> None:
    for name, data in pieces:
        stream = sys.stdout if name == "stdout" else sys.stderr
        if isinstance(data, str):
            stream.write(data)
            continue
        stream.flush()
        if data is not None:
            stream.buffer.write(data)


class Output:
    def __init__(self, streams: dict[str, Any]) -> None:
        self._streams = {name: _Text(self, name, *streams[name]) for name in _STREAMS}
        self._pieces: list[Piece] = []
        self._bytes = 0
        self._sent_at = time.monotonic()
        self._send: Callable[[], None] = lambda: None

    def install(self, send: Callable[[], None]) -> None:
        self._send = send
        vars(sys).update(self._streams)

    def is_installed(self) -> bool:
        return all(getattr(sys, name) is stream for name, stream in self._streams.items())

    def add(self, name: str, data: str | bytes | None) -> None:
        self._pieces.append((name, data))
        self._bytes += len(data or "") + 1
        ends_line = isinstance(data, str) and data.endswith("\n")
        overdue = ends_line and time.monotonic() - self._sent_at > OUTPUT_SECONDS
        if data is None or overdue or self._bytes > OUTPUT_BYTES:
            self._send()

    def take(self) -> list[Piece]:
        """Runs of text for one stream are joined."""
        count, self._bytes, self._sent_at = len(self._pieces), 0, time.monotonic()
        joined: list[Piece] = []
        for name, data in self._pieces[:count]:
            last = joined[-1][1] if joined and joined[-1][0] == name else None
            if isinstance(data, str) and isinstance(last, str):
                joined[-1] = (name, last + data)
            else:
                joined.append((name, data))
        del self._pieces[:count]
        return joined


class _Text(io.TextIOBase):
    def __init__(self, output: Output, name: str, terminal: bool, encoding: str) -> None:
        self._output = output
        self._name = name
        self._terminal = terminal
        self._encoding = encoding
        self.buffer = _Bytes(output, name)

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._encoding

    def isatty(self) -> bool:
        return self._terminal

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError(f"write() argument must be str, not {type(text).__name__}")
        self._output.add(self._name, str.__str__(text))
        return len(text)

    def flush(self) -> None:
        self._output.add(self._name, None)


class _Bytes(io.BufferedIOBase):
    def __init__(self, output: Output, name: str) -> None:
        self._output = output
        self._name = name

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        copy = bytes(memoryview(data))
        self._output.add(self._name, copy)
        return len(copy)

    def flush(self) -> None:
        self._output.add(self._name, None)
