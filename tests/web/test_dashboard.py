import json
import shlex

import cbor2

from peerd import limits
from peerd.data import syntax
from tests.support.browser import PHONE, expect
from tests.support.daemons import ANY, Daemons
from tests.web.callers import Caller

MARKUP = "<img src=x onerror=alert(1)>"


def go(page, title):
    if title == "Leases":
        page.get_by_text("More").click()
    page.get_by_role("navigation").get_by_role("link", name=title).click()
    expect(page.locator("main h1")).to_have_text(title)
    return page.locator("main")


def search(page, pattern, where="", group=""):
    for label, text in [("Pattern", pattern), ("Where", where), ("In group", group)]:
        page.get_by_label(label).fill(text)
    page.get_by_label("Pattern").press("Enter")


def test_a_phone_shows_every_view_of_a_mesh_and_users_text_stays_text(browser):
    with Daemons() as daemons:
        a, b, c = daemons.chain("a", "b", MARKUP)
        a.call("out", tuple=[MARKUP, "\u202eflipped", 2**63 - 1, "w" * 300])
        a.call("out", tuple=[MARKUP], host="away" + "y" * 200)
        a.call("out", tuple=["work"], group="farm")
        a.call("out", tuple=["job", MARKUP])
        a.call("in", pattern=["job", ANY], lease=600)
        c.call("out", tuple=["far", 1])
        here, there = a.connect(), b.connect()
        here.start("advertise", agent="ann", gates=[MARKUP])
        there.call("participate", agent=MARKUP, gates=["g"])
        here.start("sync", agent="ann", offers=[{"gate": MARKUP}])

        page = browser.open(a, **PHONE)
        foreign = []
        page.on("request", lambda it: it.url.startswith(browser.web(a).origin) or foreign.append(it.url))
        page.reload()
        for title, shown in {
            "Tuples": f'("{MARKUP}", "\\u202eflipped", 9223372036854775807, "www',
            "Transfers": f'("{MARKUP}")away{"y" * 200}waiting',
            "Jobs": f'("job", "{MARKUP}")running',
            "Leases": f'("job", "{MARKUP}")',
            "Rendezvous": f"Waiting for {MARKUP}@b",
            "Mesh": f"{MARKUP}{c.id}/2 hops",
        }.items():
            expect(go(page, title)).to_contain_text(shown)
            assert page.locator("main img").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") == PHONE["viewport"]["width"]
        assert [page.locator(f".graph .{part}").count() for part in ("node", "link")] == [3, 2]

        go(page, "Tuples")
        search(page, "far _", group="/")
        expect(page.locator("tbody td")).to_have_text(['("far", 1)', MARKUP, "Delete"])

        go(page, "Rendezvous")
        expect(page.locator(".tree .agent")).to_have_text([f"ann@aoffers {MARKUP}", f"{MARKUP}@bawaited"])
        there.call("sync", agent=MARKUP, offers=[{"gate": "g"}])
        expect(page.locator(".gates")).to_have_text("No offer is waiting.")

        go(page, "Mesh")
        c.stop()
        expect(page.locator(".graph .node")).to_have_count(2)
        assert foreign == []


def test_the_pattern_box_filters_and_explains_mistakes(host, browser):
    for fields in [["temp", "kitchen", 21.5], ["temp", "attic", 31], ["door"]]:
        host.call("out", tuple=fields)
    page = browser.open(host)
    rows = go(page, "Tuples").locator("tbody tr")
    expect(rows).to_have_count(3)
    search(page, "temp _ ?t:float", "t > 30")
    expect(rows).to_have_text(['("temp", "attic", 31)Delete'])
    host.call("out", tuple=["temp", "oven", 200])
    expect(rows).to_have_count(2)
    for pattern, where, words in [
        ("(temp, _", "", "Expected a comma or )"),
        ("temp _ _", "heat > 1", "heat"),
    ]:
        search(page, pattern, where)
        expect(page.get_by_role("alert")).to_contain_text(words)


