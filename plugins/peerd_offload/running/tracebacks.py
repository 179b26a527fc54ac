"""Tracebacks as plain data, and back again as real ones that show which host ran each line."""

from __future__ import annotations

import linecache
from collections.abc import Iterator
from types import FrameType, FunctionType, TracebackType
from typing import Any

from peerd_offload.bounds import TRACEBACK_FRAMES, TRACEBACK_LINES


def _entries(traceback: TracebackType | None) -> list[TracebackType]:
    """Without the frames that only carried the call."""
    entries = []
    while traceback is not None:
        package = str(traceback.tb_frame.f_globals.get("__name__")).partition(".")[0]
        if package not in ("peerd_offload", "importlib"):
            entries.append(traceback)
        traceback = traceback.tb_next
    return entries


def without_plumbing(traceback: TracebackType | None) -> TracebackType | None:
    result = None
    for entry in reversed(_entries(traceback)):
        result = TracebackType(result, entry.tb_frame, entry.tb_lasti, entry.tb_lineno)
    return result


def flatten(traceback: TracebackType) -> list[list[Any]]:
    return [
        [code.co_filename, line, code.co_name, linecache.getline(code.co_filename, line).strip()]
        for entry in _entries(traceback)[-TRACEBACK_FRAMES:]
        for code, line in [(entry.tb_frame.f_code, entry.tb_lineno or 0)]
    ]


def rebuild(frames: list[list[Any]], host: str) -> TracebackType | None:
    result = None
    for file, line, function, text in reversed(frames[-TRACEBACK_FRAMES:]):
        # In angle brackets a name is never opened, so the other side cannot have a file here read.
        label = file if file.startswith("<") and file.endswith(">") else f"<{file} on {host}>"
        if text and 0 < line <= TRACEBACK_LINES:
            lines = linecache.getlines(label)
            lines = lines + ["\n"] * (line - len(lines))
            lines[line - 1] = f"{text}\n"
            linecache.cache[label] = (0, None, lines, label)
        result = TracebackType(result, _frame(label, function), -1, line)
    return result


def _never_started() -> Iterator[None]:
    yield


def _frame(file: str, function: str) -> FrameType:
    code = _never_started.__code__.replace(co_filename=file, co_name=function)
    frame: FrameType = FunctionType(code, {})().gi_frame
    return frame
