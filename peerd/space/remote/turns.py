"""Whose turn it is to give a tuple to an `in` on a group.

The nearest member always answers first, and would starve the others. So this host remembers which members
had a match for a pattern, even if they said so too late, and the next takes go to them in turn.
"""

from __future__ import annotations

from collections import OrderedDict

from peerd.data.patterns import Pattern
from peerd.ports import HostId
from peerd.space import job_bounds
from peerd.space.messages import write_pattern

# The hosts that are thought to have a match, the next first.
Line = dict[HostId, None]


class Turns:
    def __init__(self) -> None:
        self._lines: OrderedDict[tuple[str, int], Line] = OrderedDict()
        self._by_request: OrderedDict[int, Line] = OrderedDict()

    def line_for(self, request: int, group: str, pattern: Pattern) -> Line:
        key = group, hash(write_pattern(pattern))
        line = self._by_request[request] = self._lines.setdefault(key, {})
        self._lines.move_to_end(key)
        for table in (self._lines, self._by_request):
            if len(table) > job_bounds.REMEMBERED_GROUP_TAKES:
                table.popitem(last=False)
        return line

    def has_match(self, request: int, host: HostId) -> None:
        if request in self._by_request:
            self._by_request[request].setdefault(host)

    def has_none(self, request: int, host: HostId) -> None:
        if request in self._by_request:
            self._by_request[request].pop(host, None)
