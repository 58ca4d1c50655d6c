import pytest

from emcm.kernel.errors import InputError
from emcm.kernel.files import decode_text, read_text, write_file


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_give_one_text(encoding):
    assert decode_text("a: é\r\nb\rc\n\x1a".encode(encoding), "f") == "a: é\nb\nc\n"


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
def test_a_stray_byte_is_named_with_its_line(mark):
    with pytest.raises(InputError, match="f:2: byte 0xe9 is not UTF-8"):
        decode_text(mark + b"abc\n\xe9 ", "f")


def test_a_missing_or_large_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="can't be read"):
        read_text(tmp_path / "f")
    (tmp_path / "f").write_text("abcd")
    assert read_text(tmp_path / "f", limit=4) == "abcd"
    with pytest.raises(InputError, match="limit of 3 bytes"):
        read_text(tmp_path / "f", limit=3)


def test_writing_replaces_a_file_and_follows_a_link(tmp_path):
    write_file(tmp_path / "f", b"old")
    (tmp_path / "link").symlink_to("f")
    write_file(tmp_path / "link", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"f": b"new", "link": b"new"}


@pytest.mark.parametrize("name", [".", "nowhere/f", "f" * 300], ids=["folder", "no folder", "long"])
def test_an_impossible_path_is_refused(tmp_path, name):
    with pytest.raises(InputError):
        write_file(tmp_path / name, b"")
    assert not list(tmp_path.iterdir())
