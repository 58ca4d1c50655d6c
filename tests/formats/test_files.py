"""Reading a file however it was saved, and replacing one whole or not at all."""

import os
import threading
from pathlib import Path

import pytest

from emcm.fleet.lock import LOCK
from emcm.fleet.state import DATABASE
from emcm.formats.files import decode_text, protecting_inputs, read_text, replacing, write_file
from emcm.kernel.errors import InputError
from emcm.runtime.daemon import LOG
from emcm.runtime.socket_client import SOCKET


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


def test_writing_keeps_the_mode_and_the_link(tmp_path):
    (tmp_path / "f").touch(0o640)
    (tmp_path / "link").symlink_to("f")
    for name in ("f", "link"):
        write_file(tmp_path / name, name.encode())
        assert (tmp_path / "f").read_text() == name
        assert (tmp_path / "f").stat().st_mode & 0o777 == 0o640
    assert (tmp_path / "link").is_symlink()


@pytest.mark.parametrize("name", ["f", "link"])
def test_an_interrupted_write_leaves_the_old_file(tmp_path, name):
    def write_half():
        with replacing(tmp_path / name) as file:
            file.write(b"ha")
            file.flush()
            raise KeyboardInterrupt

    (tmp_path / "f").write_text("old")
    (tmp_path / "link").symlink_to("f")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"f": "old", "link": "old"}


def test_the_longest_name_can_be_written(tmp_path):
    write_file(tmp_path / ("f" * 255), b"new")
    assert (tmp_path / ("f" * 255)).read_bytes() == b"new"


def test_an_open_descriptor_is_added_to_and_not_replaced(tmp_path):
    with (tmp_path / "log").open("ab", buffering=0) as log:
        log.write(b"1")
        write_file(Path(f"/dev/fd/{log.fileno()}"), b"2")
        log.write(b"3")
    assert (tmp_path / "log").read_text() == "123"


@pytest.mark.parametrize("name", [DATABASE, f"{DATABASE}-wal", LOCK, LOG, SOCKET])
def test_no_file_of_a_state_is_written_over(tmp_path, name):
    (tmp_path / DATABASE).touch()
    with pytest.raises(InputError, match="part of a fleet's state"):
        write_file(tmp_path / name, b"")


def test_a_file_that_was_read_is_protected_only_within_the_block(tmp_path):
    (tmp_path / "f").write_text("old")
    with protecting_inputs():
        read_text(tmp_path / "f")
        with pytest.raises(InputError, match="also an input"):
            write_file(tmp_path / "f", b"new")
    write_file(tmp_path / "f", b"new")
    assert read_text(tmp_path / "f") == "new"


def test_an_endless_file_is_refused():
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(Path("/dev/zero"))


def test_a_pipe_is_waited_for_only_if_it_has_a_writer(tmp_path, monkeypatch):
    monkeypatch.setattr("emcm.formats.files.PIPE_WAIT_S", 0.01)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="nothing writes to"):
        read_text(tmp_path / "pipe")
    reader, writer = os.pipe()
    slow = threading.Timer(0.1, lambda: (os.write(writer, b"late"), os.close(writer)))
    slow.start()
    assert read_text(Path(f"/dev/fd/{reader}")) == "late"
    slow.join()
    os.close(reader)
