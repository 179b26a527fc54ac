"""The protocol reference is true: its transcripts replay, and its tables are the op table."""

import json
import re
from pathlib import Path

from peerd import errors
from peerd.api.ops import OPS

DOCS = Path(__file__).parents[2] / "docs"
REFERENCE = (DOCS / "protocol.md").read_text()


def _fill(shown, actual, values):
    """`shown` with each "<name>" replaced by the value that it first stood for."""
    if isinstance(shown, str) and re.fullmatch(r"<\w+>", shown):
        return values.setdefault(shown, actual)
    if isinstance(shown, dict) and isinstance(actual, dict):
        return {key: _fill(item, actual.get(key), values) for key, item in shown.items()}
    if isinstance(shown, list) and isinstance(actual, list) and len(shown) == len(actual):
        return [_fill(item, other, values) for item, other in zip(shown, actual, strict=True)]
    return shown


def test_the_transcripts_replay(daemons):
    hosts = daemons.chain("hall", "garage", groups={"hall": "home", "garage": "home/outside"})
    wires, values = {host.name: host.connect() for host in hosts}, {}
    lines = "".join(re.findall(r"```transcript\n(.*?)```", REFERENCE, re.DOTALL)).splitlines()
    for line in lines:
        host, direction, text = re.fullmatch(r"(\w+)([<>]) (.*)", line).groups()
        shown, wire = json.loads(text), wires[host]
        if direction == ">":
            wire.sock.sendall(wire.encode(_fill(shown, shown, values)))
        else:
            actual = wire.read()
            assert actual == _fill(shown, actual, values), line
    assert len(lines) > 30 and values["<garage>"] == hosts[1].id


def test_every_op_is_listed_with_its_fields():
    pages = "".join(page.read_text() for page in DOCS.glob("*.md"))
    rows = [line.split("|")[1:3] for line in pages.splitlines() if line.startswith("| `")]
    for name, op in OPS.items():
        listed = [
            set(re.findall(r"`([\w?]+)`", row[1])) for row in rows if f"`{name}`" in row[0] and len(row) > 1
        ]
        assert {field if field in op.required else f"{field}?" for field in op.fields} in listed, name


def test_every_error_code_is_explained():
    codes = {kind.code for kind in errors.PeerdError.__subclasses__() if kind.__module__ == errors.__name__}
    table = REFERENCE.partition("### Errors")[2].partition("\n## ")[0]
    assert {code for code in codes if f"`{code}`" not in table} == {"no_daemon"}
