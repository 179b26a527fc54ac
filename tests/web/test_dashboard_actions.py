"""Running a mesh from the dashboard. The tests share two daemons and one page, at a phone's width."""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

import peerd
from tests.support.browser import PHONE, Browser, expect
from tests.support.daemons import ANY, Daemons, wait_for
from tests.support.slow_link import SlowLink

MARKUP = "<img src=x onerror=alert(1)>"
ALL = [{"$any": "rest"}]


@pytest.fixture(scope="module")
def mesh(chromium):
    browser = Browser(chromium)
    with Daemons() as daemons:
        a, b = daemons.chain("a", "b", groups={"a": "home", "b": "home"})
        yield daemons, browser, browser.open(a, **PHONE), a, b
        browser.close()


@pytest.fixture
def hosts(mesh):
    return mesh[3:]


@pytest.fixture
def show(mesh):
    """Gives the page at a view, which starts afresh. It leaves the hosts empty."""
    _, browser, page, *hosts = mesh

    def show(view):
        page.evaluate("view => { location.hash = view }", view)
        expect(page.locator("nav [aria-current]")).to_have_attribute("href", f"/#{view}")
        return page

    yield show
    fits = page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
    markup = page.locator("main img, dialog img").count()
    page.evaluate("document.querySelectorAll('dialog').forEach((it) => it.close())")
    expect(show("leases").locator("main h1")).to_have_text("Leases")
    for host in hosts:
        host.call("unset", pattern=ALL)
        host.call("drop", pattern=ALL)
    problems, browser.problems[:] = list(browser.problems), []
    assert (fits, markup, problems) == (True, 0, [])


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


def answer(page, name):
    """Presses a button of the top dialog, and waits until that has closed."""
    dialog = page.get_by_role("dialog").last
    title = dialog.get_attribute("aria-label")
    button(dialog, name).click()
    expect(page.get_by_role("dialog", name=title, exact=True)).to_have_count(0)


def shared(host):
    """As `repr`, which tells 1 from 1.0."""
    with host.connect("cbor") as wire:
        events = wire.ask("watch", pattern=ALL, timeout=0)["events"]
    return {repr(it["tuple"]): it for it in events if it["event"] == "set"}


def send_all(host, op, tuples):
    with host.connect() as wire:
        for fields in tuples:
            last = wire.send(op, tuple=fields, keep="memory")
        assert wire.finish(last)["ok"]


def test_shared_tuples_are_live_with_an_age_and_a_chart(hosts, show):
    _, b = hosts
    b.call("set", tuple=["temp", MARKUP, 20])
    b.call("set", tuple=["note", MARKUP])
    page = show("shared")
    note, temp = (page.locator(".reading").nth(at) for at in range(2))
    expect(note.locator(".value")).to_have_text(f'"{MARKUP}"')
    expect(temp.locator("footer small")).to_have_text(re.compile(r"[1-9]\d*\ss agob"))
    temp.get_by_role("button").focus()
    b.call("set", tuple=["temp", MARKUP, -1.5])
    b.call("set", tuple=["alarm", True])
    b.call("unset", pattern=["note", ANY])
    expect(page.locator(".reading .value")).to_have_text(["true", "-1.5"])
    expect(page.locator(".chart")).to_contain_text("min -1.5, max 20")
    assert page.evaluate("document.activeElement.ariaLabel") == f'Edit temp "{MARKUP}"'
    page.get_by_label("Pattern").fill("temp")
    expect(page.locator(".reading")).to_have_count(1)


ODD_NAME = [1.0, 2**63 - 1, 2.0**60, b"\0", {"$bytes": "AA==", "k": {"$literal": {"$any": b"\1"}}}]
EDITS = [
    (21.0, "22", 22.0),
    (2**63 - 1, "9007199254740993", 2**53 + 1),
    (b"\0\xff", "01 FE", b"\1\xfe"),
    ("007", "8", "8"),
    (True, "false", False),
    # Saved as it was shown.
    ({"b": [1.0, -0.0, 1, 2**62 + 1], "1": b"\0", 'a,"]': None}, None, None),
    ("one\r\ntwo", None, None),
]


def test_editing_keeps_the_type_of_every_field(hosts, show):
    a, b = hosts
    page = show("shared")
    with b.connect("cbor") as wire:
        for old, typed, new in EDITS:
            wire.call("set", tuple=[*ODD_NAME, old], group="home", keep="memory", ttl=600)
            expect(page.locator(".reading footer bdi")).to_have_text("b")
            page.get_by_role("button", name="Edit").click()
            if typed is not None:
                page.get_by_label("Value").fill(typed)
            answer(page, "Save")
            [(fields, event)] = shared(a).items()
            assert fields == repr([*ODD_NAME, old if typed is None else new])
            assert (event["host"], event["group"], event["keep"]) == ("a", "home", "memory")
            assert 500 < event["ttl"] <= 600
            expect(page.locator(".reading footer bdi")).to_have_text("a")
            wait_for(lambda: [it["host"] for it in shared(b).values()] == ["a"])


