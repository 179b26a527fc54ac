"""Moves the date, and no other clock, of chosen processes.

libfaketime would do, but makes Python's `time.sleep` fail when it leaves the monotonic clock alone.
"""

import shutil
import subprocess
import sys
import time

import pytest

_SHIM = r"""
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = syscall(SYS_clock_gettime, clock, now), saved = errno;
    char days[32] = {0};
    int is_date = clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE;
    if (!result && is_date && readlink(SHIFT, days, 31) > 0)
        now->tv_sec += atol(days) * 86400;
    errno = saved;
    return result;
}

int gettimeofday(struct timeval *result, void *zone) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    *result = (struct timeval){now.tv_sec, now.tv_nsec / 1000};
    return 0;
}

time_t time(time_t *result) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return result ? *result = now.tv_sec : now.tv_sec;
}
"""


class FakeDate:
    """Give a process `env`, and `move` its date at any time."""

    def __init__(self, directory):
        if sys.platform != "linux" or shutil.which("cc") is None:
            pytest.skip("needs Linux and a C compiler")
        self._shift, library = directory / "days", directory / "date.so"
        command = ["cc", "-shared", "-fPIC", f'-DSHIFT="{self._shift}"', "-o", library, "-xc", "-"]
        subprocess.run(command, input=_SHIM.encode(), check=True)
        self.env = {"LD_PRELOAD": str(library)}

    def move(self, days):
        """To this many days from the true date."""
        new = self._shift.with_suffix(".new")
        new.symlink_to(str(days))
        new.rename(self._shift)
        seen = subprocess.check_output(
            [sys.executable, "-c", "import time; print(time.time())"], env=self.env
        )
        assert round((float(seen) - time.time()) / 86400) == days
