"""Gives the async client the blocking client's manners, so that one test runs against both."""

import asyncio
import contextlib
import inspect
import threading

import peerd

_WRAPPED = (
    peerd.AsyncClient,
    peerd.AsyncAgent,
    peerd.AsyncLease,
    peerd.AsyncStream,
    peerd.AsyncPipeline,
    peerd.AsyncRoom,
)


class Driven:
    """Runs every method of `target` on a loop in another thread, and waits for it."""

    def __init__(self, loop, target):
        self._loop = loop
        self._target = target

    def _run(self, function, *args, **kwargs):
        async def run():
            result = function(*args, **kwargs)
            return await result if inspect.isawaitable(result) else result

        result = asyncio.run_coroutine_threadsafe(run(), self._loop).result()
        return Driven(self._loop, result) if isinstance(result, _WRAPPED) else result

    def __getattr__(self, name):
        value = getattr(self._target, name)
        if isinstance(value, _WRAPPED):
            return Driven(self._loop, value)
        return (lambda *args, **kwargs: self._run(value, *args, **kwargs)) if callable(value) else value

    def __enter__(self):
        return self._run(self._target.__aenter__)

    def __exit__(self, *exception):
        return self._run(self._target.__aexit__, *exception)

    def __next__(self):
        try:
            return self._run(anext, self._target)
        except StopAsyncIteration:
            raise StopIteration from None

    def __iter__(self):
        if isinstance(self._target, tuple):
            yield from self._target
            return
        loop = [aiter(self._target)]

        async def batch():
            items = [await anext(loop[0])]
            # Crossing threads for each item would make long streams slow.
            while len(items) < 100 and hasattr(self._target, "_call") and self._target._call.backlog:
                try:
                    items.append(await anext(loop[0]))
                except StopAsyncIteration:
                    break
            return items

        try:
            with contextlib.suppress(StopAsyncIteration):
                while True:
                    yield from self._run(batch)
        finally:
            self._run(loop.clear)


@contextlib.contextmanager
def async_connect():
    """Yields a stand-in for `peerd.connect` that makes async clients."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield Driven(loop, peerd).connect_async
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
