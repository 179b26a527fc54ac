"""How a transcript writes values: much as Python does, with short aliases for all that is random."""

import json
import re

from peerd.data.patterns import Pattern
from peerd.space.messages import Arrival, Result
from peerd.space.shared.spans import END, Spans
from peerd.space.shared.writes import WRITER_ID_BYTES
from peerd.sync.offers import EventOffer
from peerd.sync.records import Change, Join, Side, View
from peerd.sync.tree import Leaf, Tree

_WILDCARDS = {"any": True, "int": "int", "str": "str", "float": "float"}
# The fields whose values are ids, each with the first letter of its aliases.
_IDS = {"request": "r", "lookup": "f", "token": "t", "lease": "t", "client": "c", "order": "o", "sid": "s"}
_IDS |= dict.fromkeys(("epoch", "parents"), "e") | dict.fromkeys(
    ("transfer", "mark", "kept", "delivered"), "n"
)
_IDS |= {"life": "l", "orders": "o"}
_IDS |= {"lock": "l"}
# Their checks give the value and its weight.
_WEIGHED = ("tuple", "values", "offers")
_HOST_ID = re.compile(r"([a-f])\1{15}")


def host_id(name):
    """Hosts are named a to f, and their ids are in the same order."""
    return name * 16


class Notation:
    def __init__(self):
        self._aliases = {}

    def read(self, text):
        """The fields of a request, from `pattern=["job", int], group="/"`."""
        names = {name: {"$any": kind} for name, kind in _WILDCARDS.items()}
        names |= {alias: value for (_, value), alias in self._aliases.items()}
        names["file"] = lambda digest, size: {"peerd.file": digest, "size": size}
        return eval(f"dict({text})", names)

    def message(self, kind, values):
        fields = {}
        for name, check, value in zip(kind.fields, kind.checks, values, strict=True):
            fields[name] = _unweighed(name, check(value))
        return f"{kind.name} {self.fields(fields)}".rstrip()

    def fields(self, fields):
        """Those that are null or false are left out."""
        shown = {name: value for name, value in fields.items() if value is not None and value is not False}
        return " ".join(f"{name}={self._value(value, name)}" for name, value in shown.items())

    def _alias(self, letter, value):
        number = 1 + sum(known == letter for known, _ in self._aliases)
        return self._aliases.setdefault((letter, value), f"{letter}{number}")

    def _record(self, **fields):
        return f"({self.fields(fields)})"

    def _value(self, value, name=None):
        match value:
            case bytes() if name == "data":
                return repr(value)
            case str() if name in ("file", "peerd.file"):
                return self._alias("sha", value[:64]) + value[64:]
            case bytes():
                return self._alias("w" if len(value) == WRITER_ID_BYTES else "h", value)
            case Spans():
                return self._value(value.bounds)
            case int() if value == END:
                return "end"
            case int() if name in ("rank", "floor"):
                return self._alias("d", value)
            case [[writer, *_], Spans() as seen, writes, _] if name == "parts":
                shown = [{"rank": rank, "tuple": what} for _, rank, *_, what in writes]
                return self._record(writer=writer, seen=seen, writes=shown)
            case 0 if name in ("mark", "delivered"):
                return "0"
            case int() | str() if name in _IDS and value is not True:
                return self._alias(_IDS[name], value)
            case str():
                return value[0] if _HOST_ID.fullmatch(value) else json.dumps(value)
            case float():
                return str(round(value))
            case {"$any": kind}:
                return "any" if kind is True else kind
            case dict() if name == "tally":
                return self._value(list(value.items()))
            case dict():
                return self._record(**value)
            case [code, _] if name == "refusal":
                return self._value(code)
            case Pattern():
                return self._value(value.wire) + (f" where {value.where!r}" if value.where else "")
            case Arrival(number=number, kind=kind, request=request, fields=fields):
                return self._record(transfer=number, kind=kind, request=request, tuple=fields)
            case Result():
                return self._record(kept=value.number or None, order=value.order, tuple=value.fields)
            case EventOffer(gate=gate, fields=fields):
                return self._record(gate=gate, fields=fields.wire, where=fields.where)
            case Tree():
                return _tree(value)
            case Side():
                return f"{value.agent}@{value.host[0]}/{self._value(value.epoch, 'epoch')}"
            case Change():
                join = value.join and self._value(value.join.sid, "sid")
                ends = self._value(list(value.tallies), "epoch")
                return f"(ends={ends} {f'join={join} ' if join else ''}views={self._value(value.views)})"
            case Join():
                return self._record(**{name: getattr(value, name) for name in Join._fields[:-1]})
            case View():
                return self._record(**value._asdict())
            case list() if name == "parties":
                each = (value[at : at + 3] for at in range(0, len(value), 3))
                return f"[{', '.join('/'.join(map(str, party)) for party in each)}]"
            case list() | tuple():
                return f"[{', '.join(self._value(_unweighed(name, item), name) for item in value)}]"
        return str(value)


def _unweighed(name, value):
    return value[0] if name in (*_WEIGHED, "results") and type(value) is tuple else value


def _tree(tree):
    """As LOTOS writes it: `(A@a |[g]| B@b)` are two agents that share the gate g."""
    stack = []
    for item in tree.items:
        if isinstance(item, Leaf):
            stack.append(f"{item.agent}@{item.host_name}")
        else:
            stack[-2:] = [f"({stack[-2]} |[{', '.join(item.gates)}]| {stack[-1]})"]
    return stack[0]
