"""What the member list is given in place of I/O. Each `done` is called in a later turn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from peerd.errors import PeerdError
from peerd.mesh.identity.standing import Standing
from peerd.mesh.transports import Carrier
from peerd.ports import HostId


class Keyring(Protocol):
    """The host's private key, and the file that has it."""

    @property
    def standing(self) -> Standing:
        """As the file has it."""

    def entropy(self, size: int) -> bytes:
        """Bytes that nobody can predict."""

    def compute(self, job: str, arguments: list[Any], done: Callable[[Any], None]) -> None:
        """Runs a method of `identity.crypto.Crypto`. `done` gets its result, or a `PeerdError`."""

    def save(self, old: Standing, new: Standing, done: Callable[[Any], None]) -> None:
        """`done` gets None once `new` would survive a power cut and new tunnels use it, or a `PeerdError`.

        It fails unless the file still has `old`.
        """


class Carriers(Protocol):
    """The network below TLS."""

    # Is given each connection that opens with `EXCHANGE_MARK`, and its first bytes.
    on_exchange: Callable[[Carrier, bytes], None] | None

    def connect(self, address: str, done: Callable[[Carrier | PeerdError], None]) -> None: ...

    def nearby(self) -> list[str]:
        """The addresses of hosts of any mesh: the `--peer`s, and those that were heard."""

    def meet_at(self, labels: list[str]) -> None:
        """Until the next call, hosts that give one of these labels too are `nearby` on NATS servers."""

    def reached(self, host: HostId) -> None:
        """It is up, so earlier refusals of its addresses are stale."""

    def recognised(self, where: str) -> None:
        """The host at this address, or this `remote`, is or was in this mesh, though under another token."""

    def key_changed(self) -> None:
        """This host has moved to another mesh, or has another role. Every link begins again."""

    def finders_changed(self) -> None:
        """Links stay, but for those through NATS servers."""
