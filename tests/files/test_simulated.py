"""A fixed set of the simulator's seeds for files, and proof that its checker can fail."""

from collections import Counter

import pytest

from peerd.files import library, pieces, push, references
from tests.simulation.file_disk import FileDisk
from tests.simulation.files import FAULTS, run_files
from tests.simulation.rendezvous_checker import Violation

pytestmark = pytest.mark.slow


def test_the_guarantees_hold_through_every_kind_of_fault():
    counts = sum(map(run_files, range(10)), Counter())
    assert all(counts[f"files: {fault}"] for fault in FAULTS), counts
    assert counts["file bytes sent"] < 1.3 * counts["file bytes delivered"]


def _starts_over_once(writer, folder, chunks, receive=pieces.Writer.receive):
    if writer.size >= pieces.PIECE and not hasattr(writer, "has_started_over"):
        writer.has_started_over = True
        writer.start_over()
    return receive(writer, folder, chunks)


@pytest.mark.parametrize(
    ("target", "name", "bug", "finding"),
    [
        (push.Push, "has_arrived", True, "without its file"),
        (FileDisk, "sync", lambda *_: None, "without its file"),
        (references.References, "remove", lambda *_: None, "left over"),
        (library.Library, "remove_named", lambda *_: None, "left over"),
        (pieces.Writer, "receive", _starts_over_once, "too much"),
    ],
)
def test_a_planted_bug_is_found(monkeypatch, target, name, bug, finding):
    monkeypatch.setattr(target, name, bug)
    with pytest.raises(Violation, match=finding):
        for seed in range(5):
            run_files(seed)
