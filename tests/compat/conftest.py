import fcntl
import os

import pytest

from tests.compat.release import COMMIT, in_history, install


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    if not in_history():
        reason = f"the git history lacks the release, {COMMIT}: run `git fetch --unshallow` in a clone"
        (pytest.fail if "CI" in os.environ else pytest.skip)(reason)
    # Parallel workers each have a folder inside that of the run, and share one install.
    folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        folder = folder.parent
    with open(folder / "release.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        return install(folder / "release")
