"""TOML as it is after a paste from a web page or a chat."""

from __future__ import annotations

import re
import tomllib
from typing import Any

_TEXT_OR_DEBRIS = re.compile(
    r'''(?P<text> """(?:\\.|[^\\])*?""" | \'{3}.*?\'{3} | "(?:\\.|[^"\\\n])*" | '[^'\n]*' | \#[^\n]* )
      | [\u00a0\u2000-\u200b\u202f\u3000]
      | ^```\w*''',
    re.VERBOSE | re.DOTALL | re.MULTILINE,
)


def read_toml(text: str) -> dict[str, Any]:
    """Odd spaces and code fences count as spaces. Values and line numbers stay as they are."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_TEXT_OR_DEBRIS.sub(lambda found: found["text"] or " ", text))
