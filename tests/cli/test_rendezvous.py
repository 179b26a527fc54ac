"""Agents made of separate shell commands."""

import signal

import pytest

from tests.cli.shell import finish, next_value, values
from tests.support.daemons import wait_for


@pytest.fixture
def join(ctl, space):
    """Joins the agents a and b on the gates g and h, and gives the advertiser's and participant's results."""

    def join(advertise=(), participate=()):
        advertiser = ctl.start("advertise", "--agent", "a", "g", "h", *advertise)
        (joined,) = ctl("participate", "--agent", "b", "g", "h", *participate)
        return values(finish(advertiser)[0])[0], joined

    yield join
    for name in "ab":
        space.call("agent", agent=name, linger=0)
    wait_for(lambda: not counts(space)["agents"])


def counts(daemon):
    return daemon.call("inspect")["sync"]


def test_separate_commands_act_as_one_agent(ctl, space, join):
    first, second = join(
        ["--fields", "(?lang:str, 2)", "--where", "lang != 'xx'"], ["--fields=en", "--fields=?n"]
    )
    assert (first["values"], first["sid"], second["peer"]["agent"]) == (["en", 2], second["sid"], "a")
    chooser = ctl.start("sync", "--agent", "a", "g!1", "h?x:int[x > 0]")
    wait_for(lambda: space.call("groups")["groups"][0]["waiting"])
    ctl.refused("sync", "--agent", "b", "h!-5", "--timeout", "0", status=1)
    assert ctl("sync", "--agent", "b", "h!5")[0]["values"] == [5]
    (event,) = values(finish(chooser)[0])
    assert (event["offer"], event["gate"], event["values"]) == (1, "h", [5])


def test_groups_draws_the_tree_and_says_who_is_waited_for_until_ctrl_c(ctl, space, join):
    sid = join()[0]["sid"]
    waiter = ctl.start("sync", "--agent", "a", "g")
    wait_for(lambda: space.call("groups")["groups"][0]["waiting"])
    assert ctl.at_terminal("groups").decode().splitlines() == [
        "2 agents, coordinated by a",
        f"  {sid} [g, h]",
        "  |- a@a",
        "  `- b@a",
        "  gate g: offered by a@a; waiting for b@a",
    ]
    waiter.send_signal(signal.SIGINT)
    assert finish(waiter, -signal.SIGINT) == ("", "")
    assert [group["waiting"] for group in ctl("groups")] == [[]]


def test_disc_and_leave_split_the_group_and_notices_reports_it(ctl, space, join):
    sid = join()[0]["sid"]
    follower = ctl.start("notices", "b")
    waiter = ctl.start("sync", "--agent", "b", "g")
    wait_for(lambda: space.call("groups")["groups"][0]["waiting"] and counts(space)["calls"] == 2)
    ctl("disc", "--agent", "a", sid)
    notice = next_value(follower)
    assert (notice["event"], notice["sid"]) == ("pdisc", sid)
    assert "peerctl groups" in finish(waiter, 4)[1]
    follower.kill()
    join()
    ctl("leave", "a")
    assert ctl("groups") == []


def test_a_command_gives_no_linger_to_an_agent_that_a_program_holds(ctl, space, join):
    holder = space.connect()
    assert holder.call("agent", agent="a")["created"]
    join()
    assert [holder.call("agent", agent=name)["linger"] for name in "ab"] == [0, 300]
    holder.close()


def test_a_linger_that_the_user_set_is_kept_by_later_commands(ctl, space, join):
    holder = space.connect()
    holder.start("notices", agent="a")
    ctl("agent", "a", "100ms")
    join()
    assert len(ctl("groups")) == 1
    holder.close()
    wait_for(lambda: not space.call("groups")["groups"])
