"""Records the release's public surface: `python -m tests.compat.surface`.

Run it only after teaching this package to see more. It reads the release, never the working tree.
"""

import tempfile
from pathlib import Path

from tests.compat.release import COMMIT, install
from tests.compat.surface import PARTS, RECORDED

with tempfile.TemporaryDirectory() as folder:
    release = install(Path(folder))
    lines = sorted(line for part in PARTS for line in part(release))
heading = f"# The public surface of {COMMIT}, written by `python -m tests.compat.surface`. Do not edit."
RECORDED.write_text("\n".join([heading, *lines, ""]))
print(f"wrote {len(lines)} lines to {RECORDED}")
