"""The window estimator against the exact hull."""

import numpy as np
import pytest

import setvalued as sv
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from tests import reference
from tests.estimators.kinds import SQUARE, UNIT, assert_bounds, assert_encloses, assert_holds
from tests.oracles import exact_hull, polygon_hull
from tests.systems import random_system, varying_system

LINEAR = tracking_model(model_error=False)


def excess(trajectory, lower, upper):
    """Return, for each state, the share by which its mean width is too large."""
    return (trajectory.upper - trajectory.lower).mean(axis=0) / (upper - lower).mean(axis=0) - 1


def cora(name, steps=None):
    case = reference.load("cora_benchmarks.json")[name]
    return case, *reference.cora_system(case), case["measurements"][:steps], case["inputs"][:steps]


@pytest.mark.parametrize("bound", ["ellipsoid", "box"])
def test_the_two_oracles_agree(bound):
    rows = sv.simulate(LINEAR, START, 8).measurements
    rows[3], rows[5, 0] = np.nan, np.nan
    polygon = polygon_hull(rows, model_error=False, bound=bound)
    np.testing.assert_allclose(polygon, exact_hull(LINEAR, tracking_initial(bound), rows), atol=2e-3)


@pytest.mark.parametrize("model_error", [False, True])
def test_tracking_is_within_two_percent_of_the_hull(model_error):
    model, excesses = tracking_model(model_error=model_error), []
    for seed in range(3):
        rows = sv.simulate(model, START, 50, seed=seed).measurements
        trajectory = sv.WindowEstimator(model, tracking_initial()).run(rows)
        hull = polygon_hull(rows, model_error=model_error)
        excesses.append(excess(trajectory, *hull))
        if not model_error:  # With it, the true set is not convex and the polygon is itself too wide.
            assert_encloses(trajectory, *hull)
    assert np.max(excesses) < 0.02


def test_random_stable_systems_are_within_five_percent_on_average():
    excesses = []
    for seed in range(15):
        model, initial = random_system(seed)
        rows = sv.simulate(model, initial, 14, seed=seed).measurements
        trajectory = sv.WindowEstimator(model, initial).run(rows)[4::3]
        hull = exact_hull(model, initial, rows, steps=range(4, 14, 3))
        assert_encloses(trajectory, *hull)
        excesses.append(excess(trajectory, *hull).mean())
    assert np.mean(excesses) < 0.05


@pytest.mark.parametrize("name", ["alamo_2state_nominal", "vehicle_2state"])
def test_coras_two_state_systems_end_within_two_percent(name):
    case, model, initial, rows, inputs = cora(name)
    hull = np.array([[case["exact_final_lower"]], [case["exact_final_upper"]]])
    np.testing.assert_allclose(exact_hull(model, initial, rows, inputs, steps=[-1]), hull, atol=1e-7)
    last = sv.WindowEstimator(model, initial).run(rows, inputs)[-1:]
    assert_encloses(last, *hull)
    assert excess(last, *hull).max() < 0.02


def test_a_long_window_tames_the_six_state_tank():
    _, model, initial, rows, inputs = cora("tank_6state", 60)
    last = sv.WindowEstimator(model, initial, window=40).run(rows, inputs)[-1:]
    hull = exact_hull(model, initial, rows, inputs, steps=[-1])
    assert_encloses(last, *hull)
    assert excess(last, *hull).max() < 0.5


@pytest.mark.parametrize("solver", ["auto", "newton"])
def test_the_whole_history_is_exact_in_filter_and_smoother(solver):
    model, initial, inputs = varying_system()
    rows = sv.simulate(model, initial, len(inputs), inputs=inputs).measurements
    rows[2], rows[4, 1] = np.nan, np.nan
    estimator = sv.WindowEstimator(model, initial, window=None, solver=solver)
    assert_bounds(estimator.run(rows, inputs), *exact_hull(model, initial, rows, inputs), 1e-4)
    assert_bounds(
        estimator.smooth(rows, inputs), *exact_hull(model, initial, rows, inputs, smooth=True), 1e-4
    )


@pytest.mark.parametrize(("window", "allowed"), [(None, 1e-5), (14, 1e-3)])
def test_long_windows_are_exact_or_nearly(window, allowed):
    states, rows = sv.simulate(LINEAR, START, 24)
    estimator = sv.WindowEstimator(LINEAR, tracking_initial(), window=window)
    for smooth, trajectory in enumerate([estimator.run(rows), estimator.smooth(rows)]):
        hull = exact_hull(LINEAR, tracking_initial(), rows, steps=range(3, 24, 4), smooth=smooth)
        assert_holds(trajectory, states)
        assert_encloses(trajectory[3::4], *hull)
        assert excess(trajectory[3::4], *hull).max() < allowed


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize("model_error", [False, True])
def test_smoothing_narrows_and_still_holds(window, model_error):
    model = tracking_model(model_error=model_error)
    states, rows = sv.simulate(model, START, 20)
    estimator = sv.WindowEstimator(model, tracking_initial(), window=window)
    filtered, smoothed = estimator.run(rows), estimator.smooth(rows)
    assert_holds(smoothed, states)
    assert (filtered.lower <= smoothed.lower).all() and (smoothed.upper <= filtered.upper).all()
    assert smoothed.radius[:, 1].mean() < 0.8 * filtered.radius[:, 1].mean()
    if not model_error:
        hull = exact_hull(model, tracking_initial(), rows, smooth=True)
        assert_encloses(smoothed, *hull)
        assert window == 1 or excess(smoothed, *hull).max() < 0.02


def test_parameters_are_identified_from_varying_regressors():
    regressors = np.random.default_rng(0).standard_normal((25, 2))
    model = sv.Model(np.eye(2), [sv.Sensor(regressors.__getitem__, noise=sv.Box(-0.1, 0.1))])
    rows = sv.simulate(model, [0.3, -0.6], 25).measurements
    trajectory = sv.WindowEstimator(model, SQUARE, window=None).run(rows)
    assert_bounds(trajectory[-1:], *exact_hull(model, SQUARE, rows, steps=[-1]), 1e-6)


def test_bad_windows_are_refused():
    for window in (0, 2.5, True, "long"):
        with pytest.raises(sv.ModelError, match="window"):
            sv.WindowEstimator(sv.Model(1, []), UNIT, window=window)
