"""Unknown constants, against hulls that are found on a grid."""

import numpy as np
import pytest
from scipy.optimize import linprog

import setvalued as sv
from setvalued.horizon import long_memory
from setvalued.horizon.branch_solver import BranchSolver
from tests.everyday import within

STEPS = np.arange(120)
TEA = sv.NonlinearModel(
    lambda x, u, v: [x[0] + 0.05 * x[1] * (x[2] - x[0]), x[1], x[2]],
    [sv.Sensor([[1, 0, 0]], noise=within(0.2))],
    states=["tea", "rate", "room"],
)
PRIOR = sv.Box([85, 0.02, 10], [95, 0.18, 30])


def cooling(seed):
    return 20 + 70 * 0.995**STEPS + np.random.default_rng(seed).uniform(-0.2, 0.2, len(STEPS))


def fitting_constants(readings):
    """For a given rate, the readings are linear in the first temperature and in the room's."""
    points = []
    for rate in np.linspace(0.097, 0.103, 61):
        decay = (1 - 0.05 * rate) ** STEPS
        H = np.c_[decay, 1 - decay]
        for sign in (1, -1):
            end = linprog([0, sign], np.r_[H, -H], np.r_[readings + 0.2, 0.2 - readings], bounds=(10, 95))
            points += [(rate, end.x[1])] if end.success else []
    return np.array(points)


@pytest.mark.parametrize("seed", [0, 1])
def test_constants_are_near_exact_by_default(seed):
    last, points = sv.WindowEstimator(TEA, PRIOR).run(cooling(seed))[-1], fitting_constants(cooling(seed))
    assert ((last.lower[1:] <= points) & (points <= last.upper[1:])).all()
    assert (last.upper[1:] - last.lower[1:] < 1.5 * np.ptp(points, axis=0)).all()


def test_old_readings_bind_though_no_sensor_is_sure():
    """Either of two like sensors may be faulty, so no reading is trusted by all branches."""
    readings, twice = cooling(0)[:60], TEA.with_sensors([sv.Sensor([[1, 0, 0]], noise=within(0.2))] * 2)
    bounds = sv.WindowEstimator(twice, PRIOR, max_faulty=1).run(np.c_[readings, readings + 0.01])
    assert bounds.contains([[20 + 70 * 0.995**k, 0.1, 20] for k in range(60)]).all()
    ratio = bounds.radius[-1] / sv.WindowEstimator(TEA, PRIOR).run(readings).radius[-1]
    assert (ratio < 1.25).all()


def test_smoothing_gives_the_first_row_the_last_constants():
    estimator, readings = sv.WindowEstimator(TEA, PRIOR), cooling(0)[:40]
    smooth, last = estimator.smooth(readings), estimator.run(readings)[-1]
    assert smooth.contains([[20 + 70 * 0.995**k, 0.1, 20] for k in range(40)]).all()
    assert (smooth.radius[0, 1:] <= last.radius[1:] * (1 + 1e-9)).all()


def test_a_resumed_run_goes_back_to_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(long_memory, "MOST_ROWS", 16)
    estimator, readings = sv.WindowEstimator(TEA, PRIOR), cooling(0)[:60]
    whole = estimator.run(readings)
    assert whole.contains([[20 + 70 * 0.995**k, 0.1, 20] for k in range(60)]).all()
    for reading in readings[:35]:
        estimator.step(reading)
    estimator.save(tmp_path / "state")
    resumed = sv.WindowEstimator.load(tmp_path / "state", TEA)
    assert np.array_equal([resumed.step(reading).upper for reading in readings[35:]], whole.upper[35:])


def test_a_solve_that_gives_no_number_cuts_nothing(monkeypatch):
    """A NaN in a cell's box would pass for an empty one, or for no bound."""
    solve, sweep, swept = BranchSolver.solve, long_memory.LongSolver._sweep, []

    def watched(solver, cell, backward):
        left = sweep(solver, cell, backward)
        swept.append(np.isfinite(cell.bounds).all())
        return left

    monkeypatch.setattr(BranchSolver, "solve", lambda *given: solve(*given) * [[np.nan], [1]])
    monkeypatch.setattr(long_memory.LongSolver, "_sweep", watched)
    bounds = sv.WindowEstimator(TEA, PRIOR).run(cooling(0)[:12])
    assert swept and all(swept)
    assert bounds.contains([[20 + 70 * 0.995**k, 0.1, 20] for k in range(12)]).all()


def test_a_log_that_no_constants_fit_is_a_contradiction():
    with pytest.raises(sv.InconsistentDataError):
        sv.WindowEstimator(TEA, PRIOR).run(cooling(0) + 0.3 * np.sin(STEPS / 12))


@pytest.mark.parametrize("least", [0.01, 0.1])
def test_a_far_cell_that_only_its_remainders_keep_is_refuted(least):
    """The shortest time constants are a small part of the prior, and the hardest to rule out."""
    gauge, times = sv.Sensor([[1, 0]], noise=within(0.02)), np.arange(8.0)
    model = sv.ODEModel(lambda x, u, v: [-x[0] / x[1], 0], [gauge], states=2)
    last = sv.WindowEstimator(model, sv.Box([0, least], [100, 100])).run(5 * np.exp(-times / 10), times=times)
    assert 9.7 < last.lower[-1, 1] < 10 < last.upper[-1, 1] < 10.3


@pytest.mark.parametrize(
    ("model", "places"),
    [
        (TEA, [1, 2]),
        (sv.ODEModel(lambda x, u, v: [x[0], 0, 0 * x[1] + v[0]], [], states=3, noise=within(1)), [1]),
        (sv.NonlinearModel(lambda x, u, v: [0, x[2], x[1]], [], states=3), []),
        (sv.ODEModel(lambda x, u, v: [x[0], 0, 0] + 2 * v, [], states=3, noise=within(0, 1, 0)), [2]),
        (sv.NonlinearModel(lambda x, u, v: x + v + [x[0], 0, 0], [], states=3, noise=within(0, 0, 1)), [1]),
        (sv.NonlinearModel(lambda x, u, v: x + v, [], states=3, noise=lambda k: within(k, k, k)), []),
        (sv.Model(np.eye(3), [], noise_gain=[[1], [0], [0]], input_gain=[[0], [1], [0]]), [2]),
        (sv.Model(lambda k: np.eye(3) * (1 + k), []), []),
        (sv.ContinuousModel(np.diag([0, 1, 0]), [], uncertainty=sv.LFR([[1], [0], [0]], [[1, 1, 1]])), [2]),
    ],
)
def test_only_a_state_that_never_moves_is_a_constant(model, places):
    assert long_memory.constants_of(model, PRIOR).tolist() == places
