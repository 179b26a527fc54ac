"""Files get moved, and the pages and comments that name them must follow."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("benchmarks", "clients", "docs", "examples", "peerd", "plugins", "systemd", "tests")
FILES = [
    *ROOT.glob("*.md"),
    *ROOT.glob("*.py"),
    *(path for folder in FOLDERS for path in (ROOT / folder).rglob("*")),
]
FILES = [path for path in FILES if "__pycache__" not in path.parts] + [ROOT / folder for folder in FOLDERS]

_FROM_THE_ROOT = rf"(?<![\w/.~-])(?:{'|'.join(FOLDERS)})/[\w/-]+\.(?:py|md|js|txt)\b"
# These pages are about the code, so every path in backticks is one of its files, or the end of one.
_ABOUT_THE_CODE = ("CONTRIBUTING.md", "architecture.md", "mesh-protocol.md", "rendezvous-protocol.md")
_IN_BACKTICKS = r"`(\w[\w/]*(?:\.py|\.js|/))`"


def test_every_path_from_the_root_exists():
    texts = {path: path.read_text() for path in FILES if path.suffix in (".md", ".py", ".js")}
    named = [(path, name) for path, text in texts.items() for name in re.findall(_FROM_THE_ROOT, text)]
    assert len(named) > 50
    assert [(path, name) for path, name in named if not (ROOT / name).exists()] == []


def test_the_pages_about_the_code_name_only_files_that_exist():
    pages = [path for path in FILES if path.name in _ABOUT_THE_CODE]
    named = [(page, name) for page in pages for name in re.findall(_IN_BACKTICKS, page.read_text())]
    assert len(named) > 50
    assert [(page, name) for page, name in named if not any(path.match(name) for path in FILES)] == []
