import itertools

import numpy as np
import pytest

import setvalued as sv
from tests.estimators.exact import exact_run, holds_exactly
from tests.estimators.kinds import (
    KINDS,
    SQUARE,
    UNIT,
    assert_bounds,
    assert_encloses,
    assert_holds,
    assert_same,
)
from tests.oracles import exact_hull
from tests.systems import random_system

THREE = sv.Model(1, [sv.Sensor(1, noise=UNIT, name=name) for name in "abc"], noise=UNIT)
WIDE = sv.Box(-10, 10)


@pytest.fixture(params=["ellipsoid", "box", "axes", "weighted box", "window"])
def make(request):
    return KINDS[request.param]


@pytest.mark.parametrize(
    ("row", "faulty", "lower", "upper"),
    [
        ([0, 0.5, 1], "", -0.5, 1.5),
        ([0, 0.5, 5], "c", -0.5, 1),
        ([0, 0.5, -1.7e308], "c", -0.5, 1),
        ([-1.5, 0, 1.5], "", -1, 1),  # One of a and c is wrong, but either could be.
        ([0, 5, np.nan], "", -1, 6),
        ([0, 50, np.nan], "b", -1, 1),
        ([0, np.nan, np.nan], "", -10, 10),
        ([50, np.nan, np.nan], "a", -10, 10),
        ([np.nan] * 3, "", -10, 10),
    ],
)
def test_only_proven_faults_are_named(make, row, faulty, lower, upper):
    estimate = make(THREE, WIDE, max_faulty=1).step(row)
    assert estimate.faulty == tuple(faulty)
    # Sides that share their multipliers overshoot where two intervals overlap in part.
    assert_bounds(estimate, [lower], [upper], 1e-4 if make in (KINDS["box"], KINDS["window"]) else 0.5)
    assert estimate.contains(lower) and estimate.contains(upper)


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("bound", ["ellipsoid", "box"])
def test_the_conic_solvers_convict_too(solver, bound):
    estimator = sv.CentralizedEstimator(THREE, WIDE, bound=bound, solver=solver, max_faulty=1)
    estimate = estimator.step([0, 0.5, 2.6])
    assert estimate.faulty == ("c",)
    assert_same(
        estimate, sv.CentralizedEstimator(THREE, WIDE, bound=bound, max_faulty=1).step([0, 0.5, 2.6]), 1e-2
    )


def test_too_many_faults_raise_and_change_nothing(make):
    estimator = make(THREE, WIDE, max_faulty=1)
    with pytest.raises(sv.InconsistentDataError, match="more than 1") as caught:
        estimator.step([-5, 0, 5])
    assert (caught.value.step, caught.value.sensors) == (0, ("a", "b", "c"))
    assert estimator.step([0, 0, 0]).step == 0
    assert_bounds(make(THREE, WIDE, max_faulty=2).step([-5, 0, 5]), [-6], [6], 1e-4)


def corrupt(model, rows, count, rng, sizes):
    """Spoil other sensors at each step, and return their names."""
    wrong = [rng.choice(len(model.sensors), count, replace=False) for _ in rows]
    for row, sensors in zip(rows, wrong, strict=True):
        for i in sensors:
            row[model.sensor_slices[i]] += rng.choice(sizes) * rng.choice([-1, 1])
    return [{model.sensor_names[i] for i in sensors} for sensors in wrong]


@pytest.mark.parametrize(
    ("seed", "lfr", "sensors", "count"), [(1, "none", 3, 1), (2, "full", 3, 1), (3, "none", 5, 2)]
)
def test_the_wrong_sensors_change_at_every_step(make, seed, lfr, sensors, count):
    model, initial = random_system(seed, lfr, states=2, sensors=sensors)
    states, rows = sv.simulate(model, initial, 12, seed=seed)
    wrong = corrupt(model, rows, count, np.random.default_rng(seed), [0.3, 1, 2, 1e3])
    estimator = make(model, initial, max_faulty=count)
    for method in ("run", "smooth") if make is sv.WindowEstimator else ("run",):
        trajectory = getattr(estimator, method)(rows)
        assert_holds(trajectory, states)
        assert any(trajectory.faulty)
        assert all(set(named) <= guilty for named, guilty in zip(trajectory.faulty, wrong, strict=True))


@pytest.mark.filterwarnings("ignore::setvalued.SolverWarning")
@pytest.mark.parametrize("seed", range(4))
def test_degenerate_unions_in_exact_arithmetic(make, seed):
    model, initial, states, rows = exact_run(seed, sensors=3, spread=20 * (seed % 2))
    wrong = corrupt(model, rows, 1, np.random.default_rng(seed), [0, 0.25, 1, 4])
    trajectory = make(model, initial, max_faulty=1, solver="newton").run(rows)
    assert_holds(trajectory, states)
    for estimate, x, guilty in zip(trajectory, states, wrong, strict=True):
        assert all(holds_exactly(region, x) for region in estimate.sets) and set(estimate.faulty) <= guilty


def test_bounds_cover_every_history_of_faults():
    sensors = [sv.Sensor(row, noise=UNIT) for row in ([1, 0], [1, 0.5], [1, -0.5])]
    model = sv.Model(
        [[1, 1], [0, 1]], sensors, noise_gain=0.2 * np.eye(2), state_bounds=sv.Box([-9, -1], [9, 0.8])
    )
    rows = np.array([[1.5, 0, -0.3], [0.2, -1.4, 0.6], [0.1, 0.9, 2.4]])
    hulls = [
        exact_hull(model, SQUARE, np.where(np.eye(3)[list(history)], np.nan, rows), smooth=True)
        for history in itertools.product(range(3), repeat=3)
    ]
    lower, upper = np.min(hulls, axis=0)[0], np.max(hulls, axis=0)[1]
    for kind in ("ellipsoid", "box", "axes"):
        assert_encloses(KINDS[kind](model, SQUARE, max_faulty=1).run(rows)[-1], lower[-1], upper[-1])
    for window in (1, 3, None):
        assert_encloses(
            sv.WindowEstimator(model, SQUARE, window=window, max_faulty=1).smooth(rows), lower, upper
        )


def test_a_long_window_trusts_no_suspect():
    model, initial = random_system(1, states=2, sensors=3)
    states, rows = sv.simulate(model, initial, 16)
    corrupt(model, rows, 1, np.random.default_rng(0), [0.3, 1, 2])
    assert_holds(sv.WindowEstimator(model, initial, window=None, max_faulty=1).smooth(rows), states)


@pytest.mark.parametrize(
    ("sensors", "count", "message"),
    [
        (3, 3, "no reading could be trusted"),
        (3, -1, "max_faulty"),
        (3, 0.5, "max_faulty"),
        (200, 100, "limit"),
    ],
)
def test_impossible_counts_are_refused_at_once(make, sensors, count, message):
    with pytest.raises(sv.ModelError, match=message):
        make(sv.Model(1, [sv.Sensor(1, noise=UNIT)] * sensors), UNIT, max_faulty=count)
