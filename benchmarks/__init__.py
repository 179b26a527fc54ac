"""Benchmarks: `make bench`, or `python -m benchmarks [SUITE]...`. docs/performance.md has the figures."""
