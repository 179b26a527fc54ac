"""Release 0.1.0, built from this repository's history and installed with no network."""

import os
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from typing import NamedTuple

COMMIT = "c87573a"
ROOT = Path(__file__).parents[2]


def run(*command, statuses=(0,), env=None, **options):
    """What the command printed. It sees none of the caller's settings of Python, pip or peerd."""
    done = subprocess.run(
        list(map(str, command)),
        env={"PATH": os.environ["PATH"], "LANG": "C.UTF-8", **(env or {})},
        capture_output=True,
        text=True,
        timeout=150,
        **options,
    )
    assert done.returncode in statuses, f"{command} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout


class Version(NamedTuple):
    """One version of peerd: its source tree, and the folder of its `python`, `peerd` and `peerctl`."""

    source: Path
    commands: Path

    def python(self, *arguments, **options):
        # Without -I, a `peerd` in the working directory would hide the installed one.
        return run(self.commands / "python", "-I", *arguments, **options)

    def node(self, script, socket):
        """Runs a script that has this version's JavaScript client as `peerd`."""
        return run(
            *("node", "--input-type=module", "-e", f'import * as peerd from "peerd";\n{script}'),
            cwd=self.source / "clients/js",
            env={"PEERD_SOCKET": str(socket)},
        )

    def peerctl(self, daemon, *arguments, **options):
        return run(self.commands / "peerctl", "--socket", daemon.socket, *arguments, **options)

    def start(self, daemons, name, *arguments, **options):
        """A running daemon of this version. It takes what `Daemons.make` does."""
        return self.restart(daemons.make(name, *arguments, **options))

    def restart(self, daemon):
        """Starts a stopped daemon as this version, whichever it was before."""
        # This puts our `peerd` in the place of the three words `python -m peerd.daemon`.
        daemon.prefix = ["sh", "-c", 'shift 3; exec "$0" "$@"', self.commands / "peerd"]
        daemon.env |= {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": ""}
        daemon.start()
        # Both may give the same version number, but the release agrees on no peer protocols.
        assert ("peer_protocols" in daemon.call("inspect")) == (self == CURRENT), "the wrong version runs"
        return daemon


CURRENT = Version(ROOT, Path(sysconfig.get_path("scripts")))


def in_history():
    try:
        run("git", "cat-file", "-e", f"{COMMIT}^{{commit}}", cwd=ROOT, env=os.environ)
    except (AssertionError, FileNotFoundError):
        return False
    return True


def install(folder):
    """The release in `folder`. It is built unless an earlier call has finished there."""
    release = Version(folder / "source", folder / "env/bin")
    if (folder / "ready").exists():
        return release
    release.source.mkdir(parents=True, exist_ok=True)
    run("git", "archive", "--output", folder / "source.tar", COMMIT, cwd=ROOT, env=os.environ)
    run("tar", "-xf", folder / "source.tar", cwd=release.source)
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=release.source)
    venv.create(folder / "env", symlinks=True, clear=True)
    pip = (sys.executable, "-m", "pip", "--python", release.commands / "python", "install")
    run(*pip, "--no-index", "--no-deps", "--no-compile", *folder.glob("*.whl"))

    # It borrows our dependencies. They come after its own packages, and our editable install is not followed.
    [packages] = folder.glob("env/lib/python*/site-packages")
    (packages / "dependencies.pth").write_text("\n".join(site.getsitepackages()))
    names = ["peerd", "peerd_offload", "peerd_routes", "peerd_video"]
    loaded = release.python("-c", f"for name in {names}: print(__import__(name).__file__)")
    assert loaded.splitlines() == [str(packages / name / "__init__.py") for name in names]
    (folder / "ready").touch()
    return release
