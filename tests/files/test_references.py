import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerd.cli.progress import describe
from peerd.data.files import references, safe_name, search
from peerd.data.values import read_tuple
from peerd.files.bounds import FILE_REFERENCE_WEIGHT_BYTES

LEAST = {"peerd.file": "0" * 64, "size": 0}
VALUES = st.recursive(
    st.sampled_from([LEAST, None, {"peerd.file": "0" * 64}, LEAST | {"size": True}]),
    lambda inner: st.lists(inner, max_size=10) | st.dictionaries(st.sampled_from(["", "k"]), inner),
    max_leaves=12,
)


@given(st.lists(VALUES, min_size=1, max_size=3))
def test_both_searches_find_every_reference_and_no_tuple_with_one_is_too_light_to_be_searched(fields):
    found = references(fields)
    assert len(found) == repr(fields).count(repr(LEAST))
    assert found == [reference for reference in search(fields) if reference is not None]
    assert not found or read_tuple(fields)[1] >= FILE_REFERENCE_WEIGHT_BYTES


@pytest.mark.parametrize("fields", [[LEAST], [[LEAST]], [{"": LEAST}], [[[LEAST]]]])
def test_the_lightest_tuples_with_a_reference_are_searched(fields):
    assert read_tuple(fields)[1] >= FILE_REFERENCE_WEIGHT_BYTES


@pytest.mark.parametrize(
    ("name", "safe"),
    [
        ("café 1.mp4", "café 1.mp4"),
        ("../../etc/passwd", "passwd"),
        ("C:\\x\\..\\y.txt", "y.txt"),
        ("..", "0" * 16),
        (None, "0" * 16),
        (".bashrc", "_.bashrc"),
        ("-rf", "_-rf"),
        ("a\r\nb\0", "a__b_"),
        ("é" * 300 + ".mp4", "é" * 98 + ".mp4"),
    ],
)
def test_a_name_is_only_a_name(name, safe):
    assert safe_name(LEAST | {"name": name}) == safe


@given(st.text(st.sampled_from("./\\ a\0\n\ud800é")))
def test_no_name_leaves_its_folder(name):
    path = os.path.join("/folder", safe := safe_name(LEAST | {"name": name}))
    assert os.path.dirname(os.path.normpath(path)) == "/folder" and safe.isprintable()


def test_the_bar_shows_the_share_the_rate_and_the_time_left():
    shown = describe("a\x1bb", 50 << 20, 200 << 20, 1 << 20)
    assert shown == "a\\x1bb  [#####---------------]  25% of 200.0 MiB  1.0 MiB/s  2:30"
