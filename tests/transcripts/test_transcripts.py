"""The transcripts are the reference of the peer protocols. README.md here says how to read them."""

import re
from pathlib import Path

import pytest

import peerd
from peerd.peer_messages import Kind
from tests.transcripts.replay import MODULES, Replay


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*.txt")), ids=lambda path: path.stem)
def test_the_hosts_say_what_the_transcript_shows(path, pytestconfig):
    played = Replay().play(path.read_text())
    if pytestconfig.getoption("rewrite_transcripts"):
        path.write_text(played)
    assert played == path.read_text(), "if this is meant, run pytest tests/transcripts --rewrite-transcripts"


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.MESSAGES.service)
def test_every_kind_of_message_is_sent_somewhere(module):
    folder = Path(module.__file__).parent
    assert Path(peerd.__file__).parent in folder.parents
    source = "".join(path.read_text() for path in folder.rglob("*.py") if path.name != "messages.py")
    names = [name for name, value in vars(module).items() if isinstance(value, Kind)]
    # Shared tuples borrow the space's messages for large values.
    borrowed = [name for name in module.MESSAGES.kinds if name.startswith("large") and "LARGE" not in names]
    assert len(names) + len(borrowed) == len(module.MESSAGES.kinds)
    # A table of handlers names a kind in front of a colon. To send one is to call it, or to pass it on.
    assert [name for name in names if not re.search(rf"\bmessages\.{name}\b(?!:)", source)] == []
