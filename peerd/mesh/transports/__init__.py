"""Transports carry a link's bytes. Each is a dial and a listen that give carriers, and TLS runs inside."""

from __future__ import annotations

from typing import Protocol

# The first byte of a plain exchange (`members.exchange`). TLS begins with 0x16, and HTTP with a capital.
EXCHANGE_MARK = b"\xa7"


class CarrierReader(Protocol):
    def received(self, data: bytes | memoryview) -> None:
        """`data` is valid only during the call."""

    def drained(self) -> None: ...

    def closed(self) -> None:
        """The other end or the network ended the carrier."""


class Carrier(Protocol):
    """An ordered byte stream to anyone at all. It has proved nothing and hides nothing."""

    @property
    def remote(self) -> str:
        """Where the other end is, without a port. Strangers' allowances are shared out by it."""

    @property
    def congested(self) -> bool:
        """True while written bytes are waiting for the network. `CarrierReader.drained` follows."""

    def start(self, reader: CarrierReader) -> None:
        """Nothing is read before this, and `reader` is not called from inside it. It replaces any other."""

    def write(self, data: bytes) -> None:
        """Never raises or calls back. Another thread may call it while the loop's thread is held still."""

    def close(self) -> None:
        """Drops the carrier without waiting. Its reader hears nothing more."""
