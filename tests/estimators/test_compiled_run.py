"""`run` loops in compiled code where it can. That must be invisible."""

import pickle
from functools import partial

import numpy as np
import pytest

import setvalued as sv
from setvalued.horizon import maps as row_making
from setvalued.horizon.recursion import Recursion
from setvalued.solvers import choice as solvers
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from tests.everyday import VARIED
from tests.systems import LFR_KINDS, random_system

SHAPES = [{}, {"bound": "box"}, {"weights": "axes"}]


def assert_equals_stepping(estimator, rows):
    trajectory = estimator.run(rows)
    stepped = [estimator.step(row) for row in rows]
    assert [(e.step, e.sets, e.solver) for e in trajectory] == [(e.step, e.sets, e.solver) for e in stepped]
    np.testing.assert_array_equal(trajectory.lower, [estimate.lower for estimate in stepped])
    np.testing.assert_array_equal(trajectory.upper, [estimate.upper for estimate in stepped])
    return trajectory


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("lfr", LFR_KINDS)
def test_run_equals_step_across_gaps_and_calls(monkeypatch, lfr, shape):
    monkeypatch.setattr(row_making, "NUMBERS_PER_PART", 500)
    model, initial = random_system(3, lfr, states=2)
    rows = sv.simulate(model, initial, 20).measurements
    rows[np.random.default_rng(0).random(rows.shape) < 0.3] = np.nan
    assert_equals_stepping(sv.CentralizedEstimator(model, initial, **shape), rows)


def test_steps_that_newton_leaves_are_handed_over_in_their_place(monkeypatch):
    monkeypatch.setattr(solvers, "NEWTON_ITERATIONS", 4)
    model = sv.Model(1, [sv.Sensor(1, noise_gain=1)], noise_gain=0.5)
    rows = sv.simulate(model, 0, 20).measurements
    trajectory = assert_equals_stepping(sv.CentralizedEstimator(model, sv.Box(-3, 3)), rows)
    assert {estimate.solver for estimate in trajectory[2:]} == {"newton", "clarabel"}


def test_a_contradiction_names_its_own_step():
    model = sv.Model(1, [sv.Sensor(1, noise_gain=1, name="probe")])
    with pytest.raises(sv.InconsistentDataError) as caught:
        sv.CentralizedEstimator(model, sv.Box(-3, 3)).run([0, 0.5, 0, 0, 3.5, 0])
    assert (caught.value.step, caught.value.sensors) == (4, ("probe",))


def test_the_result_slices_and_pickles():
    model, initial = random_system(0)
    trajectory = sv.CentralizedEstimator(model, initial).run(sv.simulate(model, initial, 6).measurements)
    assert [estimate.step for estimate in trajectory[1::2]] == [1, 3, 5] and trajectory[-1].step == 5
    assert pickle.loads(pickle.dumps(trajectory))[4].sets == trajectory[4].sets
    with pytest.raises(IndexError):
        trajectory[6]


@pytest.mark.parametrize("make", [sv.CentralizedEstimator, partial(sv.WindowEstimator, window=3)])
@pytest.mark.parametrize("kind", ["inputs", "limits", "uneven time"])
def test_inputs_limits_and_times_stay_in_the_loop(monkeypatch, make, kind):
    case, steps = VARIED[kind](40), []
    estimator, advance = make(case.model, case.initial), Recursion.advance
    inputs, times = (np.full(40, None) if given is None else given for given in (case.inputs, case.times))
    stepped = [estimator.step(case.rows[k], inputs[k - 1], time=times[k]) for k in range(40)]
    monkeypatch.setattr(Recursion, "advance", lambda *given: steps.append(1) or advance(*given))
    trajectory = estimator.run(case.rows, case.inputs, times=case.times)
    assert [estimate.sets for estimate in trajectory] == [estimate.sets for estimate in stepped]
    assert len(steps) <= 4


def test_a_resting_long_window_leaves_rows_to_the_loop(monkeypatch):
    model, steps, advance = tracking_model(), [], Recursion.advance
    rows = sv.simulate(model, START, 130).measurements
    rows[100:104] = np.nan
    estimator = sv.WindowEstimator(model, tracking_initial())
    monkeypatch.setattr(Recursion, "advance", lambda *given: steps.append(1) or advance(*given))
    assert_equals_stepping(estimator, rows)
    assert len(steps) < 130 + 75
