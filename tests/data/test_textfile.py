import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.data.textfile import decode_text
from peerd.errors import BadRequest

TEXT = "温度,Küche\n\n21.5,🌡\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_every_unicode_encoding_and_line_ending_reads_the_same(encoding, mark, ending):
    assert decode_text((mark + TEXT.replace("\n", ending)).encode(encoding), "f") == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", ["", "a", "ab", "1\n", "a\u2028b\x85c\x0c"])
def test_very_short_files_and_other_separators_are_kept(encoding, text):
    assert decode_text(text.encode(encoding), "f") == text


def test_files_joined_with_cat_lose_all_their_marks():
    assert decode_text("a\r\n".encode("utf-8-sig") + "b\r\n".encode("utf-8-sig"), "f") == "a\nb\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_legacy_code_page_is_refused_with_its_line(ending):
    with pytest.raises(BadRequest, match=r"^rooms\.csv, line 3: byte 0xfc .*code page.*save it as UTF-8"):
        decode_text(ending.join(["a", "b", "Küche"]).encode("cp1252"), "rooms.csv")


def test_utf16_that_is_cut_short_is_refused_with_its_line():
    with pytest.raises(BadRequest, match=r"line 2: .*UTF-16-LE.*cut short"):
        decode_text("one\ntwo".encode("utf-16-le")[:-1], "f")


@pytest.mark.parametrize("data", [b"one\ntw\0o", b"one\ntwo\n" + bytes(512)])
def test_stray_zero_bytes_do_not_turn_utf8_into_utf16(data):
    with pytest.raises(BadRequest, match="a zero byte"):
        decode_text(data, "f")


@settings(deadline=None)
@given(st.binary(max_size=40))
def test_any_bytes_give_clean_text_or_a_refusal_that_names_a_line(data):
    try:
        text = decode_text(data, "f")
    except BadRequest as error:
        assert error.message.startswith("f, line ")
    else:
        assert "\r" not in text and "\0" not in text and not text.startswith("\ufeff")
