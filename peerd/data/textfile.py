"""Text files as people save them: any Unicode encoding and any line ending."""

from __future__ import annotations

import codecs

from peerd.errors import BadRequest

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)
# How much of a file without a mark shows its encoding. A multiple of four.
_SAMPLE_BYTES = 4096


def decode_text(data: bytes, what: str) -> str:
    """The text of a file, with `\\n` for every line ending and no byte-order mark.

    `what` names the file in errors. A legacy code page is refused, because nothing in the file says
    which one it is.
    """
    encoding = detect_encoding(data)
    try:
        text = _plain_lines(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _plain_lines(data[: error.start].decode(encoding)).count("\n") + 1
        if encoding == "UTF-8":
            cause = (
                f"byte 0x{data[error.start]:02x} is not UTF-8, so the file is probably in a legacy "
                "code page such as Windows-1252"
            )
        else:
            cause = f"the file starts as {encoding} but is cut short or damaged here"
        raise BadRequest(f"{what}, line {line}: {cause}; save it as UTF-8") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise BadRequest(f"{what}, line {line}: a zero byte, so this is not plain text; save it as UTF-8")
    return text


def _plain_lines(text: str) -> str:
    # Files joined with `cat` have a mark at the start of each part.
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").replace("\n\ufeff", "\n")


def detect_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    if b"\0" not in sample:
        return "UTF-8"
    # In UTF-32 each character has a zero byte at one end, and an ASCII character has three.
    if bytes(3) in sample:
        if not any(sample[3::4]):
            return "UTF-32-LE"
        if not any(sample[0::4]):
            return "UTF-32-BE"
    # In UTF-16 the zeros are the upper halves of ASCII characters. A stray zero in UTF-8 must not
    # turn the whole file into other characters, so they have to be common.
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(even - odd) < max(1 if len(sample) == 2 else 2, len(sample) // 16):
        return "UTF-8"
    return "UTF-16-BE" if even > odd else "UTF-16-LE"