PATTERNS = [
    "temp _ '?t:float' ? _:int ?int ?n ?_ ?_:str _x ?1 ?été a:b @",
    "1 -1 1.5 1e3 007 +1 .5 NaN true True null 9223372036854775807 -9223372036854775808",
    """'two words' '"1"' '"_"' '1' '[1, "a", {"k": null}]' '[oops' '' constructor""",
    """'{"$any": "int", "$as": "n"}' '{"$bytes": "AAE="}' '{"$literal": {"$any": 1}}' '{"$schema": 1}'""",
    """'("temp", ?str, [_, 2], {room: ?r, "a b": (1,)}, "\\u00e9\\n")'""",
]


def test_the_pattern_box_reads_what_peerctl_reads(host, browser):
    script = """async (lines) => {
        const { readPattern } = await import("/lib/pattern.js");
        const { encode } = await import("/client/cbor.js");
        return lines.map((line) => [...encode(readPattern(line))]);
    }"""
    for line, encoded in zip(PATTERNS, browser.open(host).evaluate(script, PATTERNS), strict=True):
        assert cbor2.loads(bytes(encoded)) == syntax.read_pattern(shlex.split(line))


def test_a_large_space_shows_its_start_and_the_page_survives_a_restart(daemon, browser):
    with daemon.connect() as wire:
        wire.call("out", tuple=["huge", "x" * limits.MIB, list(range(50_000))])
        for start in range(0, 5000, 500):
            for number in range(start, start + 500):
                last = wire.send("out", tuple=["n", number])
            while wire.read()["id"] != last:
                pass
    page = browser.open(daemon)
    main = go(page, "Tuples")
    expect(main).to_contain_text("First 200; narrow the pattern")
    assert len(main.inner_text()) < 8000
    search(page, "n")
    main.get_by_role("button", name="Delete all").click()
    expect(page.get_by_role("dialog")).to_contain_text("up to 5,000 tuples")
    page.keyboard.press("Escape")
    search(page, "n 4999")
    expect(main.locator("tbody tr")).to_have_count(1)

    expect(main.locator(".chip")).to_have_text(["n 5,000"])
    main.get_by_role("button", name="Delete all").click()

    daemon.kill()
    expect(page.get_by_role("status")).to_have_text("Reconnecting")
    page.get_by_role("dialog").get_by_role("button", name="Delete all").click()
    expect(page.get_by_role("dialog")).to_contain_text("nothing was done")
    page.keyboard.press("Escape")
    # A damaged store is a warning that is easy to bring about.
    for file in daemon.state_dir.glob("*.db*"):
        file.write_bytes(b"damaged" * 1000)
    daemon.start().call("out", tuple=["n", 4999, "again"])
    expect(main.locator("tbody tr").last).to_contain_text("again")
    expect(page.get_by_role("alert").first).to_have_text(daemon.status()["warnings"][0])

    # This view's code has not been fetched yet, and now cannot be.
    daemon.kill()
    expect(page.get_by_role("status")).to_have_text("Reconnecting")
    page.get_by_role("link", name="Shared").click()
    daemon.start().call("set", tuple=["temp", 1])
    expect(main.locator(".value")).to_have_text("1")
    daemon.stop()
    daemon.start().call("set", tuple=["temp", 2])
    expect(main.locator(".value")).to_have_text("2")


def test_the_page_asks_for_the_token_keeps_it_and_follows_the_colour_scheme(host, browser):
    caller, page = Caller.on_tcp(host), browser.new_page(color_scheme="light")
    page.goto(f"http://127.0.0.1:{caller.place}/#token=stale")
    page.get_by_label("Token").fill(caller.token)
    page.get_by_role("button", name="Connect").click()
    expect(page.get_by_role("status")).to_have_text("Live")
    page.reload()
    expect(page.get_by_role("status")).to_have_text("Live")
    assert "token" not in page.url

    def brightness():
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return sum(json.loads(f"[{colour[4:-1]}]")) / 3

    assert brightness() > 200
    page.emulate_media(color_scheme="dark")
    assert brightness() < 50
