"""The banded form of long windows, made to take over from the first row on."""

import numpy as np
import pytest

import setvalued as sv
from setvalued.solvers import solver as solving_module
from tests.estimators.exact import exact_run, holds_exactly
from tests.estimators.kinds import SQUARE, UNIT, assert_bounds, assert_encloses, assert_holds
from tests.oracles import exact_hull
from tests.systems import varying_system

pytestmark = pytest.mark.filterwarnings("ignore::setvalued.SolverWarning")
TURN = sv.Model([[0.8, 0.6], [-0.6, 0.8]], [sv.Sensor([1, 0], noise=UNIT)], noise_gain=0.1 * np.eye(2))


@pytest.fixture(autouse=True)
def always_sparse(monkeypatch):
    monkeypatch.setattr(solving_module, "DENSE_UNKNOWNS", 0)


@pytest.mark.parametrize(("solver", "tolerance"), [("clarabel", 1e-5), ("scs", 1e-2)])
def test_each_conic_solver_gives_the_exact_hull(solver, tolerance):
    rows = sv.simulate(TURN, SQUARE, 12).measurements
    trajectory = sv.WindowEstimator(TURN, SQUARE, window=None, solver=solver).run(rows)
    hull = exact_hull(TURN, SQUARE, rows)
    assert_encloses(trajectory, *hull)
    assert_bounds(trajectory, *hull, tolerance)
    assert trajectory[-1].solver == solver


def test_no_index_is_off_by_one():
    model, initial, inputs = varying_system()
    rows = sv.simulate(model, initial, len(inputs), inputs=inputs).measurements
    rows[2], rows[4, 1] = np.nan, np.nan
    whole, sliding = (sv.WindowEstimator(model, initial, window=window) for window in (None, 2))
    for smooth, method in enumerate(["run", "smooth"]):
        hull = exact_hull(model, initial, rows, inputs, smooth=smooth)
        assert_bounds(getattr(whole, method)(rows, inputs), *hull)
        assert_encloses(getattr(sliding, method)(rows, inputs), *hull)


@pytest.mark.parametrize("iterations", [None, 2])
@pytest.mark.parametrize("seed", [1, 3, 6, 7])
def test_degenerate_systems_in_exact_arithmetic(seed, iterations):
    model, initial, states, rows = exact_run(seed, spread=20, offset=2.0**20 * (seed % 2))
    trajectory = sv.WindowEstimator(model, initial, window=4, max_iterations=iterations).smooth(rows)
    assert_holds(trajectory, states)
    assert all(holds_exactly(s, x) for e, x in zip(trajectory, states, strict=True) for s in e.sets)


@pytest.mark.parametrize("solver", ["auto", "scs"])
def test_a_contradiction_that_only_the_whole_window_shows(solver):
    # The last row clips a corner that the box and the ellipsoid of the row before still have.
    regressors = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [3, 1]])
    model = sv.Model(np.eye(2), [sv.Sensor(regressors.__getitem__, noise=UNIT)])
    rows = [0, 0, 0, 0, 4.02]
    assert exact_hull(model, SQUARE, rows, steps=[-1])[0].min() == np.inf
    with pytest.raises(sv.InconsistentDataError) as caught:
        sv.WindowEstimator(model, SQUARE, window=None, solver=solver).run(rows)
    assert caught.value.step == 4
