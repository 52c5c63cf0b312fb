"""A file is replaced whole or not at all."""

import io
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsem.atomic
from jaxsem.atomic import write_atomically
from jaxsem.errors import JaxsemError

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def old(tmp_path):
    (tmp_path / "out.txt").write_text("old")
    return tmp_path / "out.txt"


def test_text_is_utf8_with_its_own_line_ends(old):
    write_atomically(old, "χ²\r\n\n")
    assert old.read_bytes() == b"\xcf\x87\xc2\xb2\r\n\n"
    assert os.listdir(old.parent) == [old.name]


@pytest.mark.parametrize(
    ("failure", "seen"), [(OSError(28, "No space left"), JaxsemError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_failure_leaves_the_old_file_alone(old, monkeypatch, failure, seen):
    def fail(_):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(seen):
        write_atomically(old, "new")
    assert old.read_text() == "old"
    assert os.listdir(old.parent) == [old.name]


@posix
def test_a_reader_keeps_the_old_content(old):
    with old.open() as reader:
        write_atomically(old, b"new")
        assert (reader.read(), old.read_text()) == ("old", "new")


@posix
def test_links_and_permissions_are_kept(old):
    link, fresh = old.with_name("link"), old.with_name("fresh")
    write_atomically(fresh, "")
    assert fresh.stat().st_mode == old.stat().st_mode
    old.chmod(0o640)
    link.symlink_to(old)
    write_atomically(link, "new")
    assert link.is_symlink()
    assert (old.read_text(), stat.S_IMODE(old.stat().st_mode)) == ("new", 0o640)


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, "through")
        assert reader.read() == b"through"
    assert pipe.is_fifo()


@posix
def test_redirected_output_keeps_its_order(old):
    program = "from jaxsem.atomic import *; print('a'); write_atomically('/dev/stdout', 'b\\n'); print('c')"
    with old.open("w") as output:
        subprocess.run(
            [sys.executable, "-c", program], stdout=output, check=True, cwd=Path(jaxsem.atomic.__file__).parents[1]
        )
    assert old.read_text() == "a\nb\nc\n"


def test_a_read_only_file_is_refused(old, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # The superuser may write to anything.
    with pytest.raises(JaxsemError, match="read-only"):
        write_atomically(old, "new")
    assert old.read_text() == "old"


@pytest.mark.parametrize(
    ("name", "message"),
    [("none/out.txt", "folder does not exist"), ("", "no file name"), (".", "Cannot write"), ("a\0", "null")],
)
def test_bad_paths_are_named(tmp_path, name, message):
    with pytest.raises(JaxsemError, match=message):
        write_atomically(f"{tmp_path}/{name}", "new")
    assert os.listdir(tmp_path) == []


def test_an_open_file_is_not_a_path():
    with pytest.raises(JaxsemError, match="must be a path, not StringIO"):
        write_atomically(io.StringIO(), "new")
