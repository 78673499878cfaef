"""However the rows arrive, and wherever a run is cut, the default window gives the same numbers."""

import json
import pickle
from pathlib import Path

import numba
import numpy as np
import pytest

import setvalued as sv
from tests import everyday
from tests.estimators.distributed.stored_models import AUTOMATIC, automatic_rows
from tests.estimators.kinds import assert_encloses, assert_same
from tests.everyday import PLAIN, VARIED, within
from tests.oracles import exact_hull

STORED = Path(__file__).parents[1] / "estimators" / "distributed" / "stored"
CASES = {"vehicle": PLAIN["vehicle, 100 Hz"], **VARIED, "model error": everyday.dragged}


def take(estimator, case, k):
    last_input = case.inputs[k - 1] if k and case.inputs is not None else None
    return estimator.step(case.rows[k], last_input, time=None if case.times is None else case.times[k])


@pytest.mark.parametrize("name", CASES)
def test_run_equals_stepping_through_saves_and_pickles(name):
    case = CASES[name](90)
    case.rows[40:46] = np.nan
    expected, estimator = case.run(), case.estimator()
    for k in range(90):
        if k % 16 in (0, 7):
            estimator = sv.WindowEstimator.from_json(estimator.to_json(), case.model)
        if k == 50 and name != "varying regressors":
            estimator = pickle.loads(pickle.dumps(estimator))
        estimate = take(estimator, case, k)
        assert_same(estimate, expected[k])
    assert estimate.sets == expected[-1].sets
    assert estimator.restarted().next_step == 0 and estimator.next_step == 90


def test_a_successor_that_is_late_gives_the_same_numbers():
    """With noise on its bounds, its first solves take more rows than were planned."""
    model = everyday.sampled(np.eye(4, k=2), np.eye(4, 2, -2), 1e-3, {0: 0.1, 1: 0.1})
    rows = sv.simulate(model, np.zeros(4), 90, noise="boundary", seed=6).measurements
    estimator, late = sv.WindowEstimator(model, within(5, 5, 5, 5)), 0
    for row, expected in zip(rows, estimator.run(rows), strict=True):
        assert_same(estimator.step(row), expected)
        blocks, lengths = estimator._online[1].blocks, estimator._online[1].lengths
        if blocks[-1].stop >= blocks[lengths.start].first + lengths.far or late:
            estimator, late = sv.WindowEstimator.from_json(estimator.to_json(), model), late + 1
    assert late


@pytest.mark.parametrize("keywords", [{}, {"delay": 2}, {"period": [1e3]}], ids=str)
def test_where_most_readings_bind_the_interior_point_method_takes_over(keywords):
    """The sensor is far finer than the noise of one row."""
    transition = everyday.held(np.eye(4, k=1) - np.eye(4, k=-1) - 0.1 * np.eye(4), [0, 0, 0, 1], 0.1)[0]
    sensor = sv.Sensor([1, 0.5, 0, -1], noise=within(0.2), **keywords)
    model, outputs = sv.Model(transition, [sensor], noise=within(1, 1, 1, 1)), np.ones((1, 4))
    states, rows = sv.simulate(model, np.zeros(4), 90)
    estimator = sv.WindowEstimator(model, within(9, 9, 9, 9), outputs=outputs)
    bounds, certified, smoothed = (
        estimator.run(rows),
        estimator.run(rows, certify=True),
        estimator.smooth(rows),
    )
    assert all(each.contains(states).all() for each in (bounds, certified, smoothed))
    assert sv.verify(certified.proof).steps == 90
    for k, (row, expected) in enumerate(zip(rows, bounds, strict=True)):
        estimator = sv.WindowEstimator.from_json(estimator.to_json(), model) if k % 16 == 0 else estimator
        assert_same(estimator.step(row), expected)
    assert estimator._online[1].lengths.interior and estimator.program(None).is_dcp()
    assert_same(estimator.predict(1)[0], estimator.step(None))
    if not keywords:
        both, found = np.vstack([np.eye(4), outputs]), np.r_[bounds.radius[-1], bounds.outputs.radius[-1]]
        lower, upper = exact_hull(model, within(9, 9, 9, 9), rows, steps=[-1], directions=both)
        assert_encloses(bounds[-1:], lower[:, :4], upper[:, :4])
        assert (2 * found / (upper - lower)).min() > 1 - 1e-6 and (2 * found / (upper - lower)).max() < 1.03


