from tests.support.browser import PHONE, browser, chromium, expect  # noqa: F401 (fixtures)

PLACE = "<img src=x onerror=alert(1)>부산"


def test_the_page_shows_a_run_from_another_host_with_names_as_text(browser, hosts, peerctl, tmp_path):  # noqa: F811
    path = tmp_path / "page.routes"
    path.write_text(f'agent cart = "{PLACE}"[0,5](!parcel)\nagent van = "{PLACE}"[0,5](?parcel)', "utf-8")
    odd = {"time": 1, "agents": [1], "handovers": [], "objects": [], "alerts": []}
    hosts[0].call("out", tuple=["routes.state", "odd", odd])
    hosts[1].call("out", tuple=["routes.position", "page", "van", 1, PLACE, "arrive", 0])
    peerctl(hosts[2].socket).start("routes", "track", path, "--elapsed", "60")
    page = browser.open(hosts[0], "/plugins/routes/", **PHONE)
    expect(page.locator(".notice", has_text="can no longer be met")).to_contain_text(PLACE)
    expect(page.locator("tr", has_text=f"parcel at {PLACE}")).to_contain_text("missed")
    assert page.locator(".track").bounding_box()["width"] > 50
    expect(page.locator("section", has_text="Holder")).to_contain_text("cart")
    expect(page.get_by_text("cannot be read")).to_be_visible()
    assert page.locator("main img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["viewport"]["width"]
