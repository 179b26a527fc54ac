"""The pairing code: twelve digits in three groups, which are as easy to read aloud in any language.

The first group is its *label*. That is no secret, and only tells the joiner which host has the code, so that
it spoils no other. The other eight digits are never sent, and a guess at them is right once in 100 million.
"""

from __future__ import annotations

import re

from peerd.errors import BadRequest

_LABEL_DIGITS, _DIGITS = 4, 12
# As in a token.
_LOOK_ALIKES = str.maketrans("oil", "011")
_SEPARATORS = re.compile(r"[\W_]")
# More than enough that no code is likelier than another.
CODE_ENTROPY_BYTES = 16


def new_code(entropy: bytes) -> str:
    return _grouped(f"{int.from_bytes(entropy) % 10**_DIGITS:0{_DIGITS}}")


def read_code(text: str) -> str | None:
    """The code in its one spelling, or None if the text is something else, such as a token."""
    digits = _SEPARATORS.sub("", text[:256]).lower().translate(_LOOK_ALIKES)
    if not (digits.isascii() and digits.isdigit()) or len(digits) >= 2 * _DIGITS:
        return None
    if len(digits) != _DIGITS:
        raise BadRequest(f"a code has {_DIGITS} digits, and this has {len(digits)}; check it, and try again")
    return _grouped(digits)


def label_of(code: str) -> str:
    return code[:_LABEL_DIGITS]


def _grouped(digits: str) -> str:
    return "-".join(digits[start : start + 4] for start in range(0, _DIGITS, 4))
