"""Rule R2: takes one lookup's kept results to its asker, or else to this host's parent.

    sender                                      receiver
    results(series, none)   ------------>
                            <------------       results.have(mark, delivered)
    results(those above the mark)  ----->       copies them, or keeps them
                            <------------       results.have(mark, delivered)

`mark` is the last number of the series that the receiver has. `delivered` is the last that the asker has, as
far as the receiver knows. Only that lets a sender drop a result. So a parent that never returns loses
nothing, and a result that comes by two ways is taken once.
"""

from __future__ import annotations

from collections.abc import Iterator

from peerd import limits
from peerd.ports import HostId
from peerd.space.lookup.held.kept import Kept, KeptResults, SeriesId


class Sending:
    """What one receiver has, for as long as it stays in reach. One batch is on its way at a time."""

    def __init__(self, host: HostId, visit: int, results: KeptResults) -> None:
        self.host = host
        self.visit = visit
        self._results = results
        self._marks: dict[SeriesId, int] = {}
        # The batch that is on its way: its request, its series, and its last number.
        self.awaited: tuple[int, SeriesId, int] | None = None
        self.refused = False

    def next_batch(self, me: HostId, sendable: float, most_bytes: int) -> tuple[SeriesId, list[Kept]] | None:
        """An empty batch asks for the series' mark. This host's own results above `sendable` stay."""
        for id, series in self._results.series.items():
            later = series.after(self._marks.get(id, -1))
            batch = _take(later, sendable if id.host == me else None, most_bytes if id in self._marks else 0)
            if batch and id.host != self.host:
                return id, batch if id in self._marks else []
        self._marks = {id: mark for id, mark in self._marks.items() if id in self._results.series}
        return None

    def note_mark(self, id: SeriesId, mark: int) -> None:
        self._marks[id] = mark


def _take(results: Iterator[Kept], last: float | None, most_bytes: int) -> list[Kept]:
    batch: list[Kept] = []
    for kept in results:
        most_bytes -= kept.entry.weight
        if (last is not None and kept.number > last) or (batch and most_bytes < 0):
            break
        batch.append(kept)
        if len(batch) == limits.BATCH_TUPLES:
            break
    return batch
