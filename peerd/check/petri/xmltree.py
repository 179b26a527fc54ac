"""XML as a tree whose elements know their line and column. No entity is ever expanded or fetched."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass, field
from xml.parsers import expat

from peerd.data.source import Source
from peerd.data.textfile import decode_text
from peerd.data.values import brief
from peerd.errors import BadRequest

_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([A-Za-z][\w.-]*)["']""")
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*>")


@dataclass(eq=False, slots=True)
class Element:
    # Without any namespace prefix.
    tag: str
    attributes: dict[str, str]
    line: int
    column: int
    children: list[Element] = field(default_factory=list)
    text: str = ""

    def all(self, tag: str) -> list[Element]:
        return [child for child in self.children if child.tag == tag]

    def find(self, tag: str) -> Element | None:
        return next((child for child in self.children if child.tag == tag), None)


def _decode(source: Source) -> str:
    """The file in the encoding that it declares. A byte-order mark is the better evidence."""
    declared = _DECLARED.match(source.data)
    name = declared[1].decode() if declared else "utf-8"
    try:
        if codecs.lookup(name).name.startswith("utf"):
            return source.text
        return decode_text(source.data.decode(name).encode(), source.name)
    except BadRequest:
        raise
    except (LookupError, ValueError):
        raise BadRequest(
            f"{source.name}, line 1: cannot read the file as {brief(name)}, the encoding that it declares; "
            "save it as UTF-8 and declare that"
        ) from None


def read_xml(source: Source) -> Element:
    source.text = text = _decode(source)
    # Blanked, not cut, to keep the positions. Expat would refuse an empty line above it.
    if declaration := _DECLARATION.match(text):
        text = re.sub(r"[^\n]", " ", declaration[0]) + text[declaration.end() :]
    parser = expat.ParserCreate()
    path = [Element("", {}, 1, 1)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        line, column = parser.CurrentLineNumber, parser.CurrentColumnNumber + 1
        path[-1].children.append(Element(tag.rpartition(":")[2], attributes, line, column))
        path.append(path[-1].children[-1])

    def characters(data: str) -> None:
        if not path[-1].children:
            path[-1].text += data

    def refuse_entity(name: str, *rest: object) -> None:
        raise source.error(
            parser.CurrentLineNumber,
            parser.CurrentColumnNumber + 1,
            f"the XML entity {brief(name)} is refused, since entities can fill memory or read other files; "
            "write its text in place and remove the DOCTYPE",
        )

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: path.pop()
    parser.CharacterDataHandler = characters
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        message = f"this is not well-formed XML ({expat.ErrorString(error.code)})"
        raise source.error(error.lineno, error.offset + 1, message) from None
    return path[0].children[0]
