"""Mutual TLS 1.3 over any carrier: turns a stranger's bytes into a member's tunnel, or refuses them.

In TLS 1.3 the dialling end finishes first, before its own certificate was checked. So the accepting end
sends one byte of welcome, and only then does the dialling end have a tunnel.
"""

from __future__ import annotations

import asyncio
import importlib
import ssl
from typing import Any, Literal, Protocol

from peerd import limits
from peerd.data.names import printable
from peerd.errors import StorageError
from peerd.mesh.identity.credentials import Credential, read_credential
from peerd.mesh.identity.keys import Identity
from peerd.mesh.protocol.tunnel import TunnelReader
from peerd.mesh.transports import EXCHANGE_MARK, Carrier

# Why a connection did not become a tunnel.
Cause = Literal["wrong_key", "not_peerd", "timeout", "closed", "crowded", "key_changed", "too_old"]

_WELCOME = b"\x01"
# The most that one TLS record holds.
_RECORD_BYTES = 16 * limits.KIB
_WRONG_KEY_REASONS = (
    "CERTIFICATE_VERIFY_FAILED",
    "TLSV1_ALERT_UNKNOWN_CA",
    "TLSV1_ALERT_DECRYPT_ERROR",
    "SSLV3_ALERT_BAD_CERTIFICATE",
)
# What version 0.1.0 says to a guest's certificate, whose critical extension it does not know.
_TOO_OLD_REASONS = ("SSLV3_ALERT_CERTIFICATE_UNKNOWN", "SSLV3_ALERT_UNSUPPORTED_CERTIFICATE")
# OpenSSL's X509_V_FLAG_IGNORE_CRITICAL. The role is read from the certificate's name.
_ADMIT_GUESTS = 0x10


def make_context(identity: Identity, *, accepting: bool) -> ssl.SSLContext:
    """Trusts the mesh's authority and nobody else."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if accepting else ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= _ADMIT_GUESTS
    if accepting:
        # No resumption: every connection proves its key afresh.
        context.num_tickets = 0
    try:
        context.load_cert_chain(identity.path)
    except OSError as error:
        raise StorageError(f"cannot load {printable(str(identity.path))}: {error}; restart peerd") from None
    context.load_verify_locations(cadata=identity.authority)
    return context


class TlsOwner(Protocol):
    def proved(self, tunnel: TlsTunnel) -> TunnelReader:
        """The other end is a member. The owner may write to the tunnel or close it at once."""

    def refused(self, tunnel: TlsTunnel, cause: Cause) -> None:
        """The handshake failed, and the carrier is closed."""

    def diverted(self, tunnel: TlsTunnel, carrier: Carrier, first: bytes) -> None:
        """The other end began a plain exchange instead, so the carrier is now the owner's."""

    def ended(self, tunnel: TlsTunnel) -> None:
        """A tunnel that was proved is closed, by either end."""


