"""Checks the guarantees on real daemons in network namespaces. Needs root, iproute2 and nftables."""

import argparse

from tests.chaos.run import run

parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
for flag, default in {"seed": 1, "hosts": 4, "tuples": 10_000, "events": 2000, "faults": 50}.items():
    parser.add_argument(f"--{flag}", type=int, default=default)
parser.add_argument("--seconds", type=int, default=1800, help="give up after this long")
counts = run(**vars(parser.parse_args()))
print(", ".join(f"{name}: {count}" for name, count in sorted(counts.items())))
print("the checkers found no violation")
