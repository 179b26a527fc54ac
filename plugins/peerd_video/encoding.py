"""Pictures to H.264 and sound to Opus, with no delay in either encoder."""

from __future__ import annotations

from fractions import Fraction
from typing import Any, NamedTuple

import av
from av.video.frame import PictureType

from peerd_video.packets import AUDIO, MICROSECONDS, SAMPLES_PER_SECOND, VIDEO
from peerd_video.speaker import Feed

# The longest that a viewer who has dropped frames waits for a picture.
KEY_FRAME_SECONDS = 1.0
AUDIO_BITS_PER_SECOND = 48000
# Sound that is this far from where its samples put it follows a gap, and is timed anew.
AUDIO_DRIFT_SECONDS = 0.1

DEFAULT_FPS = 30


class Settings(NamedTuple):
    size: tuple[int, int] = (1280, 720)
    fps: float | None = None
    bitrate: int = 2_500_000
    audio: bool = True
    duration: float | None = None


class VideoEncoder:
    def __init__(self, feed: Feed, settings: Settings, fps: float, sound: bool) -> None:
        self._feed = feed
        self._settings = settings
        self._fps = fps
        self._sound = sound
        self._codec: Any = None
        self._time = self._key_time = self._joins = -1

    def _open(self, frame: av.VideoFrame) -> Any:
        width, height = self._settings.size
        scale = min(width / frame.width, height / frame.height, 1)
        codec = av.CodecContext.create("libx264", "w")
        codec.width, codec.height = (max(round(side * scale) & ~1, 2) for side in (frame.width, frame.height))
        codec.pix_fmt = "yuv420p"
        codec.time_base = Fraction(1, MICROSECONDS)
        codec.framerate = Fraction(self._fps).limit_denominator(1001)
        most = str(self._settings.bitrate)
        codec.options = {
            "preset": "ultrafast",
            "tune": "zerolatency",
            "forced-idr": "1",
            "crf": "21",
            "maxrate": most,
            "bufsize": most,
        }
        return codec

    def encode(self, frame: av.VideoFrame, seconds: float) -> None:
        codec = self._codec = self._codec or self._open(frame)
        self._time = max(round(seconds * MICROSECONDS), self._time + 1)
        joins = self._feed.joins
        key = joins != self._joins or self._time - self._key_time >= KEY_FRAME_SECONDS * MICROSECONDS
        if key:
            self._joins, self._key_time = joins, self._time
        frame = frame.reformat(codec.width, codec.height, codec.pix_fmt)
        frame.pts, frame.time_base = self._time, codec.time_base
        frame.pict_type = PictureType.I if key else PictureType.NONE
        for packet in codec.encode(frame):
            self._feed.put(VIDEO, packet.pts, bytes(packet), packet.is_keyframe, self._sound)


class AudioEncoder:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._codec: Any = av.CodecContext.create("libopus", "w")
        self._codec.sample_rate, self._codec.layout, self._codec.format = SAMPLES_PER_SECOND, "mono", "s16"
        self._codec.bit_rate = AUDIO_BITS_PER_SECOND
        self._codec.open()
        self._form: object = None
        self._seconds = -1.0  # where the next packet starts

    def encode(self, frame: av.AudioFrame, seconds: float) -> None:
        # A resampler takes one form of input only, and a stream may change its own.
        if (form := (frame.format.name, frame.layout.name, frame.sample_rate)) != self._form:
            self._form = form
            self._resampler = av.AudioResampler("s16", "mono", SAMPLES_PER_SECOND, self._codec.frame_size)
        if abs(seconds - self._seconds) > AUDIO_DRIFT_SECONDS:
            self._seconds = seconds
        frame.pts = None
        for block in self._resampler.resample(frame):
            block.pts = None
            for packet in self._codec.encode(block):
                self._feed.put(AUDIO, round(self._seconds * MICROSECONDS), bytes(packet), True, True)
                self._seconds += self._codec.frame_size / SAMPLES_PER_SECOND
