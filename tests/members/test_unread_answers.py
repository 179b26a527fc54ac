from peerd import limits
from peerd.data.patterns import Pattern
from peerd.space import messages


def test_a_host_that_asks_for_large_tuples_and_takes_none_is_refused_in_the_end(world):
    hall = world.add("hall")
    visitor = world.add("visitor", [hall], role="guest")
    world.settle(hall, visitor)
    world.call(hall, "out", tuple=["large", bytes(5 * limits.MIB)])
    hall.node.quotas.waiters, visitor.node.space.receive = 20, lambda host, message: None
    pattern = messages.write_pattern(Pattern(["large", {"$any": True}]))
    for request in range(100):
        visitor.device.mesh.send(hall.id, "space", messages.WANT(request, "read", pattern, True, None, None))
    world.run(1)
    assert hall.node.space.stats()["large_values"] == 20