def test_a_shared_tuple_is_made_mended_and_deleted_by_keyboard(hosts, show):
    a, _ = hosts
    page = show("shared")
    keys = page.keyboard
    button(page, "New tuple").press("Enter")
    keys.type("fan attic")
    keys.press("Tab")
    keys.type("3\n")
    edit = button(page, "Edit fan attic")
    edit.press("Enter")
    expect(page.get_by_label("Value")).to_be_focused()
    keys.type("3.5\n")
    expect(page.get_by_role("alert")).to_contain_text("choose the type Float")
    assert list(shared(a)) == ["['fan', 'attic', 3]"]
    keys.press("Tab")
    keys.press("F")
    page.get_by_label("Value").press("Enter")
    expect(page.locator(".reading .value")).to_have_text("3.5")
    expect(edit).to_be_focused()

    keys.press("Enter")
    button(page, "Delete").press("Enter")
    keys.press("Enter")
    expect(page.get_by_role("dialog")).to_have_count(1)
    assert list(shared(a)) == ["['fan', 'attic', 3.5]"]
    for key in ("Enter", "Tab", "Enter"):
        keys.press(key)
    expect(page.get_by_role("dialog")).to_have_count(0)
    assert shared(a) == {}


def test_too_many_or_too_fast_shared_tuples_are_sampled(hosts, show):
    a, _ = hosts
    a.call("set", tuple=["a photo", "x" * 100_000])
    send_all(a, "set", [["n", n, 0] for n in range(1200)])
    page = show("shared")
    main = page.locator("main")
    expect(main).to_contain_text("These are 200 of this host’s 1,201")
    expect(page.locator(".reading").first).to_contain_text("A value of 98 KiB")
    page.get_by_label("Pattern").fill("n 1199")
    expect(page.locator(".reading")).to_have_count(1)
    expect(main.locator(".notice")).to_have_count(0)
    with a.connect() as wire:

        def flood():
            for _ in range(20):
                wire.call("set", tuple=["n", 1199, "x" * 60_000], keep="memory")
            return "too fast" in main.inner_text()

        wait_for(flood)
        wire.call("set", tuple=["n", 1199, 7])
    expect(page.locator(".reading .value")).to_have_text("7")
    expect(main.locator(".notice")).to_have_count(0)


def test_tuples_are_counted_found_by_their_start_and_deleted_after_a_question(hosts, show):
    a, b = hosts
    wider, exact = ["cfg", {"a": 1, "b": 2}], ["cfg", {"a": 1}]
    send_all(a, "out", [["temp", 1], ["temp", "attic", 2], ["temp"], wider, exact, [MARKUP]])
    a.call("set", tuple=["temp", "hall", 20])
    b.call("out", tuple=["far", 2**63 - 1])
    page = show("tuples")
    rows, chips, box = page.locator("tbody tr"), page.locator(".chip"), page.get_by_label("Pattern")
    expect(chips).to_have_text(["temp 4", "cfg 2", f'"{MARKUP}" 1'])
    box.fill("te")
    expect(chips).to_have_text(["temp 4"])
    box.fill("(temp)")
    expect(rows).to_have_count(1)
    box.fill("temp")
    expect(rows).to_have_count(4)
    button(page, "Delete all").click()
    expect(page.get_by_role("dialog")).to_contain_text("That is 3 tuples")
    # The second half of a double click.
    place = button(page.get_by_role("dialog"), "Delete all").bounding_box()
    page.mouse.move(place["x"] + 9, place["y"] + 9)
    page.mouse.down(click_count=2)
    page.mouse.up(click_count=2)
    answer(page, "Cancel")
    assert len(a.tuples()) == 7
    button(page, "Delete all").click()
    answer(page, "Delete all")
    expect(rows).to_have_text(['("temp", "hall", 20) sharedDelete'])
    button(page, 'Delete ("temp", "hall", 20)').click()
    answer(page, "Delete")

    button(page, "cfg 2").click()
    button(page, 'Delete ("cfg", {"a": 1})').click()
    answer(page, "Delete")
    assert a.tuples() == [wider, [MARKUP]]
    button(page, 'Delete ("cfg", {"a": 1, "b": 2})').click()
    a.call("in", pattern=wider)
    button(page.get_by_role("dialog"), "Delete").click()
    expect(page.get_by_role("alert")).to_contain_text("Nothing was deleted")
    answer(page, "Cancel")

    page.get_by_label("In group").fill("home")
    box.fill("far")
    page.get_by_role("button", name='Delete ("far"').click()
    answer(page, "Delete")
    assert b.tuples() == []


