"""Real programs, from profile to split run."""

import sys

import pytest

from tests.offload.harness import EXAMPLE, PROGRAMS, compare, execute


def test_the_picture_example_gives_the_same_files_with_less_memory_on_the_device(daemons, tmp_path):
    pytest.importorskip("PIL")
    photo = tmp_path / "photo.jpg"
    execute(sys.executable, EXAMPLE / "make_photo.py", photo, 1600, check=True)
    result = compare(daemons, tmp_path, EXAMPLE / "main.py", [photo, "out"], plan_flags=["--memory", "12M"])
    assert result.plan["server"] == ["filters", "picture", "studio"]
    assert result.split.output == result.whole.output
    for name in ("large.jpg", "small.jpg"):
        assert (tmp_path / "split/out" / name).read_bytes() == (tmp_path / "whole/out" / name).read_bytes()
    assert result.split.memory < result.whole.memory
    assert result.stats["bytes"] == pytest.approx(result.plan["predicted"]["bytes"], rel=0.2)
    assert result.stats["calls"] == pytest.approx(result.plan["predicted"]["calls"], rel=0.2)
    assert result.stats["bytes"] < result.link_bytes


def test_a_package_from_pypi_is_split_down_the_middle_with_the_same_output(daemons, tmp_path):
    pytest.importorskip("mistune")
    text = tmp_path / "text.md"
    text.write_text(
        "# Title\n\nSome *text*, `code`, ~~this~~ and a [link](a.html).[^1]\n\n"
        "- one\n- two\n\n> a quote\n\n| a | b |\n|---|--:|\n| 1 | 2 < 3 |\n\n[^1]: A note.\n"
    )
    flags = ["--device", "mistune.util", "--server", "mistune.block_parser"]
    result = compare(daemons, tmp_path, PROGRAMS / "render.py", [text], ["--package", "mistune"], flags)
    assert "<del>this</del>" in result.whole.output
    assert result.split.output == result.whole.output
    assert result.stats["calls"] == pytest.approx(result.plan["predicted"]["calls"], rel=0.2)
