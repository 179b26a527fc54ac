"""What `check` found, as JSON for programs and as text for people."""

from __future__ import annotations

from peerd.check.search import Result
from peerd.cli import output
from peerd.data.names import printable
from peerd.data.values import Value

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.check.concurrency import Findings
    from peerd.check.equivalence import Comparison

# Good news, bad news, and no verdict, which exits like any other limit.
_STATUS = {True: 0, False: 1, None: 4}

_CONFUSIONS = {"increasing": "adds to", "decreasing": "takes from", "changing": "changes"}


def _numbered(steps: list[str]) -> list[str]:
    return [f"  {number:{len(str(len(steps)))}}. {step}" for number, step in enumerate(steps, 1)]


class Report:
    def __init__(self, result: Result) -> None:
        self._describe = result.model.describe
        trace = result.trace()
        stuck = self._describe(result.path[-1]) if result.deadlock else None
        self.status = _STATUS[None if result.deadlock is None else not result.deadlock]
        self._fields: dict[str, Value] = {
            "states": result.states,
            "edges": result.edges,
            "deadlock": result.deadlock,
            "trace": trace if result.deadlock else None,
            "stuck": stuck,
            "complete": result.complete,
            "limit": result.limit,
        }
        counts = f"{output.counted(result.states, 'state')}, {output.counted(result.edges, 'edge')}"
        self._lines = [counts if result.complete else f"{counts} so far"]
        if result.limit is not None:
            self._lines.append(f"incomplete: the search stopped at {result.limit}")
        if result.deadlock:
            when = f"after {output.counted(len(trace), 'step')}:" if trace else "from the start"
            self._lines += [f"deadlock {when}", *_numbered(trace), f"stuck in: {stuck}"]
        elif result.complete:
            self._lines.append("no deadlock")

    def add_findings(self, findings: Findings) -> None:
        for name, heading, word, pairs in (
            ("concurrent", "concurrent steps", "and", findings.concurrent),
            ("conflicts", "conflicts", "or", findings.conflicts),
        ):
            self._fields[name] = [
                {"transitions": list(pair), "state": self._describe(state)} for pair, state in pairs.items()
            ]
            self._lines += ["", f"{heading}: {len(pairs)}", *(f"  {a} {word} {b}" for a, b in pairs)]
        self._fields["confusions"] = [
            {"transition": transition, "by": by, "kind": kind, "state": self._describe(state)}
            for (transition, by, kind), state in findings.confusions.items()
        ]
        self._lines += ["", f"confusions: {len(findings.confusions)}"]
        for (transition, by, kind), state in findings.confusions.items():
            self._lines.append(f"  {by} {_CONFUSIONS[kind]} the conflicts of {transition}")
            self._lines.append(f"    in: {self._describe(state)}")

    def add_comparison(self, comparison: Comparison, *files: str) -> None:
        only_in = None if comparison.only_in is None else printable(files[comparison.only_in])
        self.status = _STATUS[comparison.equivalent]
        self._fields |= {
            "equivalent": comparison.equivalent,
            "difference": comparison.trace,
            "only_in": only_in,
        }
        self._lines += ["", f"{'' if comparison.equivalent else 'not '}equivalent to {files[1]}"]
        if comparison.trace is not None:
            self._lines += [f"only {only_in} can do:", *_numbered(comparison.trace)]
        elif not comparison.equivalent:
            self._lines.append("both have the same traces, but one can come to refuse what the other cannot")

    def add_limit(self, limit: str, *, comparing: bool) -> None:
        """For what follows the search."""
        self._fields |= {"complete": False, "limit": limit}
        self._lines += ["", f"incomplete: the {'comparison' if comparing else 'analysis'} stopped at {limit}"]
        if comparing:
            self._fields |= {"equivalent": None, "difference": None, "only_in": None}
        if comparing or not self._fields["deadlock"]:
            self.status = _STATUS[None]

    def show(self, as_json: bool) -> None:
        if output.wants_table(as_json):
            output.write("".join(printable(line) + "\n" for line in self._lines))
            return
        output.emit(self._fields)
        if not self._fields["complete"]:
            output.note(f"incomplete: stopped at {self._fields['limit']}")