def test_handing_over_asks_no_function_of_the_step_about_old_rows():
    """A live loop has only the newest row's regressors at hand."""
    rng, start = np.random.default_rng(0), within(9, 9, 9, 9)
    transition = everyday.held(np.eye(4, k=1) - np.eye(4, k=-1) - 0.1 * np.eye(4), [0, 0, 0, 1], 0.1)[0]
    regressors = [1, 0.5, 0, -1] + 0.05 * rng.standard_normal((80, 1, 4))

    def model(observation):
        return sv.Model(transition, [sv.Sensor(observation, noise=within(0.2))], noise=within(1, 1, 1, 1))

    logged, now = model(regressors.__getitem__), [0]
    states, rows = sv.simulate(logged, np.zeros(4), 80)
    live = sv.WindowEstimator(model(lambda k: regressors[now[0]]), start)
    for now[0], expected in enumerate(sv.WindowEstimator(logged, start).run(rows)):
        assert_same(estimate := live.step(rows[now[0]]), expected)
        assert estimate.contains(states[now[0]])
    assert live._online[1].lengths.interior


def test_the_number_of_cores_does_not_matter(monkeypatch):
    monkeypatch.setattr("setvalued.horizon.long_window.WORK_PER_JOB", 1)
    case, runs = everyday.masses(200), []
    for cores in (1, 2, 5):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", cores)
        runs.append(case.run())
    assert_same(runs[0], runs[1])
    assert_same(runs[0], runs[2])


def test_a_forecast_equals_rows_with_no_values():
    case = everyday.driven(100)
    case.rows[60:] = np.nan
    estimator = case.estimator()
    for k in range(60):
        take(estimator, case, k)
    assert_same(estimator.predict(40, case.inputs[59:99]), case.run()[60:])


@pytest.mark.parametrize("name", ["vehicle", "model error"])
@pytest.mark.parametrize("step", [20, 31, 32, 57])
def test_a_contradiction_names_its_row_and_loses_nothing(name, step):
    case = CASES[name](60)
    expected, good, estimator = case.run(), case.rows[step].copy(), case.estimator()
    case.rows[step] += 3
    with pytest.raises(sv.InconsistentDataError) as whole:
        case.run()
    with pytest.raises(sv.InconsistentDataError) as stepped:
        for k in range(60):
            take(estimator, case, k)
    assert whole.value.step == stepped.value.step == step
    assert whole.value.sensors == case.model.sensor_names
    case.rows[step] = good
    assert_same(take(estimator, case, step), expected[step])


def test_the_memory_does_not_grow():
    case = everyday.simulated(everyday.vehicle(0.1), within(20, 20), 1200)
    estimator, sizes = case.estimator(), []
    for k in range(1200):
        take(estimator, case, k)
        if k % 100 == 99:
            sizes.append(len(estimator.to_json()))
    assert max(sizes[6:]) < 1.5 * max(sizes[:6]) < 60_000


@pytest.mark.parametrize("name", AUTOMATIC)
def test_a_stored_state_of_format_2_goes_on(name):
    model, initial = AUTOMATIC[name]
    path, rows = STORED / f"{name}-2.json", automatic_rows()
    resumed = sv.WindowEstimator.load(path, model)
    assert json.loads(path.read_text())["format"] == 2 and resumed.next_step == 20
    last = [resumed.step(row) for row in rows[20:]][-1]
    np.testing.assert_allclose(
        last.radius, sv.WindowEstimator(model, initial).run(rows).radius[-1], rtol=0.02
    )