def test_jobs_on_another_host_show_progress_and_reasons_and_can_be_retried(hosts, show):
    _, b = hosts
    b.call("out", tuple=["reading", 1])
    for n in range(8):
        b.call("out", tuple=["encode", n], max_deliveries=1)

    def lease():
        return b.call("in", pattern=["encode", ANY], lease=600)["lease"]

    def counts():
        reply = b.call("jobs", pattern=["encode", ANY])
        return reply["waiting"], reply["dead"]

    for _ in range(3):
        b.call("release", lease=lease(), error=f"exit status 1\n{MARKUP}")
    running = lease()
    page = show("jobs")
    legend = page.locator(".legend li")
    expect(legend).to_have_text(["1 running", "3 failed", "4 waiting"])
    page.get_by_text("exit status 1").first.click()
    b.call("ack", lease=running)
    b.call("ack", lease=lease())
    expect(page.get_by_role("progressbar")).to_have_attribute("aria-valuenow", "25")
    expect(page.get_by_text(MARKUP).first).to_be_visible()

    button(page, 'Retry ("encode", 1)').click()
    expect(legend).to_have_text(["2 finished while you watched", "0 running", "2 failed", "4 waiting"])
    button(page, 'Delete ("encode", 0)').click()
    answer(page, "Delete")
    assert b.tuples(pattern=["peerd.dead", ANY]) == [["peerd.dead", ["encode", 2]]]
    button(page, "Retry failed encode").click()
    wait_for(lambda: counts() == (5, 0))
    b.call("release", lease=lease())
    button(page, "Delete failed encode").click()
    answer(page, "Delete")
    assert counts() == (4, 0)
    button(page, "Cancel waiting encode").click()
    answer(page, "Cancel jobs")
    assert b.tuples() == [["reading", 1]]
    page.get_by_label("Another queue").fill("reading")
    button(page, "Show").click()
    expect(page.locator("main h2")).to_have_text(["encode", "reading"])


def test_a_barrier_is_a_count_of_those_that_wait(hosts, show):
    a, b = hosts

    def arrive(host):
        with peerd.connect(str(host.socket)) as space:
            space.barrier(MARKUP, parties=4, timeout=60)

    with ThreadPoolExecutor(4) as pool:
        parties = [pool.submit(arrive, host) for host in (a, b, b)]
        wait_for(lambda: [len(it["members"]) for it in a.call("groups")["groups"]] == [3])
        main = show("rendezvous").locator("main")
        expect(main.locator(".card")).to_have_text([f"Barriers1{MARKUP}3 of 4 waitingOn a, b (2)"])
        for party in [*parties, pool.submit(arrive, a)]:
            party.result()
    expect(main).to_contain_text("No party waits")


def test_a_plugin_has_a_tab_only_while_it_is_in_use(hosts, show):
    page = show("mesh")
    tabs, more = page.locator("nav > a"), page.locator("nav details a")
    expect(more).to_have_text(["Leases", "routes", "video"])
    page.locator("nav summary").press("Enter")
    expect(more.last).to_be_visible()
    page.keyboard.press("Escape")
    expect(more.last).to_be_hidden()
    hosts[1].call("out", tuple=["peerd.video", "hall", "member", False])
    page.reload()
    expect(tabs.last).to_have_text("video")
    expect(more).to_have_text(["Leases", "routes"])


def test_transfers_show_progress_and_why_they_wait_and_can_be_deleted(mesh, show):
    daemons, *_, a, _ = mesh
    with SlowLink(a.address, rate=300_000) as link, peerd.connect(str(a.socket)) as space:
        far = daemons.start("far", "--max-tuples", "1", peers=[link.address])
        far.call("out", tuple=["no room"])
        wait_for(lambda: "far" in a.peers())
        space.out("small", host="far")
        space.out("work", group="farm")
        page = show("outbox")
        rows = page.locator("tbody tr")
        expect(rows.filter(has_text="small")).to_contain_text("held up; see the warning above")
        expect(page.get_by_role("alert")).to_contain_text("tuples for far wait")
        expect(rows.filter(has_text="work")).to_contain_text("no host of the group is in reach")
        far.call("drop", pattern=ALL)
        expect(rows).to_have_count(1)
        far.call("drop", pattern=ALL)
        space.out("film", space.put_file(os.urandom(20 << 20), MARKUP), host="far")
        expect(rows.first).to_contain_text(re.compile(r"[1-9][\d.]* [KM]iB of 20 MiB"))
        far.kill()
    expect(rows.filter(has_text="film")).to_contain_text("the host is out of reach")
    a.call("out", tuple=["scan", "x" * 1_000_000], host="far")
    expect(rows.last).to_contain_text('xxx...")')
    for left in (2, 1, 0):
        rows.last.get_by_role("button").click()
        answer(page, "Delete")
        expect(rows).to_have_count(left)
    assert a.status()["outbox"] == 0


