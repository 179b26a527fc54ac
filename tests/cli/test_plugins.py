"""The example of docs/plugins.md, built and unpacked as an installer would, beside broken plugins."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support.browser import browser, chromium, expect  # noqa: F401
from tests.support.daemons import Daemons

MANUAL = Path(__file__).parents[2] / "docs" / "plugins.md"
BROKEN = {
    "broken-1.dist-info/METADATA": "Name: broken\nVersion: 1\n",
    "broken-1.dist-info/entry_points.txt": (
        "[peerd.plugins]\nabsent = absent.cli:main\nraises = raises.cli:main\n"
        "crashes = crashes:main\nstatus = crashes:main\n"
    ),
    "raises/__init__.py": "raise RuntimeError('no licence\\x1b[2J')",
    "crashes.py": "import os, peerd\n"
    "def main(argv):\n"
    "    peerd.connect().lease('door', str, seconds=600, tethered=True)\n"
    "    os._exit(70)\n",
}


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The environment in which the plugins are installed."""
    pytest.importorskip("hatchling", reason="hatchling is not installed")
    project, installed = tmp_path_factory.mktemp("project"), tmp_path_factory.mktemp("site")
    write(project, dict(re.findall(r"^`([\w/.]+)`\n\n```\w+\n(.*?)```", MANUAL.read_text(), re.M | re.S)))
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd=project, check=True)
    with zipfile.ZipFile(next(project.glob("dist/*.whl"))) as wheel:
        wheel.extractall(installed)
    write(installed, BROKEN)
    return {"PYTHONPATH": str(installed)}


@pytest.fixture(scope="module")
def hall(site):
    with Daemons() as daemons:
        daemon = daemons.start("hall", env=site)
        daemon.call("out", tuple=["door", "<b>open</b>"])
        yield daemon


def test_the_example_is_a_command_that_prints_as_peerctl_does(site, hall, peerctl, no_daemon):
    assert no_daemon("--socket", hall.socket, "doors", env=site) == [{"host": "hall", "state": "<b>open</b>"}]
    ctl = peerctl(hall.socket)
    assert ctl.at_terminal("doors", env=site) == b"HOST  STATE\nhall  <b>open</b>\n"
    assert ctl.at_terminal("--json", "doors", env=site).startswith(b'{"host"')


def test_a_plugins_error_becomes_a_message_and_a_status(site, ctl, no_daemon):
    assert ctl.refused("doors", env=site, status=4).startswith("peerctl: no host has a door")
    assert "daemon" in no_daemon.refused("doors", env=site, status=3)


def test_the_list_has_the_example_and_says_which_plugins_are_broken(site, no_daemon):
    listed = {plugin.pop("name"): plugin for plugin in no_daemon("plugins", env=site)}
    assert listed["doors"] == {
        "package": "peerd_doors",
        "page": True,
        "summary": "Shows the doors of every host",
    }
    assert {name for name, it in listed.items() if "cannot be loaded" in it["summary"]} == {
        "absent",
        "raises",
    }
    assert "video" in listed and "status" not in listed


def test_a_plugin_that_exits_on_import_does_not_hide_the_others(no_daemon, tmp_path):
    files = {
        "exits-1.dist-info/METADATA": "Name: exits\nVersion: 1\n",
        "exits-1.dist-info/entry_points.txt": "[peerd.plugins]\nexits = exits:main\n",
        "exits.py": "raise SystemExit('needs a newer Python')",
    }
    write(tmp_path, files)
    listed = no_daemon("plugins", env={"PYTHONPATH": str(tmp_path)})
    assert {"exits", "video"} <= {plugin["name"] for plugin in listed}


def test_a_broken_plugin_harms_nothing_else(site, hall, peerctl):
    ctl = peerctl(hall.socket)
    for name in ("absent", "raises"):
        message = ctl.refused(name, env=site, status=4)
        assert f"the plugin {name} cannot be loaded" in message and "\x1b" not in message
    ctl.refused("crashes", env=site, status=70)
    assert ctl("status", env=site)[0]["name"] == "hall"
    assert hall.call("rd", pattern=["door", {"$any": True}], timeout=30)["tuple"][0] == "door"


def test_the_examples_page_is_in_the_dashboard(hall, browser):  # noqa: F811
    page = browser.open(hall)
    page.get_by_role("link", name="doors").click()
    expect(page.locator("main")).to_have_text("hall: <b>open</b>")
