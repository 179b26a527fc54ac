"""Roles and expulsion in a mesh that still has a released daemon."""

from tests.compat.checks import assert_understood
from tests.compat.release import CURRENT
from tests.members.test_daemons import pair
from tests.support.daemons import ANY, wait_for
from tests.support.sites import warning


def test_a_released_daemon_takes_members_but_no_guests_and_follows_once_upgraded(daemons, release):
    old = release.start(daemons, "old")
    hall = daemons.start("hall", peers=[old])
    garage, visitor = (daemons.start(name, peers=[old, hall], token=None) for name in ("garage", "visitor"))
    pair(hall, garage, "admin")
    pair(hall, visitor, "guest")
    member = daemons.start("member", peers=[old, hall], token=None)
    pair(hall, member)
    old.sees("hall", "garage", "member")
    wait_for(lambda: old.peers()["member"]["hops"] == 1)
    member.call("out", tuple=["hello"], host="old", wait=True)
    wait_for(lambda: "too_old" in [it["cause"] for it in visitor.call("inspect")["network"]["refusals"]])
    visitor.sees("hall", "garage", "member")
    assert visitor.ask("rd", pattern=[ANY], host="old", timeout=0)["error"] == "timeout"
    assert [it["version"] for it in hall.call("members")["members"] if it["name"] == "old"] == ["0.1.0"]
    assert_understood(daemons.all)

    assert hall.ask("expel", host="garage")["too_old"] == ["old"]
    hall.call("expel", host="garage", force=True)
    hall.sees("member", "visitor")
    # The expelled device would look the same, and must not be handed the new token on anyone's advice.
    warning(hall, "may be an expelled host")
    assert "peerctl invite" not in str(hall.status()["warnings"] + hall.call("inspect")["dials"])
    old.stop()
    CURRENT.restart(old)
    old.sees("hall", "member", "visitor")
    assert old.call("invite") == hall.call("invite")
