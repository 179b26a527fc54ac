"""The table of ops. It drives validation in every framing, and the tests hold the reference to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from peerd import limits
from peerd.channels.naming import read_end
from peerd.data import checks
from peerd.data.channel_types import ENDS
from peerd.data.files import key_of, read_digest
from peerd.data.jobs import ACK_ALSO_LEASES, JOB_STATES
from peerd.data.names import is_host_id, read_group, read_name, read_seconds
from peerd.data.values import INT_MAX, INT_MIN, brief
from peerd.errors import BadRequest, PeerdError
from peerd.locks.among import read_among
from peerd.mesh.identity.credentials import ROLES
from peerd.space.job import read_error, read_priority
from peerd.sync.offers import read_gates

RequestId = str | int | float | None


class Kind(NamedTuple):
    """A type of field. Without `check`, the op's handler checks the field as it reads it."""

    name: str
    check: Callable[[Any], Any] | None = None


def read_id(value: Any) -> RequestId:
    if type(value) is str and len(value) <= limits.NAME_CHARS and value.isprintable():
        return value
    if (type(value) is int or type(value) is float) and INT_MIN <= value <= INT_MAX:
        return value
    raise BadRequest(f"a request id is a number or short text, not {brief(value)}")


def _whole(value: Any) -> int:
    # JavaScript and Lua cannot tell 2 from 2.0.
    return checks.count(int(value) if type(value) is float and value.is_integer() else value)


def _positive(value: Any) -> int:
    if _whole(value) == 0:
        raise BadRequest("must be at least 1")
    return _whole(value)


def _lasting(value: Any) -> float:
    if read_seconds(value) == 0:
        raise BadRequest("must be more than zero seconds")
    return float(value)


def _text(value: Any) -> str:
    if type(value) is not str:
        raise BadRequest(f"expected text, not {brief(value)}")
    return value


def _reply(value: Any) -> bool | str:
    if type(value) is not bool and not is_host_id(value):
        raise BadRequest(f"expected true, false or a host id, not {brief(value)}")
    return value if type(value) is bool else str(value)


TUPLE = Kind("tuple")
TUPLES = Kind("tuples")
PATTERN = Kind("pattern")
FIELDS = Kind("fields")
VALUE = Kind("value")
GUARD = Kind("guard")
OFFERS = Kind("offers")
ID = Kind("id", read_id)
TEXT = Kind("text", _text)
NAME = Kind("name", read_name)
LEASES = Kind("leases", checks.at_most(ACK_ALSO_LEASES, read_name))
NAMES = Kind("names", checks.at_most(limits.LISTED_HOSTS, read_name))
ROLE = Kind("role", checks.one_of(*ROLES))
GATES = Kind("gates", read_gates)
HOSTS = Kind("hosts", read_among)
GROUP = Kind("group", read_group)
FLAG = Kind("flag", checks.flag)
COUNT = Kind("count", _whole)
POSITIVE = Kind("positive count", _positive)
SECONDS = Kind("seconds", read_seconds)
LASTING = Kind("positive seconds", _lasting)
KEEP = Kind("keep", checks.one_of("disk", "memory", "connection"))
SHARED_KEEP = Kind("shared keep", checks.one_of("disk", "memory"))
PRIORITY = Kind("integer", read_priority)
REPLY = Kind("reply", _reply)
ERROR = Kind("error", read_error)
JOB_STATE = Kind("job state", checks.one_of(*JOB_STATES))
END = Kind("end", read_end)
BYTES = Kind("bytes", checks.payload)
FILE = Kind("file", key_of)
SHA256 = Kind("sha256", read_digest)
CHANNEL_TYPE = Kind("channel type", checks.one_of(*ENDS))


class Op:
    """One op. Its handler is the method `method` of the node's part `part`, called with the `Call`
    and the fields given. `timeout` belongs to the session, which stops the call when it passes."""

    def __init__(self, target: str, required: dict[str, Kind] | None = None, /, **optional: Kind) -> None:
        self.part, self.method = target.split(".")
        self.required = required or {}
        self.fields = self.required | optional
        self._unchecked = {key for key, kind in self.fields.items() if kind.check is None}
        self._is_left_to_handler = self._unchecked.issuperset(self.required)

    def read(self, name: str, request: dict[Any, Any]) -> dict[str, Any]:
        """The checked fields of a request without its `id` and `op`.

        Null stands for an absent field, except in one that holds any value.
        """
        is_bare = self._is_left_to_handler and request.keys() == self.required.keys()
        if is_bare and None not in request.values():
            return request
        fields = {}
        for key, value in request.items():
            if value is not None and key in self._unchecked:
                fields[key] = value
                continue
            kind = self.fields.get(key)
            if kind is None:
                known = ", ".join(self.fields) or "no fields"
                raise BadRequest(f"unknown field {brief(key)}; {name} takes {known}")
            if value is None and kind is not VALUE:
                continue
            try:
                fields[key] = value if kind.check is None else kind.check(value)
            except PeerdError as error:
                raise type(error)(f"{key}: {error.message}") from None
        for key in self.required:
            if key not in fields:
                raise BadRequest(f"{name} needs the field {key!r}")
        return fields


_RETRIEVE = {"where": GUARD, "host": NAME, "group": GROUP, "timeout": SECONDS}
_JOBS = {"where": GUARD, "group": GROUP, "timeout": SECONDS}
_JOIN = {"topic": TEXT, "fields": FIELDS, "where": GUARD, "hops": COUNT, "timeout": SECONDS}

