"""Every example runs at reduced size, passes its own checks, and draws a readable figure."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

from tests.plotting.figures import assert_readable

FOLDER = Path(__file__).resolve().parents[1] / "examples"
SCRIPTS = sorted(FOLDER.glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SETVALUED_QUICK", "1")
    if not script.read_text(encoding="utf-8").startswith("# %%"):  # A program, which may start others.
        assert subprocess.check_output([sys.executable, script], env=os.environ | {"MPLBACKEND": "Agg"})
        return
    matplotlib.use("Agg")
    from matplotlib import pyplot

    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    try:
        figure = runpy.run_path(str(script), run_name="__main__")["figure"]
    finally:
        pyplot.close("all")
    assert shown == [figure]
    assert_readable(figure)
    assert [path.name for path in tmp_path.iterdir()] == [f"{script.stem}.png"]


def test_the_index_lists_every_example():
    index = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert len([script for script in SCRIPTS if script.name.startswith("lesson")]) == 5
    assert [path.name for path in [*SCRIPTS, *FOLDER.glob("*.toml")] if f"({path.name})" not in index] == []
