"""Encodes a long tuple for the store in slices, ahead of the step that stores it."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Generator, Iterator

from peerd import limits
from peerd.data.long import cbor as long_cbor
from peerd.space.accounting import Accounting
from peerd.space.entry import Fields
from peerd.work import WORK_SLICE_STEPS, Work

# A tuple up to this weight is encoded at once, in a few milliseconds.
ENCODE_AT_ONCE_BYTES = 2 * limits.MIB


def needs_slices(accounting: Accounting, fields: Fields, weight: int, keep: str) -> bool:
    at_hand = accounting.encoded is not None and accounting.encoded[0] is fields
    return weight > ENCODE_AT_ONCE_BYTES and keep == "disk" and not at_hand


def encode(accounting: Accounting, work: Work, fields: Fields) -> Generator[None, None, bytes]:
    account, body = accounting.budget.lookups, io.BytesIO()
    try:
        for piece in long_cbor.pieces(fields):
            account.charge(body.write(piece))
            if work.spend(WORK_SLICE_STEPS // 2):
                yield None
        return body.getvalue()
    finally:
        account.release(body.tell())


@contextlib.contextmanager
def using(accounting: Accounting, fields: Fields, body: bytes | None) -> Iterator[None]:
    """An entry that is made of these fields meanwhile is stored with this body, if there is one."""
    before = accounting.encoded
    if body is not None:
        accounting.encoded = fields, body
    try:
        yield
    finally:
        accounting.encoded = before
