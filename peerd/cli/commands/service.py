"""`service install`: writes a unit from systemd/ that runs this installation. It starts nothing."""

from __future__ import annotations

import hashlib
import itertools
import os
import plistlib
import stat
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

from peerd.cli import output
from peerd.cli.parser import Parser
from peerd.errors import BadRequest, Denied
from peerd.statefile import replace_file

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

_ROOT = Path("/")
_HERE = Path(__file__).parents[1]
# The wheel has the units inside this package. A checkout has them only in systemd/.
_UNITS = _HERE / "systemd" if (_HERE / "systemd").is_dir() else _HERE.parents[1] / "systemd"
# What ProtectHome and PrivateTmp take from the system service's sight.
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
# -P keeps the working directory, which is the user's home, off the module path.
_DAEMON = ("-P", "-m", "peerd.daemon")


def service(parser: Parser) -> Run:
    parser.explain(
        "install",
        "It writes a systemd unit and says how to start it. The system's service has a user of its own,\n"
        "and serves the members of the Unix group peerd.",
        "peerctl service install --user          # runs as you, with your daemon's tuples and key",
        "sudo /opt/peerd/bin/peerctl service install",
        "peerctl service install --print --launchd > ~/Library/LaunchAgents/peerd.plist",
    )
    parser.add_argument("action", choices=("install",), metavar="install", help="write the unit")
    parser.add_argument("--user", action="store_true", help="a service of your own, not the system's")
    parser.add_argument("--print", action="store_true", help="show the unit, and change nothing")
    parser.add_argument("--launchd", action="store_true", help="with --print: a launch agent for macOS")
    parser.add_argument("--force", action="store_true", help="replace a unit that was edited, keeping a copy")
    return _run


def _run(args: Namespace) -> None:
    if args.launchd or sys.platform == "darwin":
        _print_launch_agent(args)
    elif args.print:
        output.write(_unit(args.user))
        if not args.user and (obstacle := _obstacle()):
            output.note(f"this unit would not start: {obstacle}")
        output.hint("for macOS, add --launchd")
    elif args.user:
        _install_for_user(args.force)
    else:
        _install_for_system(args.force)


def _print_launch_agent(args: Namespace) -> None:
    file = "~/Library/LaunchAgents/peerd.plist"
    if not args.print:
        raise BadRequest(
            f"a launchd file is only printed; run `peerctl service install --print --launchd > {file}`"
        )
    agent = {
        "Label": "peerd",
        "ProgramArguments": [_python(forbidden=""), *_DAEMON],
        "RunAtLoad": True,
        "KeepAlive": {"SuccessfulExit": False},
        "StandardErrorPath": str(Path.home() / "Library/Logs/peerd.log"),
    }
    output.write(plistlib.dumps(agent).decode())
    output.hint(f"once that is in {file}, start it with `launchctl bootstrap gui/$(id -u) {file}`")


def _python(forbidden: str) -> str:
    """Not resolved: the link in a virtual environment is what selects that environment."""
    for char in sys.executable:
        if char in forbidden or not char.isprintable():
            raise BadRequest(
                f"a service cannot run {sys.executable}, because its path holds {char!r}; "
                "install peerd in a directory with a plainer name"
            )
    return sys.executable


def _unit(user: bool) -> str:
    # systemd refuses quotes and backslashes in a program's path, and has no escape for $ there.
    python = _python(forbidden="\"'\\$").replace("%", "%%")
    text = (_UNITS / ("peerd-user.service" if user else "peerd.service")).read_text()
    return _sealed(text.replace("\nExecStart=peerd", f'\nExecStart="{python}" {" ".join(_DAEMON)}'))


def _sealed(body: str) -> str:
    """The checksum tells an edited unit from one that another version or installation wrote."""
    checksum = hashlib.sha256(body.encode()).hexdigest()[:16]
    return f"# Written by `peerctl service install`, checksum {checksum}.\n{body}"


def _installation() -> list[Path]:
    """What the daemon needs in order to start."""
    places = [Path(sys.executable), _HERE, Path(os.__file__)]
    return places + [place.resolve() for place in places]


