"""The invite token: the mesh's secret, written so that people can paste it, type it or keep it in a file."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path

from peerd import limits
from peerd.data.names import printable
from peerd.data.textfile import decode_text
from peerd.errors import BadRequest

SECRET_BYTES = 16
_CHECK_BYTES = 4
_TOKEN_CHARS = 32
# Crockford's base 32, which leaves out the letters that look like digits.
_ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"
_LOOK_ALIKES = str.maketrans("oil", "011")
# White space, and quotes and dashes as shells, chat programs and word processors write them.
_DECORATION = re.compile("[\\s\"'`\u2018-\u201f\u00ab\u00bb\u2010-\u2015\u2212\u00ad\u200b\ufeff-]")
# What may stand around a token in a file: the command that takes it, or the reply that gave it.
_WRAPPED = re.compile(r"""(?:peerctl\s+join\s|\{?\s*["']?token["']?\s*[:=])(.*?)\}?""", re.IGNORECASE)
_ADVICE = "run `peerctl invite` on a host of the mesh and copy all of the token"


def write_token(secret: bytes) -> str:
    number = int.from_bytes(secret + _check(secret))
    text = "".join(_ALPHABET[number >> 5 * place & 31] for place in reversed(range(_TOKEN_CHARS)))
    return "-".join(text[start : start + 8] for start in range(0, _TOKEN_CHARS, 8))


def read_token(token: object) -> bytes:
    """The secret in a token. Errors never repeat the token, since a mistyped one is nearly the secret."""
    if type(token) is not str or len(token) > limits.KEY_FILE_BYTES:
        raise BadRequest(f"an invite token is one short line of text; {_ADVICE}")
    text = _DECORATION.sub("", token).lower().translate(_LOOK_ALIKES)
    if len(text) != _TOKEN_CHARS:
        raise BadRequest(
            f"an invite token has {_TOKEN_CHARS} letters and digits, and this has {len(text)}; {_ADVICE}"
        )
    number = 0
    for char in text:
        if char not in _ALPHABET:
            raise BadRequest(f"the invite token has a typo: no token holds '{printable(char)}'; {_ADVICE}")
        number = number << 5 | _ALPHABET.index(char)
    data = number.to_bytes(SECRET_BYTES + _CHECK_BYTES)
    secret = data[:SECRET_BYTES]
    if data[SECRET_BYTES:] != _check(secret):
        raise BadRequest(f"the invite token has a typo: its checksum does not match; {_ADVICE}")
    return secret


def _check(secret: bytes) -> bytes:
    # A later form of token gets another label, so that neither can be read as the other.
    return hashlib.sha256(b"peerd token 1" + secret).digest()[:_CHECK_BYTES]


def read_token_file(path: Path | str) -> str:
    """The one token in a key file, which may also have blank lines and `#` comments."""
    what = f"key file {printable(str(path))}"
    try:
        with open(path, "rb") as file:
            data = file.read(limits.KEY_FILE_BYTES + 1)
    except OSError as error:
        raise BadRequest(
            f"cannot read {what}: {error.strerror}; check the path, or make it with `peerctl invite > FILE`"
        ) from None
    if len(data) > limits.KEY_FILE_BYTES:
        raise BadRequest(f"{what} is too large to be a key file; it should hold one invite token")
    secret = None
    for number, line in enumerate(decode_text(data, what).split("\n"), 1):
        if line := line.partition("#")[0].strip():
            found = _read_line(line, f"{what}, line {number}")
            if secret not in (None, found):
                raise BadRequest(f"{what}, line {number}: a second token; a host is in one mesh, so keep one")
            secret = found
    if secret is None:
        raise BadRequest(f"{what} holds no token; {_ADVICE}")
    return write_token(secret)


def _read_line(line: str, where: str) -> bytes:
    wrapped = _WRAPPED.fullmatch(line)
    try:
        return read_token(wrapped[1] if wrapped else line)
    except BadRequest as error:
        raise BadRequest(f"{where}: {error.message} (a comment starts with #)") from None
