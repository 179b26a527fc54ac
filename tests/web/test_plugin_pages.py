import json

import pytest

from tests.support.browser import PeerctlWeb, expect
from tests.support.daemons import Daemons
from tests.web.callers import Caller

FILES = {
    "demo-1.dist-info/METADATA": "Name: demo\nVersion: 1\n",
    "demo-1.dist-info/entry_points.txt": (
        "[peerd.plugins]\ndemo = demo.cli:main\nbare = json.tool:main\nbroken = absent.cli:main\n"
    ),
    "demo/__init__.py": "raise SystemExit('the daemon imported a plugin')",
    "demo/private.txt": "private",
    "demo/page/.hidden": "private",
    "demo/page/index.html": """<!doctype html><title>Demo</title>
        <link rel="stylesheet" href="/dashboard.css">
        <script type="module" src="page.js"></script><main></main>""",
    "demo/page/tap.js": 'registerProcessor("tap", class extends AudioWorkletProcessor { process() {} });',
    "demo/page/page.js": """
        import { any, h, onConnect } from "/kit.js";
        onConnect(async (client) => {
          await new AudioContext().audioWorklet.addModule("tap.js");
          const media = await navigator.mediaDevices.getUserMedia({ video: true, audio: true });
          const recorder = new MediaRecorder(media);
          recorder.start();
          const source = new MediaStreamTrackProcessor({ track: media.getVideoTracks()[0] });
          const frame = (await source.readable.getReader().read()).value;
          const chunk = await new Promise((output, error) => {
            const encoder = new VideoEncoder({ output, error });
            encoder.configure({ codec: "vp8", width: frame.displayWidth, height: frame.displayHeight });
            encoder.encode(frame);
            encoder.flush();
          });
          const bytes = new Uint8Array(chunk.byteLength);
          chunk.copyTo(bytes);
          await client.out(["frame", bytes]);
          const data = (await client.take(["frame", any("bytes")])).tuple[1];
          const decoded = await new Promise((output, error) => {
            const decoder = new VideoDecoder({ output, error });
            decoder.configure({ codec: "vp8" });
            decoder.decode(new EncodedVideoChunk({ type: "key", timestamp: 0, data }));
            decoder.flush();
          });
          const recording = await new Promise((resolve) => {
            recorder.ondataavailable = resolve;
            recorder.stop();
          });
          const video = h("video", { src: URL.createObjectURL(recording.data) });
          await new Promise((resolve) => (video.onloadedmetadata = video.onerror = resolve));
          const same = decoded.displayWidth === frame.displayWidth;
          document.querySelector("main").append(h("p", null, `same: ${same}`));
        });
    """,
}


@pytest.fixture(scope="module")
def with_plugin(tmp_path_factory):
    root = tmp_path_factory.mktemp("site")
    for name, text in FILES.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    (root / "demo/page/link.txt").symlink_to("../private.txt")
    with Daemons() as daemons:
        yield daemons.start("a", env={"PYTHONPATH": str(root)})


def test_only_a_plugins_page_directory_is_served(with_plugin):
    def get(path):
        return Caller(with_plugin.socket).request("GET", path)

    assert set(json.loads(get("/plugins.json").body)) & {"demo", "bare", "broken"} == {"demo"}
    assert get("/plugins/demo?room=1").headers["Location"] == "/plugins/demo/?room=1"
    script = get("/plugins/demo/page.js")
    assert (script.status, script.headers["Content-Type"]) == (200, "text/javascript; charset=utf-8")
    for page in ("/", "/plugins/demo/"):
        policy = get(page).headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy
    outside = [
        "../private.txt",
        "%2e%2e/private.txt",
        "..%2fprivate.txt",
        "link.txt",
        ".hidden",
        "%00",
        "x" * 999,
    ]
    for path in [
        *(f"/plugins/demo/{it}" for it in outside),
        "/plugins/bare/",
        "/../pages.py",
        "/client",
        "/lib",
    ]:
        assert get(path).status == 404, path


def test_a_plugins_page_is_linked_and_may_use_the_kit_camera_and_codecs(with_plugin, browser, opener):
    # As a user gets there: by the address that `peerctl web` hands to the browser.
    with PeerctlWeb(with_plugin, env=opener.env):
        page = browser.new_page()
        page.goto(opener.url())
        page.get_by_role("link", name="demo").click()
        expect(page.locator("main")).to_have_text("same: true")
        expect(page.locator("nav [aria-current]")).to_have_text("demo")
        expect(page).to_have_title("a · Demo")
