from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import setvalued as sv
from setvalued.solvers import solver as solving_module
from tests.estimators.kinds import SQUARE, UNIT, assert_bounds, assert_holds, assert_same

DRIFT = sv.ContinuousModel(0, [sv.Sensor(1, noise=UNIT)], noise=sv.Box(-0.1, 0.3), input_gain=1)
OSCILLATOR = np.array([[0, 1], [-4, -0.1]])


def worst_run(dynamics, gain, times, direction, pieces=400):
    """Return the states under the bang-bang noise that pushes the last one farthest along `direction`."""
    states = [np.zeros(len(dynamics))]
    for start, end in pairwise(times):
        h, x = (end - start) / pieces, states[-1]
        flow = expm(h * np.block([[dynamics, gain[:, None]], [np.zeros(len(gain) + 1)]]))[:-1]
        costates = [direction @ expm(dynamics * (times[-1] - end))]
        for _ in range(pieces - 1):
            costates.append(costates[-1] @ flow[:, :-1])
        for costate in reversed(costates):
            x = flow @ np.append(x, np.sign(costate @ flow[:, -1]))
        states.append(x)
    return np.array(states)


@pytest.mark.parametrize(
    ("dynamics", "gain", "times"),
    [
        ([[0, 1], [0, 0]], [0, 1], [0, 1, 1.01, 4]),
        (OSCILLATOR, [0, 1], [0, np.pi, np.pi, 3.5, 20]),
        ([[-1e4, 0], [1e4, -0.1]], [1, 0], [0, 1e-4, 1, 100]),
    ],
    ids=["double integrator", "oscillator", "stiff"],
)
def test_noise_that_switches_between_samples_never_escapes(dynamics, gain, times, make):
    model = sv.ContinuousModel(dynamics, [sv.Sensor([1, 0], noise=UNIT)], noise=UNIT, noise_gain=gain)
    estimator = make(model, sv.Box([0, 0], [0, 0]))
    silent = estimator.predict(len(times), times=times)
    for direction in ([1, 0], [0, -1], [1, -2]):
        states = worst_run(model.dynamics, np.array(gain), times, np.array(direction))
        assert_holds(silent, states)
        assert_holds(estimator.run(states[:, 0] + 0.9, times=times), states)


def test_a_predicted_box_is_close_to_the_worst_run():
    model = sv.ContinuousModel(OSCILLATOR, [], noise=UNIT, noise_gain=[0, 1])
    upper = sv.WindowEstimator(model, sv.Box([0, 0], [0, 0])).predict(3, times=[0, 0.3, 0.5]).upper[-1]
    worst = [worst_run(OSCILLATOR, np.array([0, 1]), [0, 0.3, 0.5], a)[-1] @ a for a in np.eye(2)]
    assert (worst <= upper).all() and (upper <= 1.02 * np.array(worst)).all()


def test_gaps_scale_noise_and_input_and_equal_stamps_do_not_move(make):
    trajectory = make(DRIFT, UNIT).run([np.nan, np.nan, np.nan, 4], [2, 99, -1], times=[10, 12, 12, 12.5])
    assert_bounds(trajectory, [[-1], [2.8], [2.8], [3]], [[1], [5.6], [5.6], [5]], 1e-4)


def test_varying_dynamics_are_held_until_the_next_row(make):
    model = sv.ContinuousModel(lambda k: -k, [sv.Sensor(1, noise=UNIT)], input_gain=lambda k: k == 0)
    trajectory = make(model, sv.Box(1, 2)).predict(4, [1, 1, 1], times=[0, 1, 2, 3])
    decay = np.exp([[0], [0], [-1], [-3]])
    assert_bounds(trajectory, decay * [[1], [2], [2], [2]], decay * [[2], [3], [3], [3]])


def test_stamps_of_every_kind_give_the_same_bounds(make):
    rows, nanoseconds = [0, 0.5, 0.1], 1_744_026_016_000_000_001 + np.array([0, 250_000_000, 2_000_000_000])
    model = sv.ContinuousModel(-1, DRIFT.sensors, noise=UNIT)
    expected = make(model, UNIT).run(rows, times=[0, 0.25, 2])
    dates = pd.to_datetime(nanoseconds)
    for times in (dates, dates.to_numpy(), dates.tz_localize("UTC"), [date.isoformat() for date in dates]):
        assert_same(make(model, UNIT).run(rows, times=times), expected)
    online = make(sv.ContinuousModel(-1, DRIFT.sensors, noise=UNIT, time_unit="ns"), UNIT)
    for row, time, estimate in zip(rows, nanoseconds, expected, strict=True):
        assert_same(online.step(row, time=time), estimate)


@pytest.mark.parametrize(
    ("time", "message"),
    [(4, "step 1 is 1 s before.*Sort"), (None, "needs a stamp"), (np.nan, "time of step 1")],
)
def test_a_bad_stamp_is_refused_and_changes_nothing(make, time, message):
    estimator = make(DRIFT, UNIT)
    estimator.step(0, time=5)
    with pytest.raises(sv.ModelError, match=message):
        estimator.step(0, 0, time=time)
    assert_same(estimator.step(0, 0, time=6), estimator.run([0, 0], [0], times=[5, 6])[1])


@pytest.mark.filterwarnings("ignore::setvalued.SolverWarning")
@pytest.mark.parametrize(("window", "solver"), [(3, "newton"), (None, "auto")])
@pytest.mark.parametrize("noise", ["boundary", "bias"])
def test_uneven_rows_with_inputs_are_filtered_and_smoothed(window, solver, noise, monkeypatch):
    monkeypatch.setattr(solving_module, "DENSE_UNKNOWNS", 0)  # so that "auto" takes the sparse form
    rng = np.random.default_rng(0)
    sensors = [sv.Sensor([1, 0], noise=sv.Box(-0.1, 0.2))]
    model = sv.ContinuousModel(
        OSCILLATOR, sensors, noise=sv.Ellipsoid([0.1, 0], 0.1 * np.eye(2)), input_gain=[0, 1]
    )
    times, inputs = np.cumsum(rng.choice([0, 0.01, 0.4, 3], 10)), rng.standard_normal(10)
    states, rows = sv.simulate(model, SQUARE, 10, inputs=inputs, times=times, noise=noise)
    assert_holds(
        sv.WindowEstimator(model, SQUARE, window=window, solver=solver).smooth(rows, inputs, times=times),
        states,
    )
