"""`plugins`, and running a plugin's command. `peerd.plugin` describes what a plugin is."""

from __future__ import annotations

import importlib
import os
from argparse import Namespace
from importlib import metadata

from peerd.cli.command_table import COMMANDS
from peerd.cli.parser import Parser, path
from peerd.cli.tables import Results, show_list
from peerd.client.connection.plain import Message
from peerd.errors import BadRequest, PeerdError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def installed() -> dict[str, metadata.EntryPoint]:
    """By name. No plugin can replace one of peerctl's own commands."""
    entries = sorted(metadata.entry_points(group="peerd.plugins"), key=lambda entry: entry.name)
    return {entry.name: entry for entry in entries if entry.name not in COMMANDS}


def describe(entry: metadata.EntryPoint) -> Message:
    """One broken plugin must not hide the others."""
    facts = {"name": entry.name, "package": entry.module.partition(".")[0], "page": False}
    try:
        package = importlib.import_module(str(facts["package"]))
    except (Exception, SystemExit) as error:
        return facts | {"summary": f"cannot be loaded: {error}"}
    page = any(os.path.exists(f"{folder}/page/index.html") for folder in getattr(package, "__path__", ()))
    return facts | {
        "page": page,
        "summary": (package.__doc__ or "").strip().partition("\n")[0].removesuffix("."),
    }


def plugins(parser: Parser) -> Run:
    parser.explain("", "Each plugin is a command: try `peerctl NAME --help`.", "peerctl plugins")
    return _list


def _list(args: Namespace) -> None:
    def cells(plugin: Message) -> list[str]:
        return [plugin["name"], "yes" if plugin["page"] else "no", plugin["summary"]]

    results = Results(args, ("NAME", "PAGE", "SUMMARY"), cells, whole=2)
    show_list(results, list(map(describe, installed().values())), "no plugin is installed")


def run(entry: metadata.EntryPoint, before: list[str], after: list[str]) -> int:
    """`--socket` reaches the plugin as `PEERD_SOCKET`, and a `--json` before its name joins its own flags."""
    end = after.index("--") if "--" in after else len(after)
    own = []
    words = iter([*after[:end], *before])
    for word in words:
        flag, equals, value = word.partition("=")
        if flag != "--socket":
            own.append(word)
        elif socket := value if equals else next(words, ""):
            os.environ["PEERD_SOCKET"] = path(socket)
        else:
            raise BadRequest("--socket needs a value")
    try:
        main = entry.load()
    except (Exception, SystemExit) as error:
        raise PeerdError(
            f"the plugin {entry.name} cannot be loaded: {error}; reinstall or remove it"
        ) from None
    return int(main([*own, *after[end:]]) or 0)
