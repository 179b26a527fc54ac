"""Reads place/transition nets from PNML, standard or as editors save it.

Whatever changes how a net fires is either honoured or refused. Only looks and rates are passed over.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

from peerd.check.model import Options
from peerd.check.petri.nets import Net, NetModel, Place, Transition
from peerd.check.petri.xmltree import Element, read_xml
from peerd.data.source import Source, check_settings, choices
from peerd.data.values import brief
from peerd.errors import BadRequest

_REFERENCES = {"referencePlace": "place", "referenceTransition": "transition"}
_ARC_KINDS = {
    **dict.fromkeys(("", "normal", "regular", "standard"), "normal"),
    **dict.fromkeys(("inhibitor", "inhibition", "inhibit"), "inhibitor"),
    **dict.fromkeys(("read", "test"), "read"),
}
_HIGH_LEVEL = ("hlinitialMarking", "hlinscription", "condition")
_UNFOLD = "only place/transition nets are read; have the editor unfold it, or write it as a .cpn file"


def load(source: Source, options: Options) -> NetModel:
    root = read_xml(source)
    reader = _Reader(source)
    nets = [root] if root.tag == "net" else root.all("net")
    if not nets:
        raise reader.error(root, f"<{root.tag}> holds no <net>, so this is not PNML; export the net as PNML")
    check_settings(source, options.settings, ["net"])
    ids = [net.attributes.get("id", "") for net in nets]
    if "net" not in options.settings and len(nets) > 1:
        raise reader.error(nets[1], f"the file has several nets; choose with --set net=ID{choices('', ids)}")
    chosen = options.settings.get("net", ids[0])
    if chosen not in ids:
        raise BadRequest(f"{source.name} has no net {brief(chosen)}{choices(chosen, ids)}")
    return reader.read(nets[ids.index(chosen)])


def _label(node: Element, tag: str) -> str:
    """A label's text, in whichever of the editors' ways it is written."""
    label = node.find(tag)
    if label is None:
        return node.attributes.get(tag, "").strip()
    inner = label.find("text") or label.find("value") or label
    return (inner.text.strip() or label.attributes.get("value", "")).strip()


def _contents(net: Element) -> Iterator[Element]:
    waiting = net.children[::-1]
    while waiting:
        node = waiting.pop()
        if node.tag == "page":
            waiting += node.children[::-1]
        else:
            yield node


def _names(nodes: list[Element]) -> dict[Element, str]:
    """The names that the editor shows, with the id where that is needed to tell them apart."""
    shown = {node: " ".join(_label(node, "name").split()) or node.attributes["id"] for node in nodes}
    uses = Counter(shown.values())
    names = {n: name if uses[name] == 1 else f"{name} [{n.attributes['id']}]" for n, name in shown.items()}
    return names if len(set(names.values())) == len(nodes) else {n: n.attributes["id"] for n in nodes}


class _Reader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._nodes: dict[str, Element] = {}
        self._names: dict[Element, str] = {}
        self._token_class: str | None = None

    def error(self, node: Element, message: str) -> BadRequest:
        return self._source.error(node.line, node.column, message)

    def read(self, net: Element) -> NetModel:
        if re.search("symmetricnet|highlevel|hlpn", net.attributes.get("type", ""), re.IGNORECASE):
            raise self.error(net, f"this is a high-level net, and {_UNFOLD}")
        contents = list(_contents(net))
        for node in contents:
            self._note(node)
        places, transitions = ([n for n in contents if n.tag == tag] for tag in ("place", "transition"))
        if not places and not transitions:
            raise self.error(net, "the net has no places and no transitions; export it as standard PNML")
        self._check_priorities(transitions)
        self._names = _names(places) | _names(transitions)
        marking = {self._names[node]: self._place(node) for node in places}
        arcs: dict[Element, dict[str, Counter[str]]] = {
            node: {kind: Counter() for kind in ("takes", "puts", "inhibitor", "read")} for node in transitions
        }
        for node in contents:
            if node.tag == "arc":
                self._arc(node, arcs)
        rules = {self._names[node]: _transition(arcs[node]) for node in transitions}
        return NetModel(Net(marking, rules), self._finals(net))

    def _note(self, node: Element) -> None:
        for tag in _HIGH_LEVEL:
            if label := node.find(tag):
                raise self.error(label, f"<{tag}> belongs to a high-level net, and {_UNFOLD}")
        if node.tag in ("place", "transition", *_REFERENCES):
            name = node.attributes.get("id")
            if not name:
                raise self.error(node, f"this <{node.tag}> has no id; give it one")
            if (first := self._nodes.setdefault(name, node)) is not node:
                raise self.error(node, f"the id {brief(name)} is also on line {first.line}; change one")
        elif node.tag != "arc" and (node.tag.endswith("Arc") or node.tag in ("instance", "module")):
            raise self.error(node, f"<{node.tag}> is not supported; export the net as standard PNML")

    def _check_priorities(self, transitions: list[Element]) -> None:
        """In a stochastic net, immediate transitions and higher priorities keep the others from firing."""
        for tag, usual in (("timed", "false"), ("priority", "1")):
            values = [_label(node, tag).lower() or usual for node in transitions]
            for node, value in zip(transitions, values, strict=True):
                if value != values[0]:
                    raise self.error(
                        node.find(tag) or node,
                        f"the transitions differ in <{tag}>, and priorities between them are not supported; "
                        "make them all the same",
                    )

    def _count(self, node: Element, tag: str, default: int) -> int:
        text, label = _label(node, tag), node.find(tag) or node
        if not text:
            if label is not node and any(c.tag not in ("text", "value", "graphics") for c in label.children):
                raise self.error(label, f"cannot read this <{tag}>; write its number as <text>1</text>")
            return default
        # PIPE writes a count for each class of tokens: "Default,2,Red,0".
        parts = [part.strip() for part in text.split(",")]
        classes, counts = (parts[0::2], parts[1::2]) if len(parts) > 1 else ([""], parts)
        if (
            len(classes) != len(counts)
            or any(name.isdigit() for name in classes)
            or not all(re.fullmatch(r"\+?[0-9]{1,18}", count) for count in counts)
        ):
            raise self.error(label, f"<{tag}> must be a whole number, zero or more, not {brief(text)}")
        for name, count in zip(classes, counts, strict=True):
            if name and int(count):
                self._token_class = self._token_class or name
                if name != self._token_class:
                    raise self.error(label, f"the net has tokens of several colours, and {_UNFOLD}")
        return sum(map(int, counts))

    def _place(self, node: Element) -> Place:
        # Editors write 0 for a place with no capacity.
        place = Place(self._count(node, "initialMarking", 0), self._count(node, "capacity", 0) or None)
        if place.capacity is not None and place.tokens > place.capacity:
            raise self.error(node, f"the place has {place.tokens} tokens but a capacity of {place.capacity}")
        return place

    def _follow(self, node: Element, attribute: str) -> Element:
        """The place or transition that an attribute names, through any reference nodes."""
        for _ in range(len(self._nodes) + 1):
            name = node.attributes.get(attribute)
            if name is None:
                raise self.error(node, f"this <{node.tag}> has no {attribute}; give it one")
            found = self._nodes.get(name)
            if found is None:
                raise self.error(node, f"no place or transition has the id {brief(name)}")
            if node.tag in _REFERENCES and found.tag not in (node.tag, _REFERENCES[node.tag]):
                raise self.error(node, f"a <{node.tag}> must refer to a {_REFERENCES[node.tag]}")
            if found.tag not in _REFERENCES:
                return found
            node, attribute = found, "ref"
        raise self.error(node, "these references go round in a circle; point one at a real node")

    def _arc_kind(self, arc: Element) -> str:
        holders = [arc, *arc.all("toolspecific")]
        words = [_label(holder, tag) for holder in holders for tag in ("type", "arctype", "arcType")]
        words += [c.tag for holder in holders for c in holder.children if c.tag in (*_ARC_KINDS, "reset")]
        kind = "normal"
        for word in words:
            found = _ARC_KINDS.get(word.lower().removesuffix("arc").strip(" _-"))
            if found is None:
                raise self.error(arc, f"{brief(word)} arcs are not supported; use normal, read or inhibitor")
            kind = kind if found == "normal" else found
        return kind

    def _arc(self, arc: Element, arcs: dict[Element, dict[str, Counter[str]]]) -> None:
        source, target = self._follow(arc, "source"), self._follow(arc, "target")
        if source.tag == target.tag:
            raise self.error(arc, f"this arc joins two {source.tag}s; it must join a place and a transition")
        place, transition = (source, target) if source.tag == "place" else (target, source)
        kind, name = self._arc_kind(arc), self._names[place]
        weight = self._count(arc, "inscription", self._count(arc, "weight", 1))
        if weight == 0:
            raise self.error(arc, "this arc has the weight 0; give it 1 or more, or remove it")
        if kind == "normal":
            arcs[transition]["takes" if place is source else "puts"][name] += weight
        elif kind == "inhibitor" and place is target:
            raise self.error(arc, "an inhibitor arc must go from a place to a transition; turn it round")
        else:
            weights = arcs[transition][kind]
            weights[name] = (max if kind == "read" else min)(weight, weights.get(name, weight))

    def _finals(self, net: Element) -> list[dict[str, int]]:
        """Process-mining tools say in which markings a net is done."""
        finals = []
        for marking in (m for holder in net.all("finalmarkings") for m in holder.all("marking")):
            final = {}
            for entry in marking.all("place"):
                final[self._names[self._follow(entry, "idref")]] = self._count(entry, "text", 0)
            # They write one with no tokens for a net that has none.
            if any(final.values()):
                finals.append(final)
        return finals


def _transition(arcs: dict[str, Counter[str]]) -> Transition:
    # A read arc asks for tokens that stay, so whatever it needs beyond what is taken is put back.
    kept = arcs["read"] - arcs["takes"]
    return Transition(arcs["takes"] + kept, arcs["puts"] + kept, arcs["inhibitor"])
