"""What lookups charge to their account in the budget, beside the weight of the tuples that they hold."""

from __future__ import annotations

from collections.abc import Iterable

from peerd.space.messages import Result

# Where it was asked: a lookup, each host that it has asked or heard, and each tuple that it holds.
LOOKUP_BYTES = 1024
LOOKUP_HOST_BYTES = 160
RESULT_BYTES = 192
# A copying lookup's notes of one host, and each note that it has copied a tuple.
HOST_NOTES_BYTES = 1024
NOTE_BYTES = 112
# Where it is answered: an answer, each tuple that it follows, and each result that waits to be sent.
ANSWER_BYTES = 2048
REPORTED_BYTES = 288
QUEUED_BYTES = 176
# Where it is held: the lookup, and each result that is kept. That one counts as part of a tuple.
HELD_BYTES = 7168
KEPT_BYTES = 384
# Each item of a `StoredTable`.
TABLE_ITEM_BYTES = 256


def results_bytes(results: Iterable[Result]) -> int:
    return sum(RESULT_BYTES + result.weight for result in results)
