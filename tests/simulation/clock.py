"""Virtual time: one timeline for a whole run, and a clock for each life of each host."""

from functools import partial

from peerd.timers import Timers

# What one turn of a host's loop costs, so that work done in slices lets time pass.
TURN_SECONDS = 1e-6
# The right date when a timeline begins.
FIRST_DATE = 1_800_000_000.0


class Timeline:
    def __init__(self):
        self.now = 0.0
        self.working = None  # the `BusyClock` whose handler is running
        self._timers = Timers()

    def after(self, seconds, action):
        return self._timers.add(self.now + seconds, action)

    def run(self, seconds, until=None):
        """Runs for `seconds`, or until `until()` is true. Returns whether it became true."""
        end, timers = self.now + seconds, self._timers
        while until is None or not until():
            deadline = timers.next_deadline()
            if deadline is None or deadline > end:
                self.now = end
                return False
            self.now = deadline if deadline > self.now else self.now
            timers.pop_due(deadline)()
        return True


class VirtualClock:
    """The `Clock` port. After `stop`, as after a crash, nothing it was given runs."""

    slowness = 0  # its handlers take no time; cpu.py has a clock whose handlers do
    date_error = 0.0  # seconds by which its date is ahead

    def __init__(self, timeline, offset=0.0):
        self._timeline = timeline
        self._offset = offset
        self._held = None
        self.stopped = False

    def now(self):
        return self._timeline.now + self._offset

    def date(self):
        return FIRST_DATE + self._timeline.now + self.date_error

    def call_later(self, seconds, action):
        return _Timer(self, self._timeline, max(seconds, 0.0) + TURN_SECONDS, action)

    def call_soon(self, action):
        self._timeline.after(TURN_SECONDS, partial(self.run, action))

    def read(self, size):
        """The host has that many bytes of input to handle."""

    def abort(self):
        """No run may get here, so the exception goes on and fails the test."""
        raise

    def run(self, action):
        """Runs `action` as this host would: now, on waking, or never."""
        if self._held is not None:
            self._held.append(action)
        elif not self.stopped:
            action()

    def stop(self):
        self.stopped = True
        self._held = None

    def freeze(self):
        """As SIGSTOP or suspend: time passes, and nothing runs until `thaw`."""
        if self._held is None and not self.stopped:
            self._held = []

    def thaw(self):
        held, self._held = self._held or [], None
        for action in held:
            self.run(action)


class _Timer:
    """Can be cancelled even after it came due on a frozen host."""

    __slots__ = ("_action", "_inner")

    def __init__(self, clock, timeline, seconds, action):
        self._action = action
        self._inner = timeline.after(seconds, partial(clock.run, self._fire))

    def _fire(self):
        action, self._action = self._action, None
        if action is not None:
            action()

    def cancel(self):
        self._action = None
        self._inner.cancel()
