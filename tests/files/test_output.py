import errno
import os
from pathlib import Path

import pytest

import setvalued as sv
from setvalued.files.output import require_writable, text_output
from setvalued.files.results import as_text, result_columns

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(folder, error):
    path = folder.write("bounds.csv", "old")
    expected = sv.FileError if isinstance(error, OSError) else KeyboardInterrupt
    with pytest.raises(expected), text_output(path) as stream:
        stream.write("new")
        stream.flush()
        raise error
    assert path.read_text() == "old"
    assert list(folder.path.iterdir()) == [path]


def test_a_locked_file_loses_neither_version(folder, monkeypatch):
    def refuse(self, target):
        raise PermissionError(errno.EACCES, "in use")

    monkeypatch.setattr(Path, "replace", refuse)
    path = folder.write("bounds.csv", "old")
    with pytest.raises(sv.FileError, match="The new contents are in"), text_output(path) as stream:
        stream.write("new")
    assert sorted(file.read_text() for file in folder.path.iterdir()) == ["new", "old"]


@posix
def test_links_and_modes_survive(folder):
    path, link = folder.write("bounds.csv", "old"), folder.path / "link.csv"
    path.chmod(0o640)
    link.symlink_to(path)
    with text_output(link) as stream:
        stream.write("new")
    assert link.is_symlink() and path.read_text() == "new" and path.stat().st_mode & 0o777 == 0o640


@posix
def test_a_pipe_is_written_to_and_not_replaced(folder):
    pipe = folder.path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    with text_output(pipe) as stream:
        stream.write("new")
    assert os.read(reader, 9) == b"new" and pipe.is_fifo()
    os.close(reader)


@posix
def test_an_input_is_recognised_under_any_name(folder):
    log = folder.write("log.csv", "data")
    (folder.path / "soft").symlink_to(log)
    (folder.path / "hard").hardlink_to(log)
    for name in ("log.csv", "soft", "hard", f"../{folder.path.name}/log.csv"):
        with pytest.raises(sv.FileError, match="which is an input"):
            require_writable({"-o": folder.path / name}, [log])


def test_other_bad_outputs(folder):
    new = folder.path / "new.csv"
    for outputs, cause in [
        ({"-o": new, "--proof": new}, "the output of -o"),
        ({"-o": folder.path}, "is a folder"),
        ({"-o": new / "deeper.csv"}, "does not exist"),
    ]:
        with pytest.raises(sv.FileError, match=cause):
            require_writable(outputs, [])


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\tx", "＝1"])
def test_formulas_become_text(text):
    assert as_text(text).startswith("'") and as_text(text).replace("'", "") == text


@pytest.mark.parametrize("text", ["level", "-1.5", "+2e-3", "2025-04-07 11:40:16+02:00", "a=b", ""])
def test_other_text_is_untouched(text):
    assert as_text(text) == text


def test_a_formula_after_a_semicolon():
    assert as_text("a;=1+1") == "a;'=1+1"


def test_columns_never_share_a_name():
    with pytest.raises(sv.FileError, match="x_lower"):
        result_columns(["x", "x_lower"], timed=False)
