"""Whatever a solver or the machine does, the result is a valid set."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numba
import numpy as np
import pytest
import scs

import setvalued as sv
from setvalued.numerics.compiling import compiled
from setvalued.solvers import choice as solvers
from setvalued.solvers import solver as solving_module
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from tests.estimators.kinds import KINDS, MAIN_KINDS, UNIT, assert_encloses, assert_holds, assert_same
from tests.oracles import exact_hull
from tests.systems import random_system

pytestmark = pytest.mark.filterwarnings("ignore::setvalued.SolverWarning")
LINEAR = tracking_model(model_error=False)
ROWS = sv.simulate(LINEAR, START, 3).measurements


class PanicException(BaseException):
    """Clarabel's Rust panics arrive under this name, and are no Exception."""


def raising(error):
    def solve(*arguments, **options):
        raise error

    return solve


GARBAGE = {
    "nan": lambda rng, shape: np.full(shape, np.nan),
    "infinite": lambda rng, shape: np.full(shape, np.inf),
    "zero": lambda rng, shape: np.zeros(shape),
    "negative": lambda rng, shape: -rng.random(shape),
    "wild": lambda rng, shape: rng.standard_normal(shape) * 10.0 ** rng.integers(-40, 40, shape),
    "huge": lambda rng, shape: 1e300 * rng.standard_normal(shape),
}


@pytest.mark.parametrize("error", [cp.SolverError("failed"), PanicException(), ArithmeticError()], ids=repr)
@pytest.mark.parametrize("kind", MAIN_KINDS)
def test_a_solver_that_raises(monkeypatch, kind, error):
    estimator = KINDS[kind](LINEAR, tracking_initial(), solver="clarabel")
    hull = exact_hull(LINEAR, tracking_initial(), ROWS)
    monkeypatch.setattr(cp.Problem, "solve", raising(error))
    monkeypatch.setattr(clarabel, "DefaultSolver", raising(error))
    with pytest.warns(sv.SolverWarning):
        trajectory = estimator.run(ROWS)
    assert {estimate.solver for estimate in trajectory} == {"fallback"}
    assert_encloses(trajectory, *hull)


@pytest.mark.parametrize("garbage", GARBAGE)
@pytest.mark.parametrize("kind", ["ellipsoid", "box"])
def test_a_solver_that_calls_garbage_optimal(monkeypatch, kind, garbage):
    rng = np.random.default_rng(0)

    def solve(problem, **options):
        for variable in problem.variables():
            variable.save_value(GARBAGE[garbage](rng, variable.shape))
        return 0.0

    monkeypatch.setattr(cp.Problem, "solve", solve)
    monkeypatch.setattr(cp.Problem, "status", cp.OPTIMAL)
    trajectory = KINDS[kind](LINEAR, tracking_initial(), solver="clarabel").run(ROWS)
    assert_encloses(trajectory, *exact_hull(LINEAR, tracking_initial(), ROWS))
    model, initial = random_system(0, "feedthrough", states=2)
    states, rows = sv.simulate(model, initial, 3, noise="boundary")
    assert_holds(KINDS[kind](model, initial, solver="clarabel").run(rows), states)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("status", ["Solved", "PrimalInfeasible"])
@pytest.mark.parametrize("garbage", [*GARBAGE, "panic"])
def test_garbage_in_the_sparse_form(monkeypatch, garbage, status):
    rng = np.random.default_rng(0)

    def solver(P, q, A, b, *rest):
        if garbage == "panic":
            raise PanicException
        return SimpleNamespace(solve=lambda: SimpleNamespace(status=status, z=GARBAGE[garbage](rng, len(b))))

    hull = exact_hull(LINEAR, tracking_initial(), ROWS)
    monkeypatch.setattr(solving_module, "DENSE_UNKNOWNS", 0)
    monkeypatch.setattr(clarabel, "DefaultSolver", solver)
    monkeypatch.setattr(scs, "solve", raising(ValueError()))
    trajectory = sv.WindowEstimator(LINEAR, tracking_initial(), window=None, solver="clarabel").run(ROWS)
    assert_encloses(trajectory, *hull)


def test_auto_hands_over_from_newton_to_clarabel_to_scs(monkeypatch):
    estimator = sv.CentralizedEstimator(LINEAR, tracking_initial())
    expected = estimator.run(ROWS)
    monkeypatch.setattr(solvers, "NEWTON_ITERATIONS", 1)
    for solver in ("clarabel", "scs"):
        trajectory = estimator.run(ROWS)
        assert (expected[-1].solver, trajectory[-1].solver) == ("newton", solver)
        assert_same(trajectory, expected, 1e-2)
        monkeypatch.setattr(clarabel, "DefaultSolver", raising(PanicException()))


def test_ctrl_c_gets_through_and_changes_nothing(monkeypatch):
    estimator = sv.CentralizedEstimator(sv.Model(1, [sv.Sensor(1, noise=UNIT)]), UNIT, solver="clarabel")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cp.Problem, "solve", raising(KeyboardInterrupt()))
        estimator.step(1.5)
    estimate = estimator.step(-1.5)
    assert estimate.step == 0 and estimate.contains(-1)


# Only the small kernels are compiled. The solver runs as plain Python, to spare the compiler's time.
WITHOUT_CACHE = """
import setvalued as sv
from numba.core.dispatcher import Dispatcher
from setvalued.solvers.s_procedure import rebuild as programs
from setvalued.solvers.s_procedure import newton as screening
from setvalued.solvers.s_procedure import recursion as solving

for module in (programs, screening, solving):
    for name, value in list(vars(module).items()):
        if isinstance(value, Dispatcher):
            assert value.stats.cache_path is None
            setattr(module, name, value.py_func)
estimate = sv.WindowEstimator(sv.Model(1, [sv.Sensor(1, noise_gain=1)]), sv.Box(0, 1), window=3).step(1.5)
print(*estimate.lower, *estimate.upper)
"""


def test_no_cache_folder_can_be_made(tmp_path):
    # A file in a folder's place stops every user, root included.
    shutil.copytree(
        Path(sv.__file__).parent, tmp_path / "setvalued", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in ("numerics", "solvers", "solvers/riccati", "solvers/s_procedure"):
        blocked = tmp_path / "setvalued" / folder / "__pycache__"
        blocked.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    result = subprocess.run(
        [sys.executable, "-c", WITHOUT_CACHE],
        cwd=tmp_path,
        env=os.environ | places,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    lower, upper = map(float, result.stdout.split())
    assert 0.499 < lower <= 0.5 and 1 <= upper < 1.001
    assert result.stderr.count("compiling") == 1


def test_the_cache_folder_fails_after_import(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "small.py").write_text("def double(x):\n    return 2 * x\n")
    double = compiled(runpy.run_path(str(tmp_path / "small.py"))["double"])
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert double(2) == 4
