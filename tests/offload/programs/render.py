"""Renders Markdown files with mistune, a package that knows nothing of peerd."""

import sys
from pathlib import Path

import mistune

for path in sys.argv[1:]:
    print(mistune.html(Path(path).read_text(encoding="utf-8")))
