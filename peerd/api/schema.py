"""A JSON Schema of requests, made from the table of ops.

It describes shapes. The daemon also checks what a schema cannot: sizes, guards, and fields that exclude
each other.
"""

from __future__ import annotations

from typing import Any

from peerd import limits
from peerd.api.ops import OPS, Kind, Op
from peerd.data.channel_types import ENDS
from peerd.data.files import TAG
from peerd.data.jobs import ACK_ALSO_LEASES, JOB_STATES
from peerd.data.values import INT_MAX, INT_MIN, REST, TYPES
from peerd.mesh.identity.credentials import ROLES

Schema = dict[str, Any]


def _ref(name: str) -> Schema:
    return {"$ref": f"#/$defs/{name}"}


def _list(item: Schema, **bounds: Any) -> Schema:
    return {"type": "array", "items": item, **bounds}


def _record(required: dict[str, Schema], optional: dict[str, Schema]) -> Schema:
    """Null stands for an absent field."""
    nullable = {name: {"anyOf": [field, {"type": "null"}]} for name, field in optional.items()}
    return {
        "type": "object",
        "properties": required | nullable,
        "required": list(required),
        "additionalProperties": False,
    }


def _data(item: str, *forms: str) -> Schema:
    """Plain data whose lists and maps hold `item`, or one of `forms`."""
    reserved = {"enum": ["$any", "$bytes", "$literal"]}
    plain = {"type": "object", "propertyNames": {"not": reserved}, "additionalProperties": _ref(item)}
    scalar = {"type": ["null", "boolean", "number", "string"]}
    return {"anyOf": [scalar, _list(_ref(item)), plain, *map(_ref, forms)]}


_TEXT = {"type": "string"}
_SHORT_TEXT = {**_TEXT, "maxLength": limits.NAME_CHARS}
_NAME = {**_SHORT_TEXT, "minLength": 1}
_SECONDS = {"type": "number", "minimum": 0, "maximum": limits.DURATION_SECONDS}
_COUNT = {"type": "integer", "minimum": 0, "maximum": INT_MAX}
_SHA256 = {**_TEXT, "pattern": "^[0-9a-f]{64}$"}

# By the name of the `Kind`. One that is missing here accepts anything but null.
_KINDS: dict[str, Schema] = {
    "tuple": _list(_ref("Value"), minItems=1),
    "tuples": _list(_list(_ref("Value"), minItems=1)),
    "pattern": _list(_ref("PatternField"), minItems=1),
    "fields": _list(_ref("PatternField")),
    "guard": {**_TEXT, "maxLength": limits.GUARD_CHARS},
    "offers": _list(_ref("Offer"), minItems=1, maxItems=limits.SYNC_OFFERS),
    "id": {"anyOf": [_SHORT_TEXT, {"type": "number", "minimum": INT_MIN, "maximum": INT_MAX}]},
    "text": _TEXT,
    "name": _NAME,
    "names": _list(_NAME, maxItems=limits.LISTED_HOSTS),
    "role": {"enum": list(ROLES)},
    "leases": _list(_NAME, maxItems=ACK_ALSO_LEASES),
    "gates": _list(_NAME, uniqueItems=True, maxItems=limits.AGENT_GATES),
    "hosts": _list(_NAME, uniqueItems=True, minItems=1),
    "group": _SHORT_TEXT,
    "flag": {"type": "boolean"},
    "count": _COUNT,
    "positive count": {**_COUNT, "minimum": 1},
    "seconds": _SECONDS,
    "positive seconds": {**_SECONDS, "exclusiveMinimum": 0},
    "keep": {"enum": ["disk", "memory", "connection"]},
    "shared keep": {"enum": ["disk", "memory"]},
    "value": _ref("Value"),
    "integer": {**_COUNT, "minimum": INT_MIN},
    "reply": {"anyOf": [{"type": "boolean"}, {**_TEXT, "pattern": "^[0-9a-f]{16}$"}]},
    "error": _ref("Value"),
    "job state": {"enum": list(JOB_STATES)},
    "bytes": _ref("Bytes"),
    "sha256": _SHA256,
    "file": {"type": "object", "properties": {TAG: _SHA256, "size": _COUNT}, "required": [TAG, "size"]},
    "end": _TEXT,
    "channel type": {"enum": list(ENDS)},
}


def _field(kind: Kind) -> Schema:
    return _KINDS.get(kind.name, {"not": {"type": "null"}})


def _fields(op: Op, *without: str) -> tuple[dict[str, Schema], dict[str, Schema]]:
    """The required fields, and the optional ones."""
    fields = {name: _field(kind) for name, kind in op.fields.items() if name not in without}
    return {name: fields.pop(name) for name in op.required if name in fields}, fields


def _request(name: str, op: Op) -> Schema:
    required, optional = _fields(op)
    record = _record(required, {"id": _KINDS["id"], **optional})
    record["properties"]["op"] = {"const": name}
    return record


def _shapes() -> dict[str, Schema]:
    joins = [
        _record({name: _record(*_fields(OPS[name], "agent", "timeout"))}, {})
        for name in ("advertise", "participate")
    ]
    event = _record({"gate": _NAME}, {"fields": _KINDS["fields"], "where": _KINDS["guard"]})
    return {
        "Value": _data("Value", "Bytes", "Literal"),
        "PatternField": _data("PatternField", "Bytes", "Literal", "Wildcard"),
        "Bytes": _record({"$bytes": {**_TEXT, "contentEncoding": "base64"}}, {}),
        "Literal": _record({"$literal": {}}, {"$bytes": {"const": True}}),
        "Wildcard": _record({"$any": {"enum": [True, *TYPES, REST]}}, {"$as": _NAME}),
        "Offer": {"anyOf": [event, *joins]},
    }


def schema() -> Schema:
    """The whole describes a request on the socket, and `$defs/<op>` the body of `POST /v1/<op>`."""
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "A request to peerd",
        "type": "object",
        "properties": {"op": {"enum": list(OPS)}},
        "required": ["op"],
        "allOf": [
            {"if": {"properties": {"op": {"const": name}}, "required": ["op"]}, "then": _ref(name)}
            for name in OPS
        ],
        "$defs": _shapes() | {name: _request(name, op) for name, op in OPS.items()},
    }
