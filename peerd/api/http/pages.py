"""The dashboard's files, the JavaScript client, and plugins' pages. These read the disk: use a thread."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import mimetypes
import re
from pathlib import Path
from urllib.parse import quote

from aiohttp import web

from peerd import limits
from peerd.api.http.replies import json_response
from peerd.data.values import brief
from peerd.errors import NotFound, TooLarge

_HERE = Path(__file__).resolve().parent
# The wheel has the client inside this package. A checkout has it only in clients/.
_CLIENT = _HERE / "client" if (_HERE / "client").is_dir() else _HERE.parents[2] / "clients" / "js" / "src"

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
)
_DASHBOARD = {
    "Content-Security-Policy": _POLICY + "img-src 'self'; require-trusted-types-for 'script'",
    "Permissions-Policy": "camera=(), microphone=()",
}
_PLUGIN = {
    "Content-Security-Policy": _POLICY
    + "img-src 'self' blob: data:; media-src 'self' blob:; font-src 'self'",
    "Permissions-Policy": "camera=(self), microphone=(self)",
}

# Python's own table, not the machine's, which may call scripts plain text.
_TYPES = mimetypes.MimeTypes().types_map[True] | {".js": "text/javascript", ".mjs": "text/javascript"}


def plugin_pages() -> dict[str, Path]:
    """The `page` directory of each plugin that has one. No plugin is imported."""
    pages = {}
    for entry in importlib.metadata.entry_points(group="peerd.plugins"):
        package = re.split(r"[.:]", entry.value)[0].strip()
        try:
            spec = importlib.util.find_spec(package)
        except (ImportError, ValueError):
            continue
        for place in (spec and spec.submodule_search_locations) or ():
            if Path(place, "page", "index.html").is_file():
                pages[entry.name] = Path(place, "page").resolve()
    return pages


def page(path: str, query: str) -> web.Response:
    match path.split("/")[1:]:
        case ["plugins.json"]:
            return json_response(sorted(plugin_pages()))
        case ["plugins", name, *rest]:
            root = plugin_pages().get(name)
            if root is None:
                raise NotFound(f"no plugin {brief(name)} with a page is installed beside the daemon")
            if not rest:
                place = f"/plugins/{quote(name)}/" + (f"?{query}" if query else "")
                return web.Response(status=308, headers={"Location": place})
            return _file(root, rest, _PLUGIN)
        case ["client", *rest]:
            return _file(_CLIENT, rest, _DASHBOARD)
        case parts:
            return _file(_HERE / "static", parts, _DASHBOARD)


def _file(root: Path, parts: list[str], headers: dict[str, str]) -> web.Response:
    missing = NotFound("there is no such page; the dashboard is at / and the ops at POST /v1/<op>")
    if not parts or any(part.startswith(".") for part in parts):
        raise missing
    try:
        path = root.joinpath(*parts[:-1], parts[-1] or "index.html").resolve(strict=True)
        if not path.is_relative_to(root) or not path.is_file():
            raise missing
        if path.stat().st_size > limits.PAGE_FILE_BYTES:
            raise TooLarge(f"a page's file has at most {limits.PAGE_FILE_BYTES // limits.MIB} MiB")
        body = path.read_bytes()
    except (OSError, ValueError, RuntimeError):
        raise missing from None
    kind = _TYPES.get(path.suffix.lower(), "application/octet-stream")
    charset = "utf-8" if kind.startswith("text/") else None
    return web.Response(body=body, content_type=kind, charset=charset, headers=headers)