def test_many_warnings_are_folded_away(hosts, show):
    a, _ = hosts
    typos = [f"typo{n}" for n in range(5)]
    for host in typos:
        a.call("out", tuple=["lost"], host=host)
    page = show("outbox")
    expect(page.locator(".notices .notice", has_text="typo")).to_have_count(5)
    expect(page.get_by_role("alert")).to_have_count(2)
    page.get_by_text("more warnings").click()
    expect(page.get_by_role("alert").filter(has_text="typo")).to_have_count(5)
    for host in typos:
        a.call("reclaim", host=host, pattern=ALL)


def pair(page, role):
    """Returns the code that the page shows."""
    button(page, "Pair a device").click()
    page.get_by_role("radio", name=role).first.check()
    button(page, "Show a code").click()
    return page.locator(".offer .code").inner_text()


def check_offers(page, offers):
    main = page.locator("main")
    for view, (shown, buttons) in offers.items():
        page.get_by_role("navigation").get_by_role("link", name=view).click()
        expect(main).to_contain_text(shown)
        expect(main.locator("button:visible:not(.chip)")).to_have_text(buttons)
        assert main.get_by_role("alert").count() == 0, view


def test_a_device_is_paired_is_offered_what_its_role_allows_and_is_expelled(mesh, show):
    daemons, browser, _, a, _ = mesh
    new = daemons.start("<new>", token=None, peers=[a])
    a.call("set", tuple=["temp", 1])
    new.call("out", tuple=["own"])
    page = show("members")

    # A wrong try makes a code void, and so does closing the dialog.
    code = pair(page, "guest")
    assert not new.ask("join", token=code[:-1] + str((int(code[-1]) + 1) % 10))["ok"]
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("wrong")
    button(page, "Show a code").click()
    expect(page.locator(".offer .code")).not_to_have_text(code)
    code, cancels = page.locator(".offer .code").inner_text(), a.call("inspect")["requests"].get("cancel")
    page.keyboard.press("Escape")
    wait_for(lambda: a.call("inspect")["requests"].get("cancel") != cancels)
    assert new.ask("join", token=code, timeout=1)["error"] in ("not_found", "timeout")

    new.call("join", token=pair(page, "guest"))
    expect(page.locator(".announcement")).to_have_text("<new> has joined.")
    row = page.locator("tbody tr", has_text="<new>")
    cells = [f"<new>{new.id}", "guest", new.status()["version"], new.address, "in reach", "Expel"]
    expect(row.locator("td")).to_have_text(cells)
    theirs = browser.open(new, **PHONE)
    as_guest = {
        "Members": ("Only an admin can pair and expel", []),
        "Shared": ("temp", []),
        "Tuples": ('("temp", 1)', ["Search", "Delete"]),
        "Jobs": ("sees only its own jobs", ["Show"]),
    }
    check_offers(theirs, as_guest)
    expect(theirs.get_by_role("link", name="Channels")).to_have_count(0)

    new.call("join", token=pair(page, "member"))
    expect(theirs.locator(".top .host")).to_have_text("<new> member")
    as_member = {"Members": ("This host is a member", []), "Shared": ("temp", ["New tuple", "Edit"])}
    check_offers(theirs, as_member | {"Channels": ("has a channel", [])})
    theirs.close()

    new.stop()
    expect(row).to_contain_text(re.compile(r"member.*away \d+\ss"))
    button(row, "Expel <new>").click()
    answer(page, "Expel")
    expect(row).to_have_count(0)
    assert [it["id"] for it in a.call("members")["expelled"]] == [new.id]


def test_expelling_an_admin_asks_first_and_says_who_gets_the_new_token(mesh, show):
    daemons, *_, a, b = mesh
    lost = daemons.start("lost", token=a.call("invite")["token"], peers=[a])
    friend = daemons.start("friend", token=None, peers=[lost])
    with lost.connect() as wire:
        friend.call("join", token=wire.next(wire.send("pair"))["code"])
    page = show("members")
    expect(button(page, "Expel friend")).to_be_visible()
    button(page, "Expel lost").click()
    expect(page.get_by_role("dialog")).to_contain_text("token, so that is replaced")
    answer(page, "Cancel")
    assert "lost" in a.peers()
    button(page, "Expel lost").click()
    page.get_by_label("Also expel those that it paired: friend").check()
    answer(page, "Expel")
    expect(page.get_by_role("dialog", name="Expelled lost, friend")).to_contain_text(
        re.compile(r"goes to .*\bb\b")
    )
    b.sees("a")
