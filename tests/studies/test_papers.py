import csv
import subprocess
import sys
from importlib import import_module
from itertools import product

import numpy as np
import pytest
from matplotlib.figure import Figure

from setvalued.errors import ModelError
from setvalued.plotting.styles import METHOD_STYLES
from setvalued.studies.papers import EXPERIMENTS, run_experiment
from setvalued.studies.papers.findings import better, close

#: The runs to use, and the verdicts in order. None marks one that is too near its threshold for so few runs.
EXPECTED = {
    "tracking": (4, [True, True, True, None, False, True, True, None, True, True, False]),
    "false-alarms": (20, [True, True]),
    "shared-false-alarms": (20, [True, True]),
    "multiple-models": (50, [True, False]),
    "sequential-fusion": (100, [True, True, True, True, True, True, False, True]),
    "uncertain-scalar": (300, [True, False, False, False]),
    "uncertain-two-states": (300, [True, True, False, False, False]),
    "water-tank": (20, [True, None, True, False, None, True, False]),
    "correlated-noises": (300, [True, True, True]),
    "out-of-sequence": (5, [True, True, True, True]),
}


def read_table(path):
    with path.open(newline="", encoding="utf-8") as stream:
        headings, *rows = csv.reader(stream)
    return dict(zip(headings, np.array(rows, dtype=float).T, strict=True))


@pytest.mark.parametrize("name", EXPECTED)
def test_verdicts_files_and_figures(name, tmp_path, monkeypatch):
    drawn, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda self, *a, **k: (drawn.append(self), save(self, *a, **k)))
    runs, verdicts = EXPECTED[name]
    report = run_experiment(name, tmp_path / "new" / "folder", runs=runs)
    for claim, verdict in zip(report.claims, verdicts, strict=True):
        assert verdict in (None, claim.held), str(claim)
        assert f"{claim.statement} {claim.measured}" in " ".join(str(report).split())

    table, *pictures = report.files
    assert sorted(report.files) == sorted((tmp_path / "new" / "folder").iterdir())
    assert all(np.isfinite(column).any() for column in read_table(table).values())
    assert pictures and all(path.read_bytes().startswith(b"\x89PNG") for path in pictures)
    for figure in drawn:
        assert figure.legends and figure.axes[-1].get_xlabel()
        for axes in figure.axes:
            assert axes.get_ylabel()
            assert len({line.get_marker() for line in axes.lines}) == len(axes.lines)
            for line, method in product(axes.lines, ("kalman", "random-matrix", "sequential")):
                if method in line.get_label().lower():
                    assert line.get_color() == METHOD_STYLES[method][0]


def test_claims_quote_the_table_and_follow_the_seed(tmp_path):
    first, again, other = (
        run_experiment("multiple-models", tmp_path / str(i), runs=3, seed=s) for i, s in enumerate((1, 1, 2))
    )
    assert first.files[0].read_bytes() == again.files[0].read_bytes() != other.files[0].read_bytes()
    error = read_table(first.files[0])["mean_square_error_random_matrix_filter"].mean()
    assert f"{error:.3g} against" in first.claims[0].measured


def test_a_verdict_follows_its_numbers():
    one = np.ones(3)
    assert [better("", one, 3 * one, share).held for share in (0.5, 0.3)] == [True, False]
    assert [close("", value, 1.0).held for value in (0.85, 1.05, 1.15, np.nan)] == [False, True, False, False]


def test_listing_imports_no_experiment():
    code = """
import sys
from setvalued.studies.papers import EXPERIMENTS
print({"matplotlib", "kalman_baselines.filtering", "numba", "scipy"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    for experiment in EXPERIMENTS.values():
        module, function = experiment.function.split(".")
        assert callable(getattr(import_module(f"setvalued.studies.papers.{module}"), function))
        assert "\n" not in experiment.description


def test_bad_arguments(tmp_path):
    with pytest.raises(ModelError, match=r"Choose from: .*water-tank"):
        run_experiment("tank", tmp_path)
    with pytest.raises(ModelError, match="runs must be"):
        run_experiment("water-tank", tmp_path, runs=0)
    (tmp_path / "file").write_text("kept")
    with pytest.raises(ModelError, match="Cannot make the folder"):
        run_experiment("water-tank", tmp_path / "file")
