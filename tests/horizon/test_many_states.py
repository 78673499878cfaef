"""Large systems in the simplex window, against linear programs over the whole log."""

import copy
import json
import pickle

import numpy as np
import pytest

import setvalued as sv
from tests import reference
from tests.estimators.kinds import assert_same
from tests.large import SYSTEMS, boxed, exact_range
from tests.oracles import exact_hull
from tests.soak.trial import Trial, run_trial

SIZE = 16


def logged(name, steps, **keywords):
    model, initial, outputs = SYSTEMS[name](SIZE)
    return model, initial, outputs, *sv.simulate(model, initial, steps, **keywords)


def ratio(lower, upper, exact):
    assert (lower <= exact[0] + 1e-6).all() and (exact[1] - 1e-6 <= upper).all()
    return ((upper - lower) / (exact[1] - exact[0])).max()


@pytest.mark.parametrize("name", SYSTEMS)
def test_outputs_are_near_exact_and_the_states_hold(name):
    model, initial, outputs, states, rows = logged(name, 150)
    rows[60:64], rows[90, 0] = np.nan, np.nan
    bounds, steps = sv.WindowEstimator(model, initial, outputs=outputs).run(rows), [63, 149]
    exact = exact_range(model, initial, rows, steps=steps, directions=outputs)
    assert ratio(bounds.outputs.lower[steps], bounds.outputs.upper[steps], exact) < 1.05
    assert bounds.outputs.contains(states @ outputs.T).all()
    assert (bounds.lower <= states).all() and (states <= bounds.upper).all()


def test_without_outputs_every_state_is_near_exact():
    model, initial, _, _, rows = logged("rod", 110)
    bounds, exact = (
        sv.WindowEstimator(model, initial).run(rows),
        exact_range(model, initial, rows, [109], np.eye(SIZE)[::4]),
    )
    assert ratio(bounds.lower[-1:, ::4], bounds.upper[-1:, ::4], exact) < 1.05


def test_a_window_that_is_too_costly_turns_early(monkeypatch):
    """Every state turns fast and has its own noise, so no basis lasts."""
    monkeypatch.setattr("setvalued.horizon.simplex_window.MOST_WORK", 2e7)
    rng = np.random.default_rng(0)
    turn, observation = np.linalg.qr(rng.standard_normal((20, 20)))[0], rng.standard_normal((8, 20))
    model, initial, _ = boxed(0.7 * turn, 0.05 * np.eye(20), observation, 0.5, 1, None)
    rows, estimator = sv.simulate(model, initial, 30).measurements, sv.WindowEstimator(model, initial)
    bounds, exact = estimator.run(rows), exact_range(model, initial, rows, [29], np.eye(20)[:1])
    assert ratio(bounds.lower[-1:, :1], bounds.upper[-1:, :1], exact) < 1.05
    for row, expected in zip(rows, bounds, strict=True):
        assert_same(estimator.step(row), expected)
    assert len(json.loads(estimator.to_json())["memory"]["blocks"][0]["arrival"]["sets"]) > 0


def dense(rng, *modes):
    """Return a dense transition with these modes among stable ones."""
    turn = np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0]
    return turn * np.r_[modes, rng.uniform(-0.9, 0.9, SIZE - len(modes))] @ turn.T


@pytest.mark.parametrize("mode", [0.99, 1.1, 1.5])
def test_a_dense_motion_is_near_exact_however_it_grows(mode):
    rng = np.random.default_rng(1)
    gain, observation, outputs = np.split(rng.standard_normal((5, SIZE)), [2, 4])
    model, initial, _ = boxed(dense(rng, mode, -1.05), 0.05 * gain.T, observation, 0.2, 1, None)
    rows, steps = rng.uniform(-0.1, 0.1, (90, 2)), [40, 44, 47, 89]
    found = sv.WindowEstimator(model, initial, outputs=outputs).run(rows).outputs
    exact = np.array(exact_hull(model, initial, rows, steps=steps, directions=outputs))
    assert ratio(found.lower[steps], found.upper[steps], exact) < 1.05


@pytest.mark.parametrize("mode", [2.5, 3, 4, 6])
def test_no_row_is_left_with_a_tableau_that_growth_has_spoilt(mode):
    rng, size = np.random.default_rng(1), 40
    turn = np.linalg.qr(rng.standard_normal((size, size)))[0]
    transition = turn * np.r_[mode, rng.uniform(-0.9, 0.9, size - 1)] @ turn.T
    gain, observation, outputs = np.split(rng.standard_normal((5, size)), [2, 4])
    model, initial, _ = boxed(transition, 0.05 * gain.T, observation, 0.2, 1, None)
    rows, estimator = rng.uniform(-0.1, 0.1, (24, 2)), sv.WindowEstimator(model, initial, outputs=outputs)
    bounds, exact = estimator.run(rows), np.array(exact_hull(model, initial, rows, directions=outputs))
    assert ratio(bounds.outputs.lower, bounds.outputs.upper, exact) < 1.3
    for row, expected in zip(rows, bounds, strict=True):
        assert_same(estimator.step(row), expected)


