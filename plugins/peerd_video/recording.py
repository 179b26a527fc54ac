"""Writes packets to a file or a pipe as they are, in a form that plays even if it is cut short."""

from __future__ import annotations

import contextlib
import io
import os
import stat
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av

import peerd
from peerd_video.packets import AUDIO, MICROSECONDS, SAMPLES_PER_SECOND, VIDEO, Packet
from peerd_video.viewer import Complaints

# How far the output may lag before frames are dropped. A player should stay live; a disk may pause.
PIPE_BEHIND_SECONDS = 2.0
FILE_BEHIND_SECONDS = 30.0

_FORMATS: dict[str, tuple[str, dict[str, str]]] = {
    ".mp4": ("mp4", {"movflags": "frag_keyframe+empty_moov+default_base_moof"}),
    ".mkv": ("matroska", {"cluster_time_limit": "1000"}),
    ".ts": ("mpegts", {}),
    ".h264": ("h264", {}),
}
# Each packet is written at once, and waits only briefly for the other stream.
_PROMPT = {"flush_packets": "1", "max_interleave_delta": "100000"}
# Matroska counts in milliseconds, and times must rise.
_LEAST_STEP = 1000
_USUAL_STEP = {VIDEO: MICROSECONDS // 30, AUDIO: MICROSECONDS // 50}


class _Output(io.FileIO):
    """Keeps the first error, which PyAV would print as a traceback or lose."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest and self.error is None:
                rest = rest[os.write(self.fileno(), rest) :]
        except OSError as error:
            self.error = error
        return len(data)


class Recording:
    """`path` is a file, or `-`. A file that exists is left alone until the first frame has come."""

    def __init__(self, path: str) -> None:
        self.frames = 0
        self._path = path
        self._is_new = path != "-" and not os.path.lexists(path)
        self._complaints = Complaints()
        self._container: Any = None
        self._streams: dict[str, Any] = {}
        self._times: dict[str, int] = {}
        self._origin = 0
        suffix = ".ts" if path == "-" else os.path.splitext(path)[1].lower()
        if suffix not in _FORMATS:
            raise peerd.BadRequest(f"cannot tell the format of {path}; end it in {', '.join(_FORMATS)}")
        if path == "-" and os.isatty(1):
            raise peerd.BadRequest("standard output is a terminal; pipe it to `ffplay -` or `mpv -`")
        self._format, self._options = _FORMATS[suffix]
        try:
            descriptor = os.dup(1) if path == "-" else os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        except OSError as error:
            raise peerd.BadRequest(f"cannot write to {path}: {error.strerror}") from None
        self._output = _Output(descriptor, "w")
        self._is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        self.behind_seconds = FILE_BEHIND_SECONDS if self._is_file else PIPE_BEHIND_SECONDS

    def write_all(self, packets: Iterator[Packet]) -> None:
        with self._output:
            try:
                for packet in packets:
                    self._write(packet)
                    if self._output.error is not None:
                        break
            finally:
                self._finish()
        if isinstance(error := self._output.error, BrokenPipeError):
            raise error
        if error is not None:
            raise peerd.PeerdError(f"cannot write to {self._path}: {error.strerror}")

    def _write(self, packet: Packet) -> None:
        try:
            if self._container is None and packet.kind == VIDEO and packet.key:
                self._start(packet)
            if packet.kind in self._streams and packet.time >= self._origin:
                self._container.mux(self._stamped(packet))
                self.frames += packet.kind == VIDEO
        except av.FFmpegError as error:
            self._complaints.note("corrupt", f"skipped a corrupt packet: {error.strerror}")

    def _start(self, key: Packet) -> None:
        with av.open(io.BytesIO(key.data), "r", format="h264") as sample:
            template = sample.streams.video[0]
            if not template.codec_context.width:
                self._complaints.note("corrupt", "skipped a corrupt packet: its key frame has no picture")
                return
            if self._is_file and self._path != "-":
                self._output.truncate(0)
            self._container = av.open(
                self._output, "w", format=self._format, container_options=self._options | _PROMPT
            )
            self._streams[VIDEO] = self._container.add_stream_from_template(template, opaque=True)
        self._streams[VIDEO].time_base = Fraction(1, 90000)
        if key.sound and self._format != "h264":
            self._streams[AUDIO] = self._container.add_stream("libopus", SAMPLES_PER_SECOND, layout="mono")
        self._origin = key.time

    def _stamped(self, packet: Packet) -> Any:
        last = self._times.get(packet.kind, -_LEAST_STEP)
        time = self._times[packet.kind] = max(packet.time - self._origin, last + _LEAST_STEP)
        stamped = av.Packet(packet.data)
        stamped.stream = self._streams[packet.kind]
        stamped.time_base = Fraction(1, MICROSECONDS)
        stamped.pts = stamped.dts = time
        stamped.duration = min(time - last, _USUAL_STEP[packet.kind]) if time else _USUAL_STEP[packet.kind]
        stamped.is_keyframe = packet.key
        return stamped

    def _finish(self) -> None:
        if self._container is not None:
            try:
                self._container.close()
            except av.FFmpegError as error:
                raise peerd.PeerdError(f"cannot finish {self._path}: {error.strerror}") from None
        elif self._is_new:
            with contextlib.suppress(OSError):
                os.unlink(self._path)
