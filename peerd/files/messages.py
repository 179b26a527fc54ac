"""What hosts say about files. A `file` is a key, and a `request` a number that its asker chose."""

from __future__ import annotations

from typing import Any

from peerd.data.checks import count, error_text, one_of, optional, payload
from peerd.data.files import is_key
from peerd.errors import BadRequest
from peerd.files.pieces import CHECK_BYTES
from peerd.peer_messages import MessageSet

MESSAGES = MessageSet("file")
# The first peer protocol that has them.
PROTOCOL = 2
# The flow of `data`. All others go in the service's own.
DATA_FLOW = "file.data"


def _file(value: Any) -> str:
    if not is_key(value):
        raise BadRequest("expected a file's hash and size")
    return str(value)


def _check(value: Any) -> bytes:
    if len(payload(value)) != CHECK_BYTES:
        raise BadRequest("expected a SHA-256 hash")
    return bytes(value)


# Fetching: `fetch` asks, and `source` answers

ASK = MESSAGES.add("ask", request=count, file=_file)
HAVE = MESSAGES.add("have", request=count)
# Send from `offset` up to `limit`. `check` is that of the asker's last whole piece.
GET = MESSAGES.add("get", request=count, file=_file, offset=count, check=_check, limit=count)
MORE = MESSAGES.add("more", request=count, limit=count)
STOP = MESSAGES.add("stop", request=count)
# Part of one piece. The last part has the piece's check.
DATA = MESSAGES.add("data", request=count, offset=count, data=payload, check=optional(_check))
# Ends an `ask` or a `get`. With `differs`, the two hosts disagree about the file's start.
LACK = MESSAGES.add("lack", request=count, reason=one_of("missing", "damaged", "differs"))

# Sending files ahead of their tuple: `push` offers, and `offers` answers

# Get this file, and keep it until `withdraw` or until the stream goes down.
OFFER = MESSAGES.add("offer", request=count, file=_file)
# The file would survive a power cut.
STORED = MESSAGES.add("stored", request=count)
# Ends the offer. With `not_found`, no sound copy could be had.
REFUSED = MESSAGES.add(
    "refused", request=count, code=one_of("full", "storage", "not_found"), message=error_text
)
WITHDRAW = MESSAGES.add("withdraw", request=count)
