"""No public name of the release goes missing."""

import shutil

import pytest

from tests.compat import surface
from tests.compat.release import CURRENT


@pytest.fixture(params=surface.PARTS, ids=lambda part: part.__name__)
def part(request):
    if request.param is surface.javascript and not shutil.which("node"):
        pytest.skip("Node is not installed")
    return request.param


def test_all_that_the_release_offered_is_still_there(part):
    found = surface.breaks(surface.share(part, surface.recorded()), part(CURRENT))
    assert not found, "\n".join(found)


def test_the_list_is_that_of_the_release(part, release):
    assert part(release) == surface.share(part, surface.recorded())


def test_the_loss_of_any_line_is_a_break():
    released = surface.recorded()
    assert {line for part in surface.PARTS for line in surface.share(part, released)} == released
    for line in released:
        assert surface.breaks(released, released - {line}) == (
            [] if "requires" in line else [f"gone: {line}"]
        )


@pytest.mark.parametrize(
    ("added", "breaks"),
    [
        (["op out: takes colour", "metric peerd_colours: is a gauge"], False),
        (["op paint", "op paint: takes colour", "op paint: requires colour"], False),
        (["op out: requires ttl"], True),
        (["python peerd.Client.take: requires timeout="], True),
        (["peerctl video watch: requires --colour"], True),
    ],
)
def test_an_addition_is_a_break_only_if_old_programs_would_have_to_give_it(added, breaks):
    released = surface.recorded()
    assert bool(surface.breaks(released, released | set(added))) == breaks
