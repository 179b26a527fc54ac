"""Connections that did not become links, told in plain words, without letting strangers fill the log."""

from __future__ import annotations

import errno
import logging
import math
import ssl
from collections.abc import Callable
from typing import NamedTuple

from peerd import limits
from peerd.data.names import printable
from peerd.mesh.protocol.dialing import WRONG_KEY
from peerd.mesh.transports.tls import Cause

log = logging.getLogger("peerd.mesh")

JOIN_THERE = "run `peerctl invite` there, then `peerctl join TOKEN` here"
JOIN_HERE = "run `peerctl invite` here, then `peerctl join TOKEN` there"
# In place of those two, which would undo an expulsion. An expelled device can pass for any stranger.
AFTER_EXPULSION = (
    "It may be an expelled host, or one too old to follow a new token. Run `peerctl pair` on an admin only "
    "for a device that is in your hands"
)

_REASONS: dict[Cause, str] = {
    "wrong_key": f"it has {WRONG_KEY}",
    "not_peerd": "it does not speak peerd's protocol",
    "timeout": f"it did not prove that it is a member within {limits.HANDSHAKE_SECONDS:g} seconds",
    "closed": "it hung up before the handshake was over",
    "crowded": "too many connections were waiting to prove that they are members",
    "key_changed": "this host's mesh key changed",
    "too_old": "this host is a guest, and that one's peerd is too old for guests; upgrade it",
}
_OTHER_TOKEN = f"it has {WRONG_KEY}: it or this host was expelled, or has yet to follow a new token"


class QuietLog:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._since = now()
        self._said: set[str] = set()

    def warn(self, line: str) -> None:
        if self._now() - self._since > limits.LOG_QUIET_SECONDS:
            self._since = self._now()
            self._said.clear()
        if line not in self._said and len(self._said) < limits.LOG_QUIET_LINES:
            self._said.add(line)
            last = (
                "; more like this are left to `peerctl doctor`"
                if len(self._said) == limits.LOG_QUIET_LINES
                else ""
            )
            log.warning("%s%s", line, last)


class _Refusal(NamedTuple):
    cause: Cause
    attempts: int
    time: float


class Refusals:
    """`where` is the address that was dialled, or the other end of an accepted connection."""

    def __init__(self, now: Callable[[], float], has_expelled: Callable[[], bool] = bool) -> None:
        self._now = now
        self._has_expelled = has_expelled
        # Apart, so that a port scan cannot push out the refusals that someone should act on.
        self._wrong_keys: dict[tuple[bool, str], _Refusal] = {}
        self._others: dict[tuple[bool, str], _Refusal] = {}
        # Those that are or were in this mesh, and when that was last seen. Nobody should invite them.
        self._recognised: dict[str, float] = {}
        self._key_log = QuietLog(now)
        self._other_log = QuietLog(now)

    def add(self, where: str, cause: Cause, *, dialled: bool) -> str:
        """Returns the reason in words."""
        table = self._wrong_keys if cause == "wrong_key" else self._others
        last = table.pop((dialled, where), None)
        table[dialled, where] = _Refusal(cause, last.attempts + 1 if last else 1, self._now())
        if len(table) > limits.REFUSAL_RECORDS:
            del table[next(iter(table))]
        if cause == "wrong_key" and self._is_recognised(where):
            return _OTHER_TOKEN
        if cause == "wrong_key":
            self._key_log.warn(self._wrong_key(printable(where), dialled))
            advice = f". {AFTER_EXPULSION}" if self._has_expelled() else f"; to join its mesh, {JOIN_THERE}"
            return _REASONS[cause] + advice
        if cause == "crowded":
            self._other_log.warn(f"dropped a connection from {printable(where)}: {_REASONS[cause]}")
        return _REASONS[cause]

    def forget(self, remote: str, address: str | None) -> None:
        """A link was made, so what was wrong with that host is over."""
        for table in (self._wrong_keys, self._others):
            table.pop((False, remote), None)
            table.pop((True, address or ""), None)

    def recognise(self, where: str) -> None:
        self._recognised.pop(where, None)
        self._recognised[where] = self._now()
        if len(self._recognised) > limits.REFUSAL_RECORDS:
            del self._recognised[next(iter(self._recognised))]

    def _is_recognised(self, where: str) -> bool:
        return self._now() - self._recognised.get(where, -math.inf) < limits.REFUSAL_RECENT_SECONDS

    def __bool__(self) -> bool:
        return bool(self._wrong_keys or self._others)

    def clear(self) -> None:
        self._recognised.clear()
        self._wrong_keys.clear()
        self._others.clear()

    def warnings(self) -> list[str]:
        recent = [key for key, _ in self._recent(self._wrong_keys) if not self._is_recognised(key[1])]
        return [
            self._wrong_key(listed(places), direction)
            for direction in (True, False)
            if (places := [where for dialled, where in recent if dialled == direction])
        ]

    def _wrong_key(self, where: str, dialled: bool) -> str:
        start = f"cannot link to {where}" if dialled else f"refused {where}"
        advice = f"To join its mesh, {JOIN_THERE}" if dialled else f"To let it into this mesh, {JOIN_HERE}"
        return f"{start}: it has another mesh key. {AFTER_EXPULSION if self._has_expelled() else advice}"

    def strangers_nearby(self, places: list[str]) -> str:
        advice = f"To join its mesh, {JOIN_THERE}. To bring it into this one, {JOIN_HERE}"
        start = f"this host is alone, and the peerd at {listed(places)} has another mesh key"
        return f"{start}. {AFTER_EXPULSION if self._has_expelled() else advice}"

    def report(self) -> list[dict[str, object]]:
        return [
            {
                "address": where,
                "direction": "out" if dialled else "in",
                "cause": refusal.cause,
                "reason": _REASONS[refusal.cause],
                "count": refusal.attempts,
                "seconds_ago": round(self._now() - refusal.time, 1),
            }
            for (dialled, where), refusal in self._recent(self._wrong_keys) + self._recent(self._others)
        ]

    def _recent(self, table: dict[tuple[bool, str], _Refusal]) -> list[tuple[tuple[bool, str], _Refusal]]:
        return [item for item in table.items() if self._now() - item[1].time < limits.REFUSAL_RECENT_SECONDS]


def dial_reason(error: OSError) -> str:
    if error.errno == errno.ECONNREFUSED:
        return "nothing listens there; check that peerd runs on that host, and its port in `peerctl status`"
    if error.errno == errno.ETIMEDOUT:
        return f"{error.strerror}; the host may be off, or behind a firewall"
    return (error.strerror or str(error)).lower()


def listed(places: list[str]) -> str:
    more = f" and {len(places) - 3} more" if len(places) > 3 else ""
    return printable(", ".join(sorted(places)[:3])) + more


def untrusted(error: ssl.SSLCertVerificationError) -> str:
    return (
        f"its certificate is not trusted ({printable(error.verify_message)}); check the name and this "
        "host's date, or name a private authority's file in SSL_CERT_FILE"
    )
