"""All that a guest may do. Whatever is not named here is denied, so a new message or op is safe by default.

`RULES` is what counts: the host that is asked applies it. `restrict` runs on the guest itself, and only gives
its clients a clear error in place of silence.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from peerd.errors import Denied
from peerd.files import messages as files
from peerd.mesh.members import messages as members
from peerd.mesh.protocol.guests import GuestRules
from peerd.peer_messages import Kind
from peerd.ports import Call, Host, Message
from peerd.space import messages as space
from peerd.space.local.leases import home_of
from peerd.space.shared import messages as shared

Handler = Callable[..., None]


def _only(*kinds: Kind) -> Callable[[Message], bool]:
    names = {kind.name for kind in kinds}
    return lambda message: message[0] in names


# What the receiver of a large value says, so that a guest can read one.
_RECEIVING = (space.LARGE_FROM, space.LARGE_DECLINED, space.LARGE_WHOLE)
_LOOKUPS = (space.FIND, space.FIND_SHARED, space.MORE, space.FOLLOW, space.ENOUGH)
_reads_space = _only(space.HURRY, space.WITHDRAW, *_LOOKUPS, *_RECEIVING)


def _space_rule(message: Message) -> bool:
    if message[0] != space.WANT.name:
        return _reads_space(message)
    want = dict(zip(space.WANT.fields, message[1:], strict=False))
    return want.get("mode") in (space.READ, space.PROBE) and want.get("lease") is want.get("client") is None


RULES: GuestRules = {
    space.MESSAGES.service: _space_rule,
    # Not `digest`: a host would answer it by fetching the guest's writes.
    shared.MESSAGES.service: _only(shared.COMPARE, shared.FETCH, shared.AUDIT, *_RECEIVING),
    files.MESSAGES.service: _only(files.ASK, files.GET, files.MORE, files.STOP),
    # Revocations are signed, so even a guest may bring one.
    members.MESSAGES.service: _only(members.HELLO, members.WHO, members.GET, members.REVOCATION),
    "host": _only(),
}

# These only read other hosts, or concern none.
_FREE_OPS = (
    *("rd", "find", "watch", "scan", "lookups", "outbox", "leases", "reclaim", "locks", "groups", "cancel"),
    *("file.write", "file.put", "file.get", "file.read", "file.list", "file.remove"),
    *("status", "inspect", "peers", "members", "chgrp", "join", "rekey"),
)
# These are for the guest's own space.
_OWN_OPS = ("out", "in", "drop", "ack", "release", "renew", "jobs", "jobs.retry", "jobs.cancel")


def restrict(handlers: dict[str, Handler], me: Host) -> dict[str, Handler]:
    """The handlers of a host that is a guest."""
    return {
        name: handler if name in _FREE_OPS else partial(_as_guest, name, handler, me)
        for name, handler in handlers.items()
    }


def _as_guest(op: str, handler: Handler, me: Host, call: Call, /, **fields: Any) -> None:
    lease = fields.get("lease")
    host = home_of(lease) if type(lease) is str else fields.get("host", me.id)
    if op not in _OWN_OPS or "group" in fields or host not in (me.id, me.name):
        elsewhere = " on another host" if op in _OWN_OPS else ""
        raise Denied(
            f"this host is a guest, so it may not use `{op}`{elsewhere}; it can read other hosts, and use "
            "its own space. An admin can pair it again as a member"
        )
    handler(call, **fields)
