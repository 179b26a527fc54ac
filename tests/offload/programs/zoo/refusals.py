"""What cannot be done across the boundary. Prints, as JSON, what came of each try."""

import copy
import dataclasses
import io
import json
import sys
import threading

import far
import near

import peerd

session = far._offload_session
account, squares = far.Account(), iter(far.Shelf())


def attempt(code):
    try:
        return f"allowed: {eval(code)!r}"
    except peerd.Denied as error:
        return f"denied: {error}"
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def in_thread(code):
    results = []
    thread = threading.Thread(target=lambda: results.append(attempt(code)))
    thread.start()
    thread.join()
    raise peerd.Denied(results[0])


def leaked():
    """An exception's parts cross even when they are not the program's, as references that allow nothing."""
    try:
        far.fail("socket")
    except RuntimeError as error:
        return error.args[1]


TOOLS = copy, dataclasses, io, near
print(json.dumps({code: attempt(code) for code in sys.argv[1:]}))