OPS: dict[str, Op] = {
    # Space
    "out": Op(
        "space.out",
        {"tuple": TUPLE},
        host=NAME,
        ttl=LASTING,
        keep=KEEP,
        key=NAME,
        max_deliveries=POSITIVE,
        wait=FLAG,
        timeout=SECONDS,
        group=GROUP,
        reply=REPLY,
        priority=PRIORITY,
        delay=SECONDS,
    ),
    "rd": Op("space.retrieve", {"pattern": PATTERN}, **_RETRIEVE),
    "in": Op("space.retrieve", {"pattern": PATTERN}, lease=LASTING, tethered=FLAG, more=COUNT, **_RETRIEVE),
    "ack": Op("space.ack", {"lease": NAME}, out=TUPLES, ttl=LASTING, offline=FLAG, also=LEASES),
    "release": Op("space.release", {"lease": NAME}, unused=FLAG, delay=SECONDS, error=ERROR, dead=FLAG),
    "renew": Op("space.renew", {"lease": NAME}, seconds=LASTING, offline=FLAG),
    "scan": Op("space.scan", pattern=PATTERN, where=GUARD, limit=COUNT, counts=FLAG),
    "find": Op(
        "space.find",
        {"group": GROUP, "pattern": PATTERN},
        where=GUARD,
        lifetime=SECONDS,
        copy=FLAG,
        timeout=SECONDS,
    ),
    "drop": Op("space.drop", {"pattern": PATTERN}, where=GUARD, host=NAME, timeout=SECONDS),
    "lookups": Op("space.lookups", stop=NAME),
    "chgrp": Op("host.chgrp", {"group": GROUP}),
    "outbox": Op("space.list_outbox", host=NAME, shorten=FLAG),
    "leases": Op("space.list_leases"),
    "reclaim": Op("space.reclaim", {"pattern": PATTERN}, host=NAME, group=GROUP, where=GUARD, force=FLAG),
    "cancel": Op("session.cancel", {"request": ID}),
    # Jobs
    "jobs": Op("jobs.survey", pattern=PATTERN, **_JOBS, state=JOB_STATE, limit=COUNT),
    "jobs.retry": Op("jobs.retry", pattern=PATTERN, **_JOBS),
    "jobs.cancel": Op("jobs.cancel", {"pattern": PATTERN}, **_JOBS),
    # Locks
    "lock": Op("locks.lock", {"name": NAME, "among": HOSTS}, timeout=SECONDS),
    "locks": Op("locks.list_locks", lock=NAME),
    # Shared tuples
    "set": Op("shared.set", {"tuple": TUPLE}, group=GROUP, ttl=LASTING, keep=SHARED_KEEP),
    "unset": Op("shared.unset", {"pattern": PATTERN}, where=GUARD),
    "watch": Op("shared.watch", {"pattern": PATTERN}, where=GUARD, timeout=SECONDS),
    # Files
    "file.write": Op("files.write", {"data": BYTES}, upload=NAME, offset=COUNT, size=COUNT),
    "file.put": Op("files.put", {"name": NAME}, data=BYTES, upload=NAME, sha256=SHA256, size=COUNT),
    "file.get": Op("files.get", {"file": FILE}, wait=FLAG, progress=FLAG, timeout=SECONDS),
    "file.read": Op("files.read", {"file": FILE}, offset=COUNT, length=POSITIVE, timeout=SECONDS),
    "file.list": Op("files.list_files"),
    "file.remove": Op("files.remove", {"file": FILE}),
    # Mesh
    "status": Op("host.status"),
    "inspect": Op("host.inspect"),
    "peers": Op("host.peers", follow=FLAG, timeout=SECONDS),
    # Members
    "members": Op("members.members"),
    "invite": Op("members.invite"),
    "pair": Op("members.pair", role=ROLE, timeout=SECONDS),
    "join": Op("members.join", {"token": TEXT}, timeout=SECONDS),
    "rekey": Op("members.rekey"),
    "expel": Op("members.expel", {"host": NAME}, also=NAMES, stay=NAMES, force=FLAG),
    # Rendezvous
    "advertise": Op("sync.join", {"agent": NAME, "gates": GATES}, **_JOIN),
    "participate": Op("sync.join", {"agent": NAME, "gates": GATES}, **_JOIN),
    "sync": Op("sync.sync", {"agent": NAME, "offers": OFFERS}, parties=POSITIVE, timeout=SECONDS),
    "disc": Op("sync.disc", {"agent": NAME, "sid": NAME}),
    "leave": Op("sync.leave", {"agent": NAME}),
    "agent": Op("sync.agent", {"agent": NAME}, linger=SECONDS),
    "notices": Op("sync.notices", {"agent": NAME}, timeout=SECONDS),
    "groups": Op("sync.groups"),
    # Channels
    "channel.create": Op("channels.create", {"type": CHANNEL_TYPE}, capacity=POSITIVE, name=NAME),
    "channel.connect": Op("channels.connect", {"end": END}, timeout=SECONDS),
    "channel.disconnect": Op("channels.disconnect", {"end": END}),
    "channel.write": Op("channels.write", {"end": END, "value": VALUE}, timeout=SECONDS),
    "channel.take": Op("channels.take", {"end": END}, timeout=SECONDS),
    "channel.move": Op("channels.move", {"end": END, "host": NAME}, timeout=SECONDS),
    "channel.list": Op("channels.survey", name=NAME),
    "channel.destroy": Op("channels.destroy", {"end": END}, timeout=SECONDS),
}


def unknown_op(name: object) -> BadRequest:
    if name is None:
        return BadRequest(f"a request needs the field 'op', one of {', '.join(OPS)}")
    return BadRequest(f"unknown op {brief(name)}; the ops are {', '.join(OPS)}")
