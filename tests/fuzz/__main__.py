"""Coverage-guided fuzzing with atheris. A failing input is saved in the current directory."""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["peerd"]):
    from peerd.data.syntax import read_duration
    from tests.fuzz.targets import TARGETS

parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
parser.add_argument("target", choices=TARGETS)
parser.add_argument("duration", nargs="?", type=read_duration, default=60, help="such as 90s or 5m")
parser.add_argument("--seconds", type=int, help="the same as a duration")
options = parser.parse_args()
logging.disable()
target, examples = TARGETS[options.target]
# libFuzzer ends the process itself, so the corpus is left for the system to clear, or to be looked at.
corpus = tempfile.mkdtemp(prefix="peerd-corpus-")
for number, example in enumerate(examples()):
    Path(corpus, str(number)).write_bytes(example)
# To libFuzzer, zero means for ever.
seconds = max(round(options.seconds or options.duration), 1)
# Otherwise inputs stay short for thousands of runs, which a slow target never gets through.
flags = [f"-max_total_time={seconds}", "-len_control=0", "-timeout=60", "-print_final_stats=1"]
atheris.Setup([sys.argv[0], corpus, *flags], target)
atheris.Fuzz()
