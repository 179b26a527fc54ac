from enum import StrEnum, auto

import pytest

from peerd.states import Transitions
from peerd.sync.epoch.member import PHASES, Phase
from peerd.sync.state import INTENTS, STAGES, Intent, Stage


class Door(StrEnum):
    OPEN = auto()
    SHUT = auto()
    LOCKED = auto()


DOOR = Transitions({Door.OPEN: (Door.SHUT,), Door.SHUT: (Door.OPEN, Door.LOCKED), Door.LOCKED: ()})


def test_a_listed_change_gives_the_new_state():
    assert DOOR.step(Door.SHUT, Door.LOCKED) is Door.LOCKED


@pytest.mark.parametrize(("old", "new"), [("open", "locked"), ("open", "open"), ("locked", "shut")])
def test_any_other_change_is_a_bug_that_names_both_states(old, new):
    with pytest.raises(AssertionError, match=f"{old}.* cannot become .*{new}"):
        DOOR.step(Door(old), Door(new))


@pytest.mark.parametrize(("states", "table"), [(Phase, PHASES), (Stage, STAGES), (Intent, INTENTS)])
def test_every_state_has_a_row_and_can_be_reached_from_the_first(states, table):
    reached = [next(iter(states))]
    for old in reached:
        for new in states:
            try:
                table.step(old, new)
            except AssertionError:
                continue
            if new not in reached:
                reached.append(new)
    assert set(reached) == set(states)
