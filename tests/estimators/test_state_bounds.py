import numpy as np
import pytest

import setvalued as sv
from tests.estimators.kinds import SQUARE, UNIT, assert_bounds, assert_encloses, assert_holds, assert_same
from tests.oracles import exact_hull

LIMITS = {
    "box": sv.Box([-1, -0.3], [2, 0.4]),
    "one-sided": sv.Box([0, -np.inf], [np.inf, 0.2]),
    "ellipsoid": sv.Ellipsoid([0.2, 0], [[2, 0.4], [0.4, 0.2]]),
}


def limited(limits):
    sensors = [sv.Sensor([1, 0], noise=UNIT), sv.Sensor([1, 0.2], noise_gain=1.5)]
    return sv.Model([[0.9, 0.5], [0, 0.9]], sensors, noise_gain=0.4 * np.eye(2), state_bounds=limits)


@pytest.mark.parametrize("name", LIMITS)
def test_limits_narrow_the_bounds_and_lose_no_state(make, name):
    limits = LIMITS[name]
    states, rows = sv.simulate(limited(limits), SQUARE, 8)
    trajectory = make(limited(limits), SQUARE).run(rows)
    assert_holds(trajectory, states)
    assert_encloses(trajectory[-2:], *exact_hull(limited(limits), SQUARE, rows, steps=[-2, -1]))
    assert (limits.lower <= trajectory.lower).all() and (trajectory.upper <= limits.upper).all()
    assert trajectory.radius.mean() < 0.9 * make(limited(None), SQUARE).run(rows).radius.mean()


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize("steps", [6, 18])
def test_the_whole_history_stays_exact_with_limits(name, steps):
    model = limited(LIMITS[name])
    rows = sv.simulate(model, SQUARE, steps).measurements
    estimator = sv.WindowEstimator(model, SQUARE, window=None)
    assert_bounds(estimator.run(rows)[-3:], *exact_hull(model, SQUARE, rows, steps=[-3, -2, -1]), 1e-4)
    assert_bounds(estimator.smooth(rows), *exact_hull(model, SQUARE, rows, smooth=True), 1e-4)


def test_limits_that_never_bind_change_nothing(make):
    rows = sv.simulate(limited(None), SQUARE, 4).measurements
    far = sv.Box([-1e3, -np.inf], [1e3, np.inf])
    assert_same(make(limited(far), SQUARE).run(rows), make(limited(None), SQUARE).run(rows))


def test_limits_hold_an_unstable_state_that_nobody_sees(make):
    model = sv.Model(1e10, [sv.Sensor(0, noise=UNIT)], noise=UNIT, state_bounds=sv.Box(-5, 5))
    assert_bounds(make(model, UNIT).predict(20)[-1], [-5], [5])


def test_data_or_a_start_outside_the_limits_are_a_contradiction(make):
    model = sv.Model(1, [sv.Sensor(1, noise=UNIT)], state_bounds=sv.Box(0, np.inf))
    with pytest.raises(sv.InconsistentDataError, match="state_bounds") as caught:
        make(model, sv.Box(-5, 5)).step(-2)
    assert caught.value.sensors == ("sensor1",)
    with pytest.raises(sv.InconsistentDataError, match="state_bounds") as caught:
        make(model, sv.Box(-5, -1)).step(-2)
    assert caught.value.sensors == ()