class TlsTunnel:
    """A `Tunnel` once its owner has heard `proved`. `address` is what was dialled, or None.

    If it is `upgradable`, the other end may open with HTTP, and then speak TLS inside a WebSocket.
    """

    credential: Credential

    def __init__(
        self,
        carrier: Carrier,
        context: ssl.SSLContext,
        address: str | None,
        owner: TlsOwner,
        *,
        upgradable: bool = False,
    ) -> None:
        self.peer = ""
        self.address = address
        self.remote = carrier.remote
        self.handshake_bytes = 0
        self._carrier = carrier
        self._upgradable = upgradable
        self._early = b""  # HTTP that has come while WebSocket's libraries load
        self._owner = owner
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=address is None)
        self._reader: TunnelReader | None = None
        self._open = True
        self._is_diverted = False
        self._loop = asyncio.get_running_loop()
        self._deadline = self._loop.call_later(limits.HANDSHAKE_SECONDS, self.refuse, "timeout")

    def start(self) -> None:
        self._carrier.start(self)
        if self.address is not None:
            self._shake(b"")

    @property
    def congested(self) -> bool:
        return self._carrier.congested

    @property
    def maybe_proxied(self) -> bool:
        """True if `remote` may be a proxy, and so says nothing of where the host is."""
        return getattr(self._carrier, "maybe_proxied", False)

    def write(self, data: bytes) -> None:
        if not self._open or not data:
            return
        try:
            self._tls.write(data)
        except ssl.SSLError:
            self._loop.call_soon_threadsafe(self.closed)
        else:
            self._carrier.write(self._outgoing.read())

    def close(self) -> None:
        # No TLS goodbye: the mesh's frames carry their lengths, so a cut cannot pass for an end.
        if self._open:
            self._open = False
            self._reader = None
            self._deadline.cancel()
            self._carrier.close()
            if self.peer:
                self._owner.ended(self)

    def refuse(self, cause: Cause) -> None:
        """Ends a handshake that is under way."""
        if self._open and not self.peer:
            self.close()
            self._owner.refused(self, cause)

    def received(self, data: bytes | memoryview) -> None:
        reader = self._reader
        if reader is None:
            self._shake(data)
            return
        incoming, read = self._incoming, self._tls.read
        incoming.write(data)
        parts = []
        over = False
        try:
            # Asking until TLS has no more would cost an exception for every message.
            while incoming.pending and not over:
                part = read(_RECORD_BYTES)
                parts.append(part)
                over = not part
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError:
            over = True
        reader.received(b"".join(parts))
        if over:
            self.closed()

    def drained(self) -> None:
        if self._reader is not None:
            self._reader.drained()

    def closed(self) -> None:
        reader = self._reader
        self.refuse("closed")
        self.close()
        if reader is not None:
            reader.closed()

    def _upgrade(self, data: bytes | memoryview) -> None:
        # Its libraries would take a tenth of every start, and would hold the loop.
        self._early, module = bytes(data), "peerd.mesh.transports.websocket"
        self._loop.run_in_executor(None, importlib.import_module, module).add_done_callback(self._loaded)

    def _loaded(self, loading: asyncio.Future[Any]) -> None:
        data, self._early = self._early, b""
        if not self._open or loading.cancelled():
            return
        self._carrier = websocket = loading.result().AcceptedWebSocket(
            self._carrier, lambda: bool(self.peer) or self._is_diverted, lambda: self.refuse("not_peerd")
        )
        websocket.start(self)
        websocket.received(data)

    def _shake(self, data: bytes | memoryview) -> None:
        if self._early:
            self._early += data
            if len(self._early) > limits.HANDSHAKE_BYTES:
                self.refuse("not_peerd")
            return
        upgradable, self._upgradable = self._upgradable, False
        # HTTP starts with a capital letter, and TLS with 0x16.
        if upgradable and bytes(data[:1]).isupper():
            self._upgrade(data)
            return
        if self.address is None and not self.handshake_bytes and data[:1] == EXCHANGE_MARK:
            self._open, self._is_diverted = False, True
            self._deadline.cancel()
            self._owner.diverted(self, self._carrier, bytes(data))
            return
        # A member's first messages may come in one read with the end of its handshake.
        room = limits.HANDSHAKE_BYTES - self.handshake_bytes
        self.handshake_bytes += self._incoming.write(data[:room])
        outcome = self._try_handshake()
        if self._outgoing.pending:
            # After a failure this is the alert that tells the other end why.
            self._carrier.write(self._outgoing.read())
        if isinstance(outcome, bytes):
            self._deadline.cancel()
            reader = self._owner.proved(self)
            if self._open:
                self._reader = reader
                if outcome:
                    reader.received(outcome)
            if self._open:
                self.received(data[room:])
        elif outcome is not None or len(data) >= room:
            self.refuse(outcome or "not_peerd")

    def _try_handshake(self) -> bytes | Cause | None:
        """What followed the welcome if the other end is a member, why not, or None if more must come."""
        try:
            self._tls.do_handshake()
            credential = read_credential(self._tls.getpeercert(binary_form=True))
            if self.address is None:
                self._tls.write(first := _WELCOME)
            else:
                first = self._tls.read(_RECORD_BYTES)
        except ssl.SSLWantReadError:
            return None
        except ssl.SSLError as error:
            reason = getattr(error, "reason", None)
            if reason in _TOO_OLD_REASONS:
                return "too_old"
            return "wrong_key" if reason in _WRONG_KEY_REASONS else "not_peerd"
        except ValueError:
            return "not_peerd"
        if not first.startswith(_WELCOME):
            return "not_peerd"
        self.peer, self.credential = credential.host, credential
        return first[1:]
