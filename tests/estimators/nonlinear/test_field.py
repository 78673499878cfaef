"""Outliers and periods, against every pattern and every winding taken one by one."""

from itertools import product

import numpy as np
import pytest

import setvalued as sv
from tests import everyday
from tests.everyday import within
from tests.oracles import exact_hull


def allowed(wild, heard, q, m):
    wild = np.array(wild)[heard]
    return all(wild[k : k + m].sum() <= q for k in range(len(wild)))


def walk(rows, inputs):
    """Return the exact filtered intervals of x ← x + u ± 0.1, read to ±0.2, or None."""
    low, high, found = -5.0, 5.0, []
    for k, y in enumerate(rows):
        low, high = (low + inputs[k - 1] - 0.1, high + inputs[k - 1] + 0.1) if k else (low, high)
        low, high = np.fmax(low, y - 0.2), np.fmin(high, y + 0.2)
        if low > high:
            return None
        found.append((low, high))
    return found


@pytest.mark.parametrize("outliers", [(1, 4), (2, 5)])
@pytest.mark.parametrize("kind", ["linear", "nonlinear", "two states"])
def test_outliers_give_the_hull_over_all_patterns(outliers, kind):
    options, inputs, size = (
        {"noise": within(0.2), "outliers": outliers, "name": "probe"},
        np.arange(10) / 20,
        1,
    )
    sensor = sv.NonlinearSensor(lambda x, u: x, **options) if kind == "nonlinear" else sv.Sensor(1, **options)
    model = sv.Model(1, [sensor], noise=within(0.1), input_gain=1)
    rows = sv.simulate(model, [0], 10, inputs=inputs).measurements[:, 0]
    rows[2], rows[6] = np.nan, rows[6] + 3
    if kind == "two states":
        model, size = (
            sv.Model(np.eye(2), [sv.Sensor([1, 0], **options)], noise=within(0.1, 1), input_gain=[1, 0]),
            2,
        )
    estimator = sv.WindowEstimator(model, within(*[5] * size))
    found, smoothed = estimator.run(rows, inputs), estimator.smooth(rows, inputs)
    for k in range(10):
        patterns = [
            p for p in product((0, 1), repeat=k + 1) if allowed(p, ~np.isnan(rows[: k + 1]), *outliers)
        ]
        ends = np.array(
            [ends[-1] for p in patterns if (ends := walk(np.where(p, np.nan, rows[: k + 1]), inputs))]
        )
        low, high = ends.min(), ends.max()
        assert found.lower[k, 0] <= low and high <= found.upper[k, 0] <= found.lower[k, 0] + 1.05 * (
            high - low
        )
        estimator = sv.WindowEstimator.from_json(estimator.to_json(), model)
        online = estimator.step(rows[k], inputs[k - 1] if k else None)
        assert (online.lower == found.lower[k]).all() and online.faulty == found.faulty[k]
    assert found.faulty == smoothed.faulty == ((),) * 6 + (("probe",),) + ((),) * 3
    assert (smoothed.radius <= found.radius + 1e-12).all() and smoothed.radius[0, 0] < 0.6
    with pytest.raises(sv.InconsistentDataError, match="outliers allowed") as caught:
        estimator.run([0, 0, 0, 0, 9, 9, 9], np.zeros(7))
    assert caught.value.step == 4 + outliers[0]


def test_a_tracker_with_outliers_is_near_the_hull_over_all_patterns():
    case = everyday.simulated(everyday.vehicle(0.5), within(5, 5), 9)
    model, rows = (
        case.model.with_sensors([sv.Sensor([1, 0], noise=within(1), outliers=(1, 5))]),
        case.rows[:, 0],
    )
    found, every = sv.WindowEstimator(model, case.initial).run(rows)[-1], np.ones(9, bool)
    patterns = [p for p in product((0, 1), repeat=9) if allowed(p, every, 1, 5)]
    hulls = np.array(
        [exact_hull(case.model, case.initial, np.where(p, np.nan, rows), steps=[8]) for p in patterns]
    )
    lower, upper = hulls[:, 0, 0].min(axis=0), hulls[:, 1, 0].max(axis=0)
    assert (found.lower <= lower + 1e-6).all() and (upper - 1e-6 <= found.upper).all()
    assert (found.upper - found.lower <= 1.05 * (upper - lower)).all()


@pytest.mark.parametrize("kind", [sv.WindowEstimator, sv.CentralizedEstimator])
def test_a_period_unwraps_a_compass(kind):
    headings = np.array([350.0, 354, 359, 362, 367, 363, 358])
    model = sv.Model(1, [sv.Sensor(1, noise=within(2), period=360)], noise=within(4))
    found = kind(model, sv.Box(340, 360)).run(headings % 360)
    assert found.lower[:, 0] == pytest.approx([348, 352, 357, 360, 365, 361, 357], abs=1e-6)
    assert found.upper[:, 0] == pytest.approx([352, 356, 360, 364, 368, 365, 360], abs=1e-6)


def test_two_periods_find_the_one_winding_that_fits_both():
    sensors = [sv.Sensor(1, noise=within(0.1), period=period) for period in (7, 9)]
    estimator = sv.WindowEstimator(sv.Model(1, sensors), sv.Box(0, 60))
    first = estimator.step([5, np.nan])
    assert [first.contains(x) for x in (5, 8, 40, 43, 54)] == [True, False, True, False, True]
    second = estimator.step([np.nan, 4])
    assert [second.lower[0], second.upper[0]] == pytest.approx([39.9, 40.1])


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: sv.Sensor(1, outliers=(3, 3)), "Keep q below m"),
        (lambda: sv.Sensor(1, outliers=0.1), r"Give \(q, m\)"),
        (lambda: sv.Sensor(np.eye(2), period=360), "each of the 2 outputs"),
        (lambda: sv.Sensor(1, period=-1), "positive"),
        (
            lambda: sv.WindowEstimator(sv.Model(1, [sv.Sensor(1, outliers=(1, 9))] * 9), within(1)),
            "limit of 256",
        ),
        (
            lambda: sv.WindowEstimator(sv.Model(1, [sv.Sensor(1, outliers=(3, 9))]), within(1), max_cells=2),
            "least the 4",
        ),
        (
            lambda: sv.CentralizedEstimator(sv.Model(1, [sv.Sensor(1, outliers=(1, 9))]), within(1)),
            "outliers",
        ),
    ],
)
def test_what_cannot_work_is_refused(attempt, words):
    with pytest.raises(sv.ModelError, match=words):
        attempt()
