"""The seam between the mesh's protocol logic and the transports that carry its bytes."""

from __future__ import annotations

from typing import Protocol

from peerd.mesh.identity.credentials import Credential
from peerd.ports import HostId


class Tunnel(Protocol):
    """An ordered byte stream whose other end has proved that it is a member of the mesh."""

    @property
    def peer(self) -> HostId: ...

    @property
    def credential(self) -> Credential:
        """The certificate that the other end proved."""

    @property
    def address(self) -> str | None:
        """The address that was dialled, or None if the other end dialled."""

    @property
    def congested(self) -> bool:
        """True while written bytes are waiting for the network. `TunnelReader.drained` follows."""

    def write(self, data: bytes) -> None:
        """Sends at once what the network will take, and keeps the rest. Never raises or calls back."""

    def close(self) -> None:
        """Drops the tunnel without waiting. Its reader hears nothing more, not even `closed`."""


class TunnelReader(Protocol):
    def received(self, data: bytes) -> None:
        """`data` is empty if bytes came that cannot be decrypted yet. They show life all the same."""

    def drained(self) -> None: ...

    def closed(self) -> None:
        """The other end or the network ended the tunnel."""


class Dialer(Protocol):
    def dial(self, address: str) -> None:
        """Starts one attempt. Later, and within a few seconds, it ends in exactly one call of
        `TunnelOwner.attach` or `TunnelOwner.dial_failed`."""


class TunnelOwner(Protocol):
    """The mesh, as transports see it."""

    def attach(self, tunnel: Tunnel) -> TunnelReader:
        """Takes a new tunnel, dialled or accepted. It may write to the tunnel or close it at once."""

    def dial_failed(self, address: str, reason: str) -> None: ...
