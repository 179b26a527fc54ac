"""What a user installs works outside the checkout."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

from tests.support.daemons import wait_for

ROOT = Path(__file__).parents[1]
WHEELHOUSE = os.environ.get("PEERD_WHEELHOUSE")

pytestmark = [
    pytest.mark.skipif(not WHEELHOUSE, reason="needs the dependencies' wheels: `make test` fetches them"),
    pytest.mark.skipif(not (shutil.which("git") and shutil.which("curl")), reason="needs git and curl"),
]


def _run(*command, **options):
    env = {"PATH": os.environ["PATH"], "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": WHEELHOUSE} | options.pop(
        "env", {}
    )
    done = subprocess.run(list(map(str, command)), env=env, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def _git_url(folder):
    """A repository of the files that are tracked or about to be."""
    names = _run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines()
    for name in filter(lambda name: (ROOT / name).exists(), names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    _run("git", "init", "-q", cwd=folder)
    _run("git", "add", ".", cwd=folder)
    _run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "commit",
        "-qm",
        "test",
        cwd=folder,
    )
    return f"git+{folder.as_uri()}"


def _wheel(folder):
    """Built from the source distribution, so that one is whole too."""
    _run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("source", [_wheel, _git_url])
def test_an_install_gives_working_commands(source, tmp_path, daemons):
    venv.create(tmp_path / "env")
    commands = tmp_path / "env" / "bin"
    _run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        commands / "python",
        "install",
        "--no-compile",
        source(tmp_path / "source"),
    )
    env = {"HOME": str(tmp_path), "PEERD_SOCKET": str(daemons.directory / "sock")}
    options = {"env": env, "cwd": tmp_path}
    with subprocess.Popen(
        [commands / "peerd", "--listen", "127.0.0.1:0", "--no-discovery"], **options
    ) as daemon:
        try:
            wait_for(Path(env["PEERD_SOCKET"]).exists)
            _run(commands / "peerctl", "out", "temp", "21.5", **options)
            script = "import peerd; print(peerd.connect().take('temp', float), peerd.__file__)"
            assert _run(commands / "python", "-c", script, **options).startswith(f"('temp', 21.5) {tmp_path}")
            assert _run(commands / "peerctl", "plugins", **options).count('"name"') == 3
            assert "Type=notify" in _run(
                commands / "peerctl", "service", "install", "--user", "--print", **options
            )
            for page in ("", "kit.js", "plugins/video/", "plugins/routes/"):
                _run("curl", "-fsS", "--unix-socket", env["PEERD_SOCKET"], f"http://localhost/{page}")
        finally:
            daemon.terminate()
    assert daemon.returncode == 0