def test_an_output_that_meets_an_unstable_mode_late():
    """The last state is a constant. From row 80 on, a sensor reads it beside the first state."""
    rng, axes = np.random.default_rng(2), np.eye(SIZE + 1)
    transition = np.pad(dense(rng, 1.5), (0, 1)) + np.diag(axes[-1])
    gain, observation = np.split(np.pad(rng.standard_normal((4, SIZE)), [(0, 0), (0, 1)]), 2)
    observation = np.vstack([observation, axes[0] + axes[-1]])
    model, initial, _ = boxed(transition, 0.05 * gain.T, observation, 0.2, 10, None)
    rows = np.zeros((90, 3))
    rows[:80, 2] = np.nan
    found = sv.WindowEstimator(model, initial, outputs=axes[-1:]).run(rows).outputs
    exact = np.array(exact_hull(model, initial, rows, steps=[89], directions=axes[-1:]))
    assert ratio(found.lower[-1:], found.upper[-1:], exact) < 1.05


def test_support_and_contains_solve_in_any_direction():
    model, initial, outputs, states, rows = logged("chain", 90)
    estimator = sv.WindowEstimator(model, initial, outputs=outputs)
    direction, bounds = np.random.default_rng(0).standard_normal((1, SIZE)), estimator.run(rows)
    stepped = [estimator.step(row) for row in rows]
    for k in (89, 70, 71):
        exact = exact_range(model, initial, rows, steps=[k], directions=direction)
        for estimate in (stepped[k], bounds[k], pickle.loads(pickle.dumps(bounds[k]))):
            sides = np.array([[[-estimate.support(-direction[0])]], [[estimate.support(direction[0])]]])
            assert ratio(*sides, exact) < 1.05
            beyond = states[k] + direction[0] * 1.1 * (sides[1] - sides[0]).item() / (direction**2).sum()
            assert estimate.contains(states[k]) and not estimate.contains(beyond)
    assert_same(estimator.step(None), estimator.run([*rows, [np.nan] * model.outputs])[-1])


@pytest.mark.parametrize("name", ["rod", "chain"])
def test_smoothing(name):
    model, initial, outputs, states, rows = logged(name, 130)
    estimator, steps = sv.WindowEstimator(model, initial, outputs=outputs), [0, 40, 100]
    smoothed, filtered = estimator.smooth(rows), estimator.run(rows)
    exact = exact_range(model, initial, rows, steps=steps, directions=outputs, smooth=True)
    assert ratio(smoothed.outputs.lower[steps], smoothed.outputs.upper[steps], exact) < 1.05
    assert (smoothed.outputs.lower >= filtered.outputs.lower).all() and smoothed[40].contains(states[40])
    assert smoothed[40].support(outputs[0]) == pytest.approx(smoothed.outputs.upper[40, 0], abs=1e-2)
    assert smoothed[40].support(outputs[0]) >= exact[1][1, 0] - 1e-6


def test_saves_forecasts_copies_and_errors_leave_the_numbers_alone():
    model, initial, outputs, _, rows = logged("rod", 140)
    estimator = sv.WindowEstimator(model, initial, outputs={"middle": outputs[0], "edge": outputs[1]})
    expected = estimator.run(rows)
    for k, row in enumerate(rows):
        if k % 45 == 44:
            estimator = sv.WindowEstimator.from_json(estimator.to_json(), model)
        if k % 30 == 7:
            estimator.predict(3)
            with pytest.raises(sv.InconsistentDataError):
                estimator.step(row + 5)
        if k == 100:  # A copy shares the large arrays, and writes other rows into them.
            twin = copy.copy(estimator)
            twin.step(None)
        if k == 103:
            other = sv.WindowEstimator(model, initial, outputs=outputs).run(
                [*rows[:100], *[[np.nan] * 3] * 2]
            )
            assert_same(twin.step(None), other[-1])
        estimate = estimator.step(row)
        assert_same(estimate, expected[k])
        assert_same(estimate.outputs, expected.outputs[k])
    assert expected.outputs.states == ("middle", "edge")


def test_round_noises_are_rebuilt_with_their_own_norm():
    model, initial, outputs = SYSTEMS["rod"](24)
    model = sv.Model(model.transition, model.sensors, noise_gain=model.noise_gain)
    rows = sv.simulate(model, initial, 25).measurements
    found = sv.WindowEstimator(model, initial, outputs=outputs).run(rows).outputs
    exact = exact_hull(model, initial, rows, steps=[24], directions=outputs)
    assert ratio(found.lower[-1:], found.upper[-1:], exact) < 1.05


@pytest.mark.parametrize("name", ["rod", "building"])
def test_the_reference_systems(name):
    case = reference.large_systems()[name]
    found = sv.WindowEstimator(*reference.boxed_system(case), outputs=case["outputs"]).run(
        case["measurements"][:201]
    )
    steps, exact = case["rows"][:2], (case["exact_lower"][:2], case["exact_upper"][:2])
    widths = (found.outputs.upper - found.outputs.lower)[steps] / (exact[1] - exact[0])
    assert widths.min() > 1 - 1e-4 and widths.max() < 1.05


@pytest.mark.parametrize("first", [57_322, 58_102, *range(0, 240, 60)])
def test_the_soak_with_every_system_treated_as_large(first, monkeypatch):
    """Zonotopes, and smoothing by tableaux. The first two seeds begin so wide that a tableau is given up."""
    monkeypatch.setattr("setvalued.horizon.arrivals.FEW_STATES", 1)
    for seed in range(first, first + (60 if first < 1000 else 1)):
        trial = Trial(seed)
        if trial.kind == "Window" and "window" not in trial.options and not trial.system.lfr:
            assert not (report := run_trial(seed)).failures, str(report)
