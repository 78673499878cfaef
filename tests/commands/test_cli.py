import os
import subprocess
import sys

import pytest

from setvalued.cli import COMMANDS, main
from tests.files.samples import LOG, ROOT


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(command, name):
    assert name in command("--help").out
    status, out, _ = command(name, "--help")
    assert status == 0 and f"usage: setvalued {name}" in out


@pytest.mark.parametrize("words", [[], ["fly"], ["run"], ["run", "a", "b", "--window", "0"], ["--version=1"]])
def test_bad_arguments(command, words):
    status, out, err = command(*words)
    assert (status, out) == (2, "") and "usage: setvalued" in err


def test_version(command):
    status, out, _ = command("--version")
    assert status == 0 and out.startswith("setvalued 0.")


def test_module_entry_point_refuses_a_bad_file_without_loading_the_solvers(tmp_path):
    words = [sys.executable, "-X", "importtime", "-m", "setvalued", "run", tmp_path / "none.toml", "log.csv"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 2 and "none.toml: cannot be read" in done.stderr
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"scipy", "cvxpy", "numba", "matplotlib", "openpyxl", "tqdm"}


@pytest.mark.parametrize(
    ("words", "closed"),
    [("--help", ["stdout"]), ("paper", ["stdout"]), ("init log.csv", ["stdout"]), ("init none", ["stderr"])],
)
def test_a_closed_pipe_ends_a_command_quietly(folder, words, closed):
    folder.write("log.csv", LOG)
    reader, writer = os.pipe()
    os.close(reader)
    streams = {"stderr": subprocess.PIPE} | dict.fromkeys(closed, writer)
    buffered = os.environ | {"PYTHONUNBUFFERED": "", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "setvalued", *words.split()]
    done = subprocess.run(command, cwd=folder.path, env=buffered, **streams)
    os.close(writer)
    assert done.returncode == 141 and not done.stderr


def test_streams_that_were_never_open(folder, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    assert main(["init", str(folder.write("log.csv", LOG))]) == 0
    sys.stdout.close()
    sys.stderr.close()
