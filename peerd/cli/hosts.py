"""What `status` and `peers` share in showing a host."""

from __future__ import annotations

from peerd.cli.tables import field_cell
from peerd.client.connection.plain import Message
from peerd.data.values import Value


def plain_text(value: Value) -> str:
    if type(value) is list:
        return ", ".join(map(plain_text, value)) or "none"
    return value if type(value) is str else field_cell(value)


def with_host_id(host: Message) -> Message:
    """On the socket `id` is the request's, so there the host's own has another name."""
    return {"id" if name == "host_id" else name: value for name, value in host.items()}
