import subprocess
import sys

import pytest

from setvalued.cli import COMMANDS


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
