"""Coverage-guided fuzzing with atheris. A failing input is saved in the current directory."""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["peerd"]):
    from tests.fuzz.targets import TARGETS

parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
parser.add_argument("target", choices=TARGETS)
parser.add_argument("--seconds", type=int, default=60)
options = parser.parse_args()
logging.disable()
target, examples = TARGETS[options.target]
# libFuzzer ends the process itself, so the corpus is left for the system to clear, or to be looked at.
corpus = tempfile.mkdtemp(prefix="peerd-corpus-")
for number, example in enumerate(examples):
    Path(corpus, str(number)).write_bytes(example)
atheris.Setup([sys.argv[0], corpus, f"-max_total_time={options.seconds}", "-timeout=20"], target)
atheris.Fuzz()
