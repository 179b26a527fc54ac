"""The epochs that ended lately, kept for a host that lost its coordinator before it heard of the end."""

from __future__ import annotations

from typing import NamedTuple

from peerd import limits
from peerd.data.weights import Weight
from peerd.ports import Clock, Timer
from peerd.sync.records import Change, Commit, View
from peerd.sync.tree import Tree


class Ended(NamedTuple):
    view: View
    commits: list[Commit]
    change: Change | None
    weight: Weight
    expires: float


class History:
    """What this host saw of the epochs that ended lately."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.epochs: dict[str, Ended] = {}
        self._weight = 0
        self._timer: Timer | None = None

    def keep(self, view: View, commits: list[Commit], change: Change | None, seconds: float) -> None:
        trees: list[Tree] = [view.tree, *[after.tree for after in (change.views if change else ())]]
        weight = sum(commit.weight for commit in commits) + sum(8 * tree.weight for tree in trees)
        weight += change.join.weight if change and change.join else 0
        if view.epoch not in self.epochs:
            self.epochs[view.epoch] = Ended(view, commits, change, weight, self._clock.now() + seconds)
            self._weight += weight
            self._trim()

    def _trim(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        while self.epochs:
            oldest = next(iter(self.epochs.values()))
            left = oldest.expires - self._clock.now()
            if left > 0 and self._weight <= limits.EPOCH_HISTORY_BYTES:
                self._timer = self._clock.call_later(left, self._trim)
                return
            del self.epochs[oldest.view.epoch]
            self._weight -= oldest.weight
