import json
import signal

import pytest

pytest.importorskip("av", reason="PyAV is not installed")

from tests.support.browser import PHONE, expect
from tests.support.daemons import wait_for
from tests.video import media
from tests.video.members import as_packets, speaking

# The number that the canvas shows, read as media.number_of does.
SHOWN = """() => {
  const row = document.querySelector("canvas").getContext("2d").getImageData(0, 10, 160, 1).data;
  return [...Array(10).keys()].reduce((sum, bit) => sum + ((row[4 * (16 * bit + 8)] > 128) << bit), 0);
}"""
# Small pictures keep the test quick.
SMALL_CAMERA = """{
  const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
  navigator.mediaDevices.getUserMedia = (wish) => open({ ...wish, video: { width: 320, height: 180 } });
}"""


def enter(browser, daemon, room, script=SMALL_CAMERA, **options):
    page = browser.open(daemon, "/plugins/video/", **options)
    page.add_init_script(script)
    page.get_by_label("Room").fill(room.name)
    page.get_by_role("button", name="Join").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(room.name)
    return page


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def says(page, text):
    expect(page.locator("main").get_by_role("status")).to_have_text(text)


def hears(page):
    wait_for(lambda: page.evaluate("document.querySelector('meter').value") > 0.1, what="sound")


def sees_motion(page):
    expect(page.get_by_role("img", name="picture")).to_be_visible()
    look = "document.querySelector('canvas').toDataURL()"
    before = page.evaluate(look)
    wait_for(lambda: page.evaluate(look) != before, what="the picture to change")


def test_watch_shows_and_plays_a_commands_video_in_the_browser(hosts, room, browser, long_clip):
    room.name = "<b>hall</b> & 100% #1?"
    sender = room.send(hosts[0], long_clip)
    watcher = room.run(hosts[2], "watch", room.name, "--no-open", "--json")
    page = browser.new_page(**PHONE)
    page.goto(json.loads(watcher.process.stdout.readline())["url"])
    expect(page.get_by_role("heading", level=1)).to_have_text(room.name)
    says(page, "a is talking")
    expect(page.get_by_role("listitem")).to_have_text(["a sendertalking", "c you"])
    sees_motion(page)
    first = page.evaluate(SHOWN)
    wait_for(lambda: page.evaluate(SHOWN) > first + 5)
    hears(page)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    page.get_by_role("link", name="Leave").click()
    expect(page.get_by_role("listitem").filter(has_text=room.name)).to_contain_text("a is talking")
    page.get_by_role("link", name=room.name).click()
    says(page, "a is talking")
    sender.process.kill()
    says(page, "Nobody is talking")
    expect(page.get_by_role("img", name="picture")).to_be_hidden()


def test_browsers_take_turns_and_a_command_records_the_first(hosts, room, browser):
    a, b, c = hosts
    recorder = room.record(b, ".mp4")
    first = enter(browser, a, room)
    second = enter(browser, c, room, SMALL_CAMERA + "delete window.MediaStreamTrackProcessor")
    expect(first.get_by_role("listitem")).to_have_text(["a you", "b viewer", "c browser"])
    press(first, "Talk")
    says(first, "You are talking")
    press(second, "Talk")
    says(second, "a is talking; you are waiting")
    sees_motion(second)
    hears(second)

    press(first, "Listen")
    (result,) = recorder.ends()
    assert "gone" not in recorder.notes
    frames = media.frames_of(recorder.path)
    assert len(frames) == result["frames"] > 1
    assert {(frame.width, frame.height) for frame in frames} == {(320, 180)}
    assert media.luma(frames[0]) != media.luma(frames[-1])
    assert max(media.samples_of(recorder.path)) > 0.01

    says(second, "You are talking")
    says(first, "c is talking")
    sees_motion(first)
    hears(first)


def test_the_page_goes_on_after_a_missing_camera_a_restart_and_corrupt_packets(daemon, room, browser):
    no_camera = (
        "navigator.mediaDevices.getUserMedia = async () => { throw new DOMException('', 'NotFoundError') }"
    )
    page = enter(browser, daemon, room, no_camera)
    alert = page.locator("main").get_by_role("alert")
    press(page, "Talk")
    expect(alert).to_contain_text("No camera was found")
    expect(page.get_by_role("button", name="Listen")).to_have_attribute("aria-pressed", "true")

    daemon.kill()
    says(page, "Not in the room")
    daemon.start()

    packets = as_packets(media.h264(30))
    with speaking(room, daemon) as say:
        say([None, *packets[:3]])
        expect(alert).to_contain_text("corrupt packet: its fields")
        say([packets[3]._replace(data=b"\0\0\1\x41" + b"\xff" * 50), packets[4]._replace(data=b"junk")])
        expect(alert).not_to_contain_text("its fields")
        expect(alert).to_contain_text("Skipped a corrupt packet")
        say(packets[5:])
        wait_for(lambda: page.evaluate(SHOWN) == 29)


def test_a_page_leaves_a_frozen_viewer_behind_and_goes_on_talking(hosts, room, browser):
    frozen, recorder = room.record(hosts[1]), room.record(hosts[2], ".h264")
    page = enter(browser, hosts[0], room)
    expect(page.get_by_role("listitem")).to_have_count(3)
    press(page, "Talk")
    frozen.says("watching").process.send_signal(signal.SIGSTOP)
    expect(page.get_by_role("listitem")).to_have_text(["a youtalking", "c viewer"])
    size = recorder.path.stat().st_size
    wait_for(lambda: recorder.path.stat().st_size > size + 10_000)
    says(page, "You are talking")
