"""What becomes of each op whose request was sent when the connection to the daemon is lost.

docs/reconnecting.md explains the table, and clients/js/src/rules.js has the same one.
"""

from __future__ import annotations

from enum import StrEnum

from peerd.client.connection.plain import Message


class Rule(StrEnum):
    # Sent again. The first try changed nothing that lasts.
    SAFE = "safe"
    # Sent again, since twice is as good as once. Any ending but success is then in doubt.
    IDEMPOTENT = "idempotent"
    # Sent again while the daemon must still know its key. Otherwise in doubt.
    KEYED = "keyed"
    # Made as a tethered lease, which is safe, and then an `ack`, which is not.
    TAKE = "take"
    # Sent again after a `gap` event.
    STREAM = "stream"
    # Sent again if it was still waiting. One that was held is lost.
    LOCK = "lock"
    # Ends in doubt.
    UNSAFE = "unsafe"


RULES = {
    "out": Rule.KEYED,
    "rd": Rule.SAFE,
    "in": Rule.TAKE,
    "ack": Rule.IDEMPOTENT,
    "release": Rule.IDEMPOTENT,
    "renew": Rule.IDEMPOTENT,
    "leases": Rule.SAFE,
    "scan": Rule.STREAM,
    "find": Rule.STREAM,
    "lookups": Rule.SAFE,
    "outbox": Rule.SAFE,
    "reclaim": Rule.UNSAFE,
    "drop": Rule.UNSAFE,
    "jobs": Rule.SAFE,
    "jobs.retry": Rule.UNSAFE,
    "jobs.cancel": Rule.UNSAFE,
    "set": Rule.IDEMPOTENT,
    "unset": Rule.IDEMPOTENT,
    "watch": Rule.STREAM,
    "lock": Rule.LOCK,
    "locks": Rule.SAFE,
    "cancel": Rule.SAFE,
    "status": Rule.SAFE,
    "inspect": Rule.SAFE,
    "peers": Rule.SAFE,
    "members": Rule.SAFE,
    "invite": Rule.SAFE,
    "pair": Rule.UNSAFE,
    "expel": Rule.IDEMPOTENT,
    "join": Rule.IDEMPOTENT,
    "rekey": Rule.UNSAFE,
    "chgrp": Rule.IDEMPOTENT,
    "advertise": Rule.UNSAFE,
    "participate": Rule.UNSAFE,
    "sync": Rule.UNSAFE,
    "disc": Rule.IDEMPOTENT,
    "leave": Rule.IDEMPOTENT,
    "agent": Rule.IDEMPOTENT,
    "notices": Rule.STREAM,
    "groups": Rule.SAFE,
    "file.write": Rule.SAFE,
    "file.put": Rule.SAFE,
    "file.get": Rule.SAFE,
    "file.read": Rule.SAFE,
    "file.list": Rule.SAFE,
    "file.remove": Rule.IDEMPOTENT,
    "channel.create": Rule.UNSAFE,
    "channel.connect": Rule.SAFE,
    "channel.disconnect": Rule.SAFE,
    "channel.write": Rule.UNSAFE,
    "channel.take": Rule.UNSAFE,
    "channel.move": Rule.UNSAFE,
    "channel.list": Rule.SAFE,
    "channel.destroy": Rule.IDEMPOTENT,
}


def rule_of(request: Message) -> Rule:
    """The op's rule, unless one of its fields makes it another kind of request."""
    op = str(request["op"])
    if op == "out" and request.get("keep") == "connection":
        return Rule.SAFE
    if op == "in" and request.get("lease") is not None:
        return Rule.SAFE
    if op == "find" and request.get("copy"):
        return Rule.UNSAFE
    if op == "peers" and request.get("follow"):
        return Rule.STREAM
    if (op == "lookups" and request.get("stop")) or (op == "channel.create" and request.get("name")):
        return Rule.IDEMPOTENT
    return RULES.get(op, Rule.UNSAFE)
