"""`peerctl drop`."""


def test_it_prints_how_many_it_removed(ctl, space):
    for n in range(3):
        space.call("out", tuple=["t", n])
    assert ctl("drop", "t", "?n", "--where", "n > 0") == [{"count": 2}]
    ctl.refused("drop", "t", "_", "--host", "away", "--timeout", "0", status=1)
    assert space.tuples() == [["t", 0]]
