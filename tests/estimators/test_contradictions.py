import pickle

import numpy as np
import pytest

import setvalued as sv
from tests.estimators.kinds import UNIT, assert_same

THREE = sv.Model(1, [sv.Sensor(1, noise=UNIT, name=name) for name in "abc"], noise=UNIT)


def test_sets_that_touch_give_their_common_point(on_each_solver):
    estimate = on_each_solver(sv.Model(1, [sv.Sensor(1, noise=UNIT)]), sv.Box(0, 1)).step(2)
    assert estimate.contains(1)
    assert estimate.radius < (5e-2 if estimate.solver == "scs" else 1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_sets_that_miss_raise_and_change_nothing(on_each_solver, unit):
    model = sv.Model(1, [sv.Sensor(1, noise_gain=unit, name="probe")])
    estimator = on_each_solver(model, sv.Box(0, unit))
    with pytest.raises(sv.InconsistentDataError, match=r"Step 0.*'probe'") as caught:
        estimator.step(2.01 * unit)
    assert (caught.value.step, caught.value.sensors) == (0, ("probe",))
    estimate = estimator.step(1.5 * unit)
    assert estimate.step == 0
    assert_same(estimate, on_each_solver(model, sv.Box(0, unit)).step(1.5 * unit))


@pytest.mark.parametrize(
    ("row", "sensors"),
    [
        ([0, 50, 0], "b"),
        ([50, np.nan, -50], "ac"),
        ([-1.1, 0, 1.1], "ac"),
        ([0, 0, 1e200], "c"),
        ([-1.7e308, 0, 0], "a"),
    ],
)
def test_the_error_names_the_step_and_the_sensors(make, row, sensors):
    estimator = make(THREE, UNIT)
    rows = np.zeros((3, 3))
    for earlier in rows[:2]:
        estimator.step(earlier)
    for call in (lambda: estimator.step(row), lambda: estimator.run([*rows[:2], row])):
        with pytest.raises(sv.InconsistentDataError) as caught:
            call()
        error = pickle.loads(pickle.dumps(caught.value))
        assert (error.step, error.sensors, str(error)) == (2, tuple(sensors), str(caught.value))
    assert_same(estimator.step(rows[2]), estimator.run(rows)[2])


def test_two_discs_whose_boxes_overlap_still_miss(on_each_solver):
    model = sv.Model(np.eye(2), [sv.Sensor(np.eye(2), noise_gain=np.eye(2))] * 2)
    with pytest.raises(sv.InconsistentDataError, match="each other"):
        on_each_solver(model, sv.Ellipsoid([0, 0], 1e4 * np.eye(2))).step([0, 0, 1.5, 1.5])


def test_model_error_explains_only_so_much(on_each_solver):
    model = sv.Model(1, [sv.Sensor(1, noise=UNIT, uncertainty=sv.LFR(1, 0.1))])
    estimator = on_each_solver(model, sv.Box(0, 1))
    with pytest.raises(sv.InconsistentDataError):
        estimator.step(2.11)
    assert estimator.step(2.09).contains(1)


def test_exact_sensors_that_differ_contradict_each_other(make):
    with pytest.raises(sv.InconsistentDataError) as caught:
        make(sv.Model(1, [sv.Sensor(1)] * 2), UNIT).step([0.3, 0.3 + 1e-7])
    assert caught.value.sensors == ("sensor1", "sensor2")
