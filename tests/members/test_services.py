"""Where guests and the member list meet the other services."""

from peerd.space.shared import bounds
from tests.members.test_list import renamed
from tests.support.daemons import ANY


def test_guests_which_pass_nothing_on_take_no_place_in_the_ring_of_shared_tuples(world, monkeypatch):
    monkeypatch.setattr(bounds, "SHARED_SMALL_GROUP_HOSTS", 4)
    hall = world.add("hall")
    others = [world.add("garage", [hall]), *(world.add(f"g{n}", [hall], role="guest") for n in range(6))]
    world.settle(hall, *others)
    assert set(hall.node.shared._groups["/"].sender.partners()) == {it.id for it in others}


def test_a_guest_that_leaves_a_group_drops_its_shared_tuples(world):
    hall = world.add("hall")
    visitor = world.add("visitor", [hall], role="guest")
    for machine in (hall, visitor):
        world.call(machine, "chgrp", group="/lab")
    world.call(hall, "set", tuple=["door", "open"], group="/lab")
    world.call(visitor, "rd", pattern=["door", ANY])
    world.call(visitor, "chgrp", group="/")
    world.run(1)
    assert world.call(visitor, "status")["warnings"] == [] and "/lab" not in visitor.node.shared._groups


def test_a_name_that_two_hosts_had_together_grants_no_lock_while_one_is_off(world):
    hall = world.add("hall")
    one, two = (renamed(world, "raspberrypi", key, hall) for key in ("one", "two"))
    world.settle(hall, one, two)
    two.die()
    world.run(5)
    assert world.ask(hall, "lock", name="pump", among=["raspberrypi"], timeout=1)["error"] == "ambiguous_host"
