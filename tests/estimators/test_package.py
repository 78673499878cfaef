import doctest
import importlib
import pkgutil
import subprocess
import sys

import pytest

import kalman_baselines as kb
import setvalued as sv

HEAVY = {"scipy", "cvxpy", "clarabel", "scs", "numba", "matplotlib", "pandas", "tqdm", "joblib", "openpyxl"}


def test_the_import_loads_no_heavy_library():
    code = "import sys, setvalued as sv; sv.Model, sv.load_model, sv.smallest_scale; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "setvalued" in loaded and not HEAVY & set(loaded)


@pytest.mark.parametrize("package", [sv, kb])
def test_every_exported_name_exists(package):
    assert all(getattr(package, name).__name__ == name and name in dir(package) for name in package.__all__)


def test_the_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Some examples write files.
    names = [found.name for found in pkgutil.walk_packages(sv.__path__, "setvalued.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names if "__main__" not in name]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) >= 4
