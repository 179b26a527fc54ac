"""`peerctl routes` as a real process."""

import json

import pytest
from peerd_routes.cli import main
from peerd_routes.clock import CLOCK, TRACKER, uptime

import peerd
from tests.cli.shell import finish, next_value
from tests.routes.helpers import EXAMPLES
from tests.support.daemons import wait_for
from tests.support.dates import FakeDate

# The cart is due at the gate by 1 s. After that it cannot reach the dock before the van has gone.
DELAY = """
agent cart  = store -[0,1]-> gate -[600]-> dock(!parcel)
agent van   = depot -[590,601]-> dock(?parcel)
agent guard = lodge -[0,900]-> yard
"""
HANDOVER = "agent cart = dock[0,1h](!parcel)\nagent van = dock[0,1h](?parcel)"


@pytest.fixture
def write(tmp_path):
    def write(name, text, encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return str(tmp_path / name)

    return write


@pytest.fixture
def routes(capfd, monkeypatch):
    """Runs a command in this process, which is quicker, and gives its exit status and result."""

    def routes(*words, on=None):
        monkeypatch.setenv("PEERD_SOCKET", str(on.socket) if on else "/nonexistent")
        return main([*map(str, words)]), json.loads(capfd.readouterr().out.splitlines()[-1])

    return routes


def until(tracker, **facts):
    while not facts.items() <= (event := next_value(tracker)).items():
        pass
    return event


def test_check_needs_no_daemon_and_reads_a_file_from_windows(no_daemon, write):
    text = "agent m2 = a[9] -[10,15]-> b -[0,5]-> h(!x) -[1,2]-> c\r\nagent m3 = d -[20,40]-> h(?x)\r\n"
    (result,) = no_daemon("routes", "check", write("plan.routes", text, "utf-16"), "--json")
    assert result["feasible"] is True
    assert [(one["node"], one["window"]) for one in result["handovers"]] == [("h", [20, 29])]


def test_an_infeasible_plan_exits_1_with_its_conflict_and_a_timeline(no_daemon, write, tmp_path):
    path = write("plan.routes", "agent m = a -[1]-> h(!x)\nagent n = b -[2]-> h(?x)")
    shown = no_daemon.at_terminal("routes", "check", path, "--svg", tmp_path / "t.svg", status=1).decode()
    assert "line 2, column 20: n takes at least 2 from its start at b to reach h" in shown
    assert "h: arrives [2,2]" in (tmp_path / "t.svg").read_text()


def test_compare_exits_1_if_no_relation_holds(routes):
    words = "compare", EXAMPLES / "harbour.routes", "m1", "m2"
    assert routes(*words)[0] == 1
    status, result = routes("--json", *words, "--critical", "a, c,i")
    assert (status, [result[name] for name in ("identical", "st", "s", "ct", "c")]) == (
        0,
        [False] * 4 + [True],
    )


def test_a_check_without_a_verdict_exits_4(routes, write, monkeypatch):
    monkeypatch.setattr("peerd_routes.cli.ROUTES_SEARCH_STEPS", 1000)
    path = write("hard.routes", "agent m = a (-[2]-> b + -[4]-> c)^6 -[0]-> z@[15]")
    assert (routes("check", path)[0], routes("check", path, "--effort", 100)[0]) == (4, 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("check PLAN --svg PLAN", "would overwrite"),
        ("check PLAN --svg /nonexistent/t.svg", "cannot write"),
        ("check /nonexistent", "cannot read"),
        ("compare PLAN cart van --critical dock,,", "a name has"),
        ("report PLAN lorry dock", "no agent 'lorry'; it has cart, van"),
        ("handover PLAN cart dock", "--give"),
        ("handover PLAN cart dock --give parcel --force", "--force with --collect"),
    ],
)
def test_bad_usage_is_refused_with_its_cause(write, routes, words, message):
    path = write("plan.routes", HANDOVER)
    with pytest.raises(peerd.BadRequest, match=message):
        routes(*(path if word == "PLAN" else word for word in words.split()))


def test_delaying_one_of_three_agents_raises_the_warning_before_the_handover_is_due(
    hosts, peerctl, write, routes
):
    path = write("delay.routes", DELAY)
    agents = dict(zip(("cart", "van", "guard"), hosts, strict=True))
    for (agent, host), place in zip(agents.items(), ("store", "depot", "lodge"), strict=True):
        assert routes("report", path, agent, place, on=host)[1]["time"] is None
    tracker = peerctl(hosts[1].socket).start("routes", "track", path, "--group", "yard", "--grace", "0.1")
    due = until(tracker, event="handover")["window"]
    alert = until(tracker, event="alert", kind="handover")
    assert 1 < alert["time"] < due[0] == 600
    assert alert["message"].endswith("cart cannot be there before van must go on")
    assert routes("report", path, "guard", "yard", on=agents["guard"])[1]["time"] is not None
    until(tracker, event="agent", agent="guard", status="finished")
    with peerd.connect(hosts[2].socket) as space:
        alerts = [match[2:4] for match in space.find("routes.alert", "delay", str, str, dict)]
        assert alerts == [("late", "cart"), ("handover", "parcel")]
        routes("report", path, "cart", "gate", "--at", "0.5", on=agents["cart"])
        until(tracker, event="cleared", kind="handover")
        assert list(space.find("routes.alert", "delay", str, str, dict)) == []


def test_hosts_whose_dates_differ_by_years_agree_on_the_time_and_hand_over(
    hosts, peerctl, write, routes, tmp_path
):
    path, date = write("dates.routes", HANDOVER), FakeDate(tmp_path)
    date.move(-4000)
    began = uptime()
    tracker = peerctl(hosts[1].socket).start("routes", "track", path, "--elapsed", "10m", "--grace", "1h")
    until(tracker, event="object", holder="cart")
    cart = peerctl(hosts[0].socket)
    (report,) = cart("routes", "report", path, "cart", "dock", env=date.env)
    assert abs(report["time"] - 600) <= 2 * (uptime() - began)
    giving = cart.start("routes", "handover", path, "cart", "dock", "--give", "parcel", env=date.env)
    assert routes("handover", path, "van", "dock", "--take", "parcel", on=hosts[2])[1]["holder"] == "van"
    assert json.loads(finish(giving)[0])["holder"] == "van"
    until(tracker, event="object", holder="van")

    with pytest.raises(peerd.Busy, match="b is tracking"):
        routes("forget", path, on=hosts[0])
    tracker.kill()
    tracker.wait()
    assert routes("report", path, "cart", "dock", "--depart", on=hosts[0])[1]["time"] > 590
    assert routes("track", path, "--timeout", 0, "--grace", "1h", on=hosts[1])[1]["time"] > 590
    wait_for(lambda: not hosts[1].tuples(pattern=[TRACKER, "dates"]))
    routes("forget", path, on=hosts[0])
    assert [fields for host in hosts for fields in host.tuples() if fields[1] == "dates"] == []


def test_after_a_reboot_a_tracker_does_not_guess_the_time(hosts, write, routes):
    path = write("reboot.routes", HANDOVER)
    hosts[0].call("out", tuple=[CLOCK, "reboot", "an earlier boot", 5.0])
    with pytest.raises(peerd.BadRequest, match="--elapsed"):
        routes("track", path, "--timeout", 0, on=hosts[0])
    status, event = routes("track", path, "--timeout", 0, "--elapsed", "2h", on=hosts[0])
    assert (status, event["kind"], event["time"] >= 7200) == (1, "late", True)
