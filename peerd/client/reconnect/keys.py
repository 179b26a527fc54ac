"""The keys under which an `out` is repeated, and how long one can be relied on."""

from __future__ import annotations

import os
from itertools import count

from peerd import limits
from peerd.client.connection.plain import Message

# A key takes the daemon's memory even after its tuple has gone. So in each `OUT_KEY_SECONDS` a client makes
# only this share of the keys that the daemon allows.
RECONNECT_KEY_SHARE = 1 / 8
# A repeat may wait in a busy daemon's queue, so a key is relied on for only this share of its time.
RECONNECT_KEY_TRUST = 0.9

# `status` rounds the uptime.
_UPTIME_ERROR_SECONDS = 0.001


class Keys:
    """Makes one client's keys, and knows from each `status` whether the daemon still has them."""

    def __init__(self) -> None:
        self._prefix = os.urandom(9).hex()
        self._numbers = count()
        self._seconds = limits.OUT_KEY_SECONDS
        self._allowed = self._made = self._period_ends = 0.0
        self._daemon_started = 0.0  # at the latest
        self._host_id = None
        self._host_met = 0.0  # when the daemon first answered with that id

    def connected(self, status: Message, now: float) -> None:
        self._seconds = status["limits"]["key_seconds"]
        self._allowed = status["limits"]["tuples"] * RECONNECT_KEY_SHARE
        self._daemon_started = now - status["uptime"] + _UPTIME_ERROR_SECONDS
        if status["host_id"] != self._host_id:
            self._host_id, self._host_met = status["host_id"], now

    def new(self, now: float) -> str | None:
        if now >= self._period_ends:
            self._made, self._period_ends = 0, now + self._seconds
        if self._made >= self._allowed:
            return None
        self._made += 1
        return f"{self._prefix}.{next(self._numbers):x}"

    def pause(self) -> None:
        """The daemon is full, perhaps of other clients' keys."""
        self._made = self._allowed

    def why_unknown(self, request: Message, sent: float, now: float) -> str | None:
        """Why the daemon may not know the key of a request that was first `sent` then."""
        if now - sent > self._seconds * RECONNECT_KEY_TRUST:
            return "its key has run out"
        if self._host_met > sent:
            return "the daemon came back as another host, which lacks its key"
        if request.get("keep") == "memory" and self._daemon_started > sent:
            return "a restart forgets the key of a keep=memory tuple, which may have been taken before"
        return None
