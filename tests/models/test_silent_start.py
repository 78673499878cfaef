"""A sensor's functions need not know the rows in which it has no reading, not even the first."""

import numpy as np
import pytest

import setvalued as sv

NAN, UNIT = np.nan, sv.Box(-1, 1)
ONES = np.array([NAN, NAN, 1, 1])
SENSORS = {
    "observation": lambda: sv.Sensor(lambda k: [[ONES[k]]], noise=UNIT),
    "noise": lambda: sv.Sensor(1, noise=lambda k: sv.Box(-ONES[k], ONES[k])),
    "noise by key": lambda: sv.Sensor(1, noise={2: UNIT, 3: UNIT}.__getitem__),
    "noise_gain": lambda: sv.Sensor(1, noise_gain=lambda k: ONES[k]),
    "input_gain": lambda: sv.Sensor(1, noise=UNIT, input_gain=lambda k: ONES[k]),
    "period": lambda: sv.Sensor(lambda k: ONES[k], noise=UNIT, period=[100]),
    "formula": lambda: sv.NonlinearSensor(lambda x, u: [x[0]], noise=lambda k: sv.Box(-ONES[k], ONES[k])),
}


@pytest.mark.parametrize("kind", SENSORS)
def test_only_rows_with_a_reading_are_asked_for(kind):
    model, start = sv.Model(1, [SENSORS[kind]()], input_gain=1), sv.Box(0, 10)
    readings, inputs = [NAN, NAN, 5, 6], np.zeros(4)
    estimator = sv.WindowEstimator(model, start)
    bounds = estimator.run(readings, inputs, certify=not model.nonconvex)
    assert np.hstack([bounds.lower, bounds.upper])[1:] == pytest.approx(
        np.array([[0, 10], [4, 6], [5, 6]]), abs=1e-4
    )
    assert sv.smallest_scale(model, start, readings, inputs).scale == pytest.approx(0.5, rel=2e-3)
    assert not sv.compare(model, start, ["extended:bias"], measurements=readings, inputs=inputs).failures
    estimator.step(None)
    assert sv.WindowEstimator.from_json(estimator.to_json(), model).next_step == 1
    with pytest.raises((sv.ModelError, KeyError), match="0"):
        estimator.run([5, NAN, 5, 6], inputs)
    assert sv.compare(model, start, ["extended"], measurements=[5, NAN, 5, 6], inputs=inputs).failures


def test_a_function_that_is_never_valid_is_refused_at_once():
    with pytest.raises(sv.ModelError, match="noise must be an Ellipsoid or a Box"):
        sv.Sensor(1, noise=lambda k: [0.5, 0.5][k])
    with pytest.raises(sv.ModelError, match="nan"):
        sv.Sensor(NAN, noise_gain=lambda k: [1][k])