def _obstacle() -> str | None:
    """Why the system service could not run this installation, and what to do."""
    for place in _installation():
        if hidden := next(filter(place.is_relative_to, _HIDDEN), None):
            return (
                f"the system service may not look into {hidden}, and would need {place}; use --user, or "
                "install peerd for everyone: `sudo /usr/bin/python3 -m venv /opt/peerd`, "
                "`sudo /opt/peerd/bin/pip install CLONE_OR_WHEEL`, "
                "`sudo /opt/peerd/bin/peerctl service install`"
            )
    for place in _installation():
        for each in (*reversed(place.parents), place):
            if not each.stat().st_mode & (stat.S_IXOTH if each.is_dir() else stat.S_IROTH):
                return (
                    f"the system service has a user of its own, who may not read {each}; "
                    "allow that with `chmod -R o+rX`, install peerd elsewhere, or use --user"
                )
    return None


def _install_for_user(force: bool) -> None:
    if os.geteuid() == 0 and os.environ.get("SUDO_USER", "root") != "root":
        raise BadRequest("with sudo, --user would install a service for root; run it without sudo")
    config = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
    if _write(config / "systemd/user/peerd.service", _unit(user=True), force):
        _say_restart("systemctl --user")
        return
    _say_next(
        "stop any peerd that you started by hand, then",
        ("systemctl --user enable --now peerd", "starts it now, and whenever you log in"),
        ("sudo loginctl enable-linger $USER", "starts it at boot, and keeps it when you log out"),
    )


def _install_for_system(force: bool) -> None:
    if obstacle := _obstacle():
        raise Denied(obstacle)
    updated = _write(_ROOT / "etc/systemd/system/peerd.service", _unit(user=False), force)
    _add_account()
    if updated:
        _say_restart("sudo systemctl")
        return
    _say_next(
        "stop any peerd that you started by hand, then",
        ("sudo systemctl enable --now peerd", "starts it now, and at each boot"),
        ("sudo usermod -aG peerd $USER", "lets you use it, once you have logged in again"),
        ("peerctl join TOKEN", "the service is a new host, with a key of its own"),
    )


def _add_account() -> None:
    # Given any root, it would not ask a directory service which ids are free.
    command = ["systemd-sysusers", "-", *([f"--root={_ROOT}"] if _ROOT.name else [])]
    try:
        subprocess.run(
            command, input=(_UNITS / "peerd.sysusers").read_bytes(), capture_output=True, check=True
        )
    except OSError as error:
        cause = str(error.strerror)
    except subprocess.CalledProcessError as error:
        cause = error.stderr.decode(errors="replace").strip()
    else:
        output.note("the user and the group peerd are set up")
        return
    output.note(
        f"systemd-sysusers could not add the user peerd ({cause}); unless it exists, run "
        "`sudo useradd --system --user-group --home-dir /var/lib/peerd --shell /usr/sbin/nologin peerd`"
    )


def _write(path: Path, unit: str, force: bool) -> bool:
    """True if it took the place of a different unit, which may be running."""
    try:
        old = path.read_bytes().decode(errors="replace") if path.exists() else None
        if old == unit:
            output.note(f"{path} is up to date")
            return False
        # A link is someone's choice too: a masked unit, or one that is kept elsewhere.
        if path.is_symlink() or (old is not None and old != _sealed(old.partition("\n")[2])):
            _set_aside(path, force)
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, unit.encode())
        path.chmod(0o644)
    except OSError as error:
        # sudo has a search path of its own.
        advice = 'run it with `sudo "$(command -v peerctl)"`, or use --user'
        wants_root = isinstance(error, PermissionError) and path.parent.name == "system"
        raise Denied(
            f"cannot write {path}: {error.strerror}; {advice if wants_root else '--print shows the unit'}"
        ) from None
    output.note(f"wrote {path}")
    return old is not None


def _set_aside(path: Path, force: bool) -> None:
    if not force:
        raise Denied(
            f"{path} was edited, or not written by peerctl, so it is left as it is; compare it with --print, "
            "move your changes to `systemctl edit peerd`, and replace it with --force"
        )
    names = (path.with_name(f"{path.name}.old-{number}") for number in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    os.link(path, copy, follow_symlinks=False)
    output.note(f"kept the old unit as {copy}")


def _say_restart(systemctl: str) -> None:
    _say_next(
        "if the service is running",
        (f"{systemctl} daemon-reload", "reads the new unit"),
        (f"{systemctl} restart peerd", "tuples on disk are kept"),
    )


def _say_next(first: str, *steps: tuple[str, str]) -> None:
    if not (_ROOT / "run/systemd/system").is_dir():
        output.note("systemd is not running here; under another service manager, have that run `peerd`")
    output.note(f"next, {first}:")
    output.write_error("".join(f"  {command:<38}# {effect}\n" for command, effect in steps))
