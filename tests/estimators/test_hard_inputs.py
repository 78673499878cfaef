"""Inputs of kinds that have broken other filters. Sets that touch or miss are with the contradictions."""

import numpy as np
import pandas as pd
import pytest

import setvalued as sv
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
from tests.systems import varying_system

F, IDENTITY = np.array([[0.9, 0.5], [-0.3, 0.8]]), np.eye(2)
NOISY, EXACT = sv.Sensor([1, 0], noise=UNIT), sv.Sensor([0.3, 0.7])
PLAIN = sv.Model(F, [NOISY], noise=SQUARE)
DEGENERATE = {
    "flat start": (PLAIN, sv.Ellipsoid([1, 2], [[1, 2], [2, 4]])),
    "flat box": (PLAIN, sv.Box([0, 1], [2, 1])),
    "point": (PLAIN, sv.Ellipsoid([1, 2], np.zeros((2, 2)))),
    "point for ever": (sv.Model(F, [NOISY]), sv.Box([1, 2], [1, 2])),
    "flat noise": (sv.Model(F, [NOISY], noise=sv.Ellipsoid([0, 1], [[0, 0], [0, 1]])), SQUARE),
    "singular transition": (sv.Model([[1, 2], [0.5, 1]], [NOISY], noise_gain=[2, 1]), SQUARE),
    "zero transition": (sv.Model(np.zeros((2, 2)), [NOISY]), SQUARE),
    "no process noise": (sv.Model(F, [NOISY]), SQUARE),
    "exact sensor": (sv.Model(F, [EXACT], noise=SQUARE), SQUARE),
    "exact sensor twice": (sv.Model(F, [EXACT, EXACT], noise=SQUARE), SQUARE),
    "all exact": (sv.Model(F, [EXACT, sv.Sensor(IDENTITY)]), SQUARE),
    "outputs that share one noise": (sv.Model(F, [sv.Sensor([[1, 0], [3, 0]], noise_gain=[1, 3])]), SQUARE),
    "blind sensor": (sv.Model(F, [sv.Sensor([0, 0], noise=UNIT), sv.Sensor([0, 0])], noise=SQUARE), SQUARE),
    "asymmetric by rounding": (PLAIN, sv.Ellipsoid([0, 0], [[2, 1 + 1e-15], [1, 2]])),
    "indefinite by rounding": (PLAIN, sv.Ellipsoid([0, 0], [[1, 1 + 1e-15], [1 + 1e-15, 1]])),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_models_give_valid_estimates(make, name):
    model, initial = DEGENERATE[name]
    states, rows = sv.simulate(model, initial, 4)
    trajectory = make(model, initial).run(rows)
    assert_holds(trajectory, states)
    lower, upper = exact_hull(model, initial, rows, steps=[-1])
    assert_encloses(trajectory[-1:], lower, upper)
    assert trajectory.radius[-1].max() <= 10 * (upper - lower).max() + 1e-6


@pytest.mark.parametrize("name", ["point for ever", "exact sensor twice", "all exact"])
def test_degenerate_models_on_each_solver(on_each_solver, name):
    model, initial = DEGENERATE[name]
    states, rows = sv.simulate(model, initial, 2)
    estimate = on_each_solver(model, initial).run(rows)[-1]
    assert estimate.contains(states[-1])
    assert estimate.radius.max() < (5 if model.noise else 1e-6)


def in_units(units, offset=(0, 0), outputs=(1, 1)):
    """Run one problem in the coordinates ``units · x + offset``. The offset must be a position."""
    T, scale = np.diag(units), np.array(outputs, dtype=float)
    inverse = np.linalg.inv(T)
    sensors = [sv.Sensor(s * inverse[0], noise_gain=s * gain) for s, gain in zip(scale, (1, 2), strict=True)]
    model = sv.Model(
        T @ [[1, 1], [0, 1]] @ inverse,
        sensors,
        noise_gain=T @ [[0.5, 0.1], [0, 1]],
        uncertainty=sv.LFR(T @ [1, 0], [0, 0.2] @ inverse),
    )
    rows = np.array([[0.3, 1.1], [1.2, 0.4], [3.1, 2.2], [3.9, 5.3], [6.6, 5.9]]) + offset[0] / units[0]
    return model, sv.Ellipsoid(offset, 25 * T @ T), rows * scale


@pytest.mark.parametrize(
    ("units", "offset", "outputs"),
    [
        ((1e-6, 1e-6), (0, 0), (1e-6, 1e-6)),
        ((1e6, 1e6), (0, 0), (1e6, 1e6)),
        ((1e6, 1e-6), (0, 0), (1e-6, 1e6)),
        ((1, 1), (5e6, 0), (1, 1)),
    ],
)
def test_the_answer_is_the_same_in_any_units(make, units, offset, outputs):
    model, initial, rows = in_units(units, offset, outputs)
    plain_model, plain_initial, plain_rows = in_units((1, 1))
    settings, plain_settings = {}, {}
    if units[0] != units[1] and getattr(make, "func", make) is not sv.WindowEstimator:
        # An objective adds squared widths, so it is the same only if its weights change with the units.
        plain_settings = {"weights": [1, 1]}
        settings = {"weights": np.power(units, -2.0)}
    plain = make(plain_model, plain_initial, **plain_settings).run(plain_rows)
    scaled = make(model, initial, **settings).run(rows)
    assert_bounds(plain, (scaled.lower - offset) / units, (scaled.upper - offset) / units, 1e-3)


@pytest.mark.parametrize(
    "rows",
    [[2], [[2]], 2, (2,), np.array([2]), np.array([[2]], np.uint8), np.float32([2]), pd.Series([2])],
    ids=range(8),
)
def test_scalars_integers_and_one_row(make, rows):
    estimator = make(sv.Model(1, sv.Sensor(2, noise_gain=1), noise_gain=1), sv.Ellipsoid(0, 9))
    trajectory = estimator.run(rows)
    assert trajectory.lower.dtype == np.float64
    assert_bounds(trajectory, [[0.5]], [[1.5]])
    assert_same(estimator.step(rows), trajectory[0])


def test_columns_frames_and_odd_layouts(make):
    model = sv.Model(
        np.array([[1, 1], [0, 1]]), [sv.Sensor(np.eye(2, dtype=int), noise=SQUARE)], noise=SQUARE
    )
    initial, rows = sv.Box([[-3], [-3]], [[3], [3]]), np.array([[1.0, 2], [3, 2], [6, 3]])
    estimator = make(model, initial)
    expected = estimator.run(rows)
    for spelling in (
        rows.astype(int),
        np.asfortranarray(rows),
        rows.repeat(2, 1)[:, ::2],
        pd.DataFrame(rows),
    ):
        assert_same(estimator.run(spelling), expected)
    assert_same(estimator.run(rows[0]), expected[:1])
    assert_same(estimator.step(rows[0][:, None]), expected[0])


@pytest.mark.parametrize(
    "rows",
    [
        [[np.nan, 0.5]],
        [[None, 0.5]],
        np.ma.array([[99, 0.5]], mask=[[True, False]]),
        pd.DataFrame([[None, 0.5]], dtype="Float64"),
    ],
)
def test_the_rest_of_a_partly_missing_reading_is_used(make, rows):
    # The noises are correlated, so the one that is seen keeps its whole range and not that of a slice.
    sensor = sv.Sensor(IDENTITY, noise=sv.Ellipsoid([0, 0], [[1, 0.09], [0.09, 0.01]]))
    alone = sv.Sensor([0, 1], noise_gain=0.1)
    estimate = make(sv.Model(F, [sensor]), SQUARE).run(rows)[0]
    assert_same(estimate, make(sv.Model(F, [alone]), SQUARE).step(0.5), 1e-3)
    assert estimate.contains([1, 0.4]) and estimate.contains([-1, 0.6]) and estimate.radius[1] < 0.5


def test_every_matrix_may_vary_with_inputs(make):
    model, initial, inputs = varying_system()
    states, rows = sv.simulate(model, initial, len(inputs), inputs=inputs)
    trajectory = make(model, initial).run(rows, inputs)
    assert_holds(trajectory, states)
    assert_encloses(trajectory, *exact_hull(model, initial, rows, inputs))


@pytest.mark.parametrize("kind", ["box", "window", "feedback"])
def test_sides_with_their_own_multipliers_bound_a_varying_scalar_exactly(kind):
    make = KINDS[kind]
    model, initial, inputs = varying_system(states=1)
    rows = sv.simulate(model, initial, len(inputs), inputs=inputs).measurements
    assert_bounds(make(model, initial).run(rows, inputs), *exact_hull(model, initial, rows, inputs), 1e-4)


def test_varying_model_error_acts_at_its_own_step(make):
    sensor = sv.Sensor(1, uncertainty=sv.LFR.entrywise(lambda k: 0.25 * (k == 3)))
    model = sv.Model(1, [sensor], uncertainty=sv.LFR(1, lambda k: 0.5 * (k == 1)))
    trajectory = make(model, sv.Box(2, 2)).run([np.nan, np.nan, np.nan, 1.5])
    assert_bounds(trajectory, [[2], [2], [1], [1.2]], [[2], [2], [3], [2]], 1e-4)


def test_callers_may_reuse_their_arrays_and_keep_results(make):
    def build(transition, observation, gain, corner):
        model = sv.Model(transition, [sv.Sensor(observation, noise_gain=1)], noise_gain=gain, input_gain=gain)
        return make(model, sv.Box(-corner, corner))

    arrays = [F.copy(), np.array([1.0, 0]), np.ones(2), np.ones(2)]
    rows, inputs = [0.5, 0.1, 0.9, 1.5, 1], [0.1, 0.2, 0.3, 0.4]
    expected = build(*[array.copy() for array in arrays]).run(rows, inputs)
    estimator, row, push, kept = build(*arrays), np.zeros(1), np.zeros(1), []
    for array in arrays:
        array *= 7
    for row[0], push[0] in zip(rows, [0, *inputs], strict=True):
        kept.append(estimator.step(row, push))
    assert [estimate.sets for estimate in kept] == [estimate.sets for estimate in expected]


def test_a_long_run_stays_valid_and_bounded(make, steps=600):
    model = sv.Model(F, [NOISY, sv.Sensor([1, 1], noise_gain=1)], noise_gain=0.3 * IDENTITY)
    states, rows = sv.simulate(model, SQUARE, steps)
    trajectory = make(model, SQUARE).run(rows)
    assert_holds(trajectory, states)
    assert trajectory.radius[-100:].mean() < 1.2 * trajectory.radius[100:200].mean()
    for region in trajectory[-1].sets:
        if isinstance(region, sv.Ellipsoid):
            P = region.shape_matrix
            assert (P == P.T).all() and np.linalg.eigvalsh(P)[0] > 0


def test_a_state_that_decays_to_nothing_stays_enclosed(make):
    trajectory = make(sv.Model(2.0**-40, [sv.Sensor(1, noise=UNIT)]), UNIT).run(np.zeros(30))
    assert_holds(trajectory, 2.0 ** (-40 * np.arange(30))[:, None])


def test_a_very_wide_start_is_forgotten_at_once(make):
    estimate = make(sv.Model(1, [sv.Sensor(1, noise=UNIT)]), sv.Box(-1e9, 1e9)).step(2)
    assert estimate.contains(1) and estimate.contains(3) and estimate.radius < 1.001
