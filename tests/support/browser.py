"""Real Chromium on the dashboard or a plugin's page.

    from tests.support.browser import browser, chromium  # noqa: F401 (fixtures)

    def test_it(browser, daemon):
        page = browser.open(daemon, "/plugins/video/")      # a Playwright page
        expect(page.get_by_text("Talk")).to_be_visible()

A test fails if a page throws, or breaks its content security policy. The camera and microphone are
Chromium's fakes, and are granted.
"""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support.daemons import PATIENCE_SECONDS

PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}
DESKTOP = {"viewport": {"width": 1120, "height": 800}}

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
    "--use-fake-device-for-media-stream",
    "--use-fake-ui-for-media-stream",
    "--autoplay-policy=no-user-gesture-required",
]


def expect(target):
    """Playwright's `expect`, for modules that must be importable without it."""
    from playwright.sync_api import expect

    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    return expect(target)


class PeerctlWeb:
    """A running `peerctl web`."""

    def __init__(self, daemon, *arguments, env=None, prefix=()):
        command = [sys.executable, "-m", "peerd.cli", "web", "--socket", daemon.socket, "--json", *arguments]
        self.process = subprocess.Popen(
            [*prefix, *command], stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=os.environ | (env or {})
        )
        line = self.process.stdout.readline()
        assert line, self.process.communicate()[1].decode()
        printed = json.loads(line)
        self.url, self.token = printed["url"], printed["token"]
        self.origin = "/".join(self.url.split("/")[:3])
        self.port = int(self.origin.rpartition(":")[2])

    def close(self):
        with self.process:
            self.process.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Browser:
    def __init__(self, chromium):
        self.problems = []
        self._chromium = chromium
        self._contexts = []
        self._webs = {}

    def web(self, daemon):
        """The `peerctl web` of a daemon, started on first use."""
        if daemon not in self._webs:
            self._webs[daemon] = PeerctlWeb(daemon, "--no-open")
        return self._webs[daemon]

    def new_page(self, **options):
        """A page in a profile of its own. `options` are those of Playwright's `new_context`."""
        self._contexts.append(self._chromium.new_context(**DESKTOP | options))
        page = self._contexts[-1].new_page()
        page.on("pageerror", lambda error: self.problems.append(str(error)))
        page.on("console", self._note)
        return page

    def _note(self, message):
        if "Content Security Policy" in message.text or "Trusted" in message.text:
            self.problems.append(message.text)

    def open(self, daemon, path="/", **options):
        """A page that is connected to the daemon."""
        web, page = self.web(daemon), self.new_page(**options)
        page.goto(f"{web.origin}{path}#token={web.token}")
        expect(page.locator("body")).to_have_attribute("data-link", "live")
        return page

    def close(self):
        for thing in [*self._contexts, *self._webs.values()]:
            thing.close()


# Not for the whole run: while Playwright is up, its thread can run no other event loop.
@pytest.fixture(scope="module")
def chromium():
    path = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not installed, and the variable CHROMIUM does not name it")
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with api.sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        yield launched
        launched.close()


@pytest.fixture
def browser(chromium):
    opened = Browser(chromium)
    yield opened
    opened.close()
    assert opened.problems == []
