"""JSON responses, and the HTTP status of each error code."""

from __future__ import annotations

import json
from typing import Any

from aiohttp import web

from peerd.errors import PeerdError

# Not 408 for `timeout`: browsers repeat such a request by themselves.
STATUSES = {
    "bad_request": 400,
    "denied": 403,
    "not_found": 404,
    "ambiguous_host": 409,
    "busy": 409,
    "cancelled": 409,
    "disconnected": 409,
    "lease_expired": 410,
    "too_large": 413,
    "full": 429,
    "unreachable": 502,
    "timeout": 504,
    "storage": 507,
}


def json_response(value: Any, status: int = 200) -> web.Response:
    # Plain JSON, not a wire value: the schema has keys such as `$bytes`.
    body = (json.dumps(value) + "\n").encode()
    return web.Response(status=status, body=body, content_type="application/json")


def refusal(error: PeerdError, status: int | None = None) -> web.Response:
    reply = {"ok": False, "error": error.code, "message": error.message, **error.details}
    return json_response(reply, status or STATUSES.get(error.code, 500))
