"""The common part of carriers that run inside another carrier."""

from __future__ import annotations

from peerd.mesh.transports import Carrier, CarrierReader


class Layer:
    """A carrier, and the reader of the one under it. It queues nothing, so any thread's write gets out."""

    def __init__(self, under: Carrier) -> None:
        self.remote = under.remote
        self._under = under
        self._reader: CarrierReader | None = None

    @property
    def congested(self) -> bool:
        return self._under.congested

    def start(self, reader: CarrierReader) -> None:
        self._reader = reader
        self._under.start(self)

    def close(self) -> None:
        self._reader = None
        self._under.close()

    def received(self, data: bytes | memoryview) -> None:
        raise NotImplementedError

    def drained(self) -> None:
        if self._reader is not None:
            self._reader.drained()

    def closed(self) -> None:
        reader = self._reader
        self.close()
        if reader is not None:
            reader.closed()
