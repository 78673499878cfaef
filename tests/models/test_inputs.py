import numpy as np
import pandas as pd
import pytest

import kalman_baselines as kb
import setvalued as sv

SEES = {"roof": [1, 0], "floor": [0, 1]}
MODEL = sv.Model(
    np.eye(2), [sv.Sensor(H, noise=sv.Box(-1, 1), name=n) for n, H in SEES.items()], states=["a", "b"]
)
START = sv.Box([-50, -50], [50, 50])
FRAME = pd.DataFrame({"Floor (°C)": [3.0], "roof": [30.0]})
WALKER = sv.ContinuousModel(0, [sv.Sensor(1, noise=sv.Box(-1, 1))], noise=sv.Box(-1, 1))


def kalman():
    model = kb.Model(np.eye(2), [kb.Sensor(H, 1, name=n) for n, H in SEES.items()], process_cov=np.eye(2))
    return kb.KalmanFilter(model, kb.Gaussian([0, 0], 1e9 * np.eye(2)))


@pytest.mark.parametrize("table", [FRAME, FRAME.to_dict("records"), FRAME.to_dict("list"), [FRAME.iloc[0]]])
def test_columns_are_matched_by_name(table):
    np.testing.assert_allclose(sv.WindowEstimator(MODEL, START).run(table).center, [[30, 3]])
    np.testing.assert_allclose(kalman().run(table).mean, [[30, 3]])
    np.testing.assert_allclose(sv.error_ranges(MODEL, table, pd.DataFrame({"b": [3], "a": [30]})), 0)


def test_one_row_and_unknown_labels():
    window = sv.WindowEstimator(MODEL, START)
    np.testing.assert_allclose(window.step(FRAME.iloc[0]).center, [30, 3])
    np.testing.assert_allclose(kalman().step(FRAME.iloc[0]).mean, [30, 3])
    np.testing.assert_allclose(window.run(FRAME.set_axis(["p", "q"], axis=1)).center, [[3, 30]])
    with pytest.raises(sv.ModelError, match="'roof' in the place of 'floor'"):
        window.run(FRAME.set_axis(["p", "roof"], axis=1))


def test_inputs_are_matched_by_their_index():
    readings, inputs = pd.Series(np.nan, index=[10, 20, 30]), pd.Series([4.0, 2, 1], index=[30, 20, 10])
    window = sv.WindowEstimator(sv.Model(1, [sv.Sensor(1)], input_gain=1), sv.Box(0, 0))
    random = kb.KalmanFilter(kb.Model(1, [kb.Sensor(1, 1)], process_cov=0, input_gain=1), kb.Gaussian(0, 1))
    np.testing.assert_allclose(window.run(readings, inputs).center.ravel(), [0, 1, 3], atol=1e-9)
    np.testing.assert_allclose(random.run(readings, inputs).mean.ravel(), [0, 1, 3])
    with pytest.raises(sv.ModelError, match="another index"):
        window.run(readings, inputs.set_axis([11, 21, 31]))


@pytest.mark.parametrize("times", [[0, "2025-01-01"], ["2025-01-01T00:00Z", "2025-01-02T00:00"]])
def test_stamps_are_of_one_kind(times):
    window = sv.WindowEstimator(WALKER, sv.Box(0, 0))
    window.step(None, time=times[0])
    with pytest.raises(sv.ModelError, match="one kind"):
        window.step(None, time=times[1])
    with pytest.raises(sv.ModelError, match="one kind"):
        sv.smallest_scale(WALKER, sv.Box(0, 0), [0, 0], times=times)


def test_stamps_that_do_not_fit_the_model():
    with pytest.raises(sv.ModelError, match="too coarse"):
        sv.WindowEstimator(WALKER, sv.Box(0, 0)).run([0, 0], times=pd.Series([2e9, 2e9 + 9], dtype="float32"))
    for times in ([0, 1, 2, 9.5], [3, 2, 1, 0]):
        with pytest.raises(sv.ModelError, match='step="row"'):
            sv.WindowEstimator(MODEL, START).run(np.zeros((4, 2)), times=times)


def test_a_silent_row_needs_no_observation():
    table = [1.0, np.nan, 2.0]
    model = sv.Model(1, [sv.Sensor(lambda k: table[k], noise=sv.Box(-1, 1))])
    bounds = sv.WindowEstimator(model, sv.Box(-9, 9), window=2).run([3, None, 6, None], certify=True)
    np.testing.assert_allclose(bounds.upper.ravel(), [4, 4, 3.5, 3.5], rtol=1e-6)
    sv.verify(bounds.proof)


def test_a_flat_shape_in_single_precision_holds_its_axis():
    axis = np.float32([0.003, 0.7, 0.11])
    assert sv.Ellipsoid([0, 0, 0], np.outer(axis, axis)).contains(axis)
    with pytest.raises(sv.ModelError, match="indefinite"):
        sv.Ellipsoid([0, 0], np.float32([[1, 1.01], [1.01, 1]]))


def test_a_labelled_start_and_labelled_bounds_go_by_name():
    model = sv.Model(np.eye(2), [sv.Sensor([1, 0])], states=["height", "speed"])
    start = pd.Series({"speed": 2.0, "height": 100.0})
    assert sv.simulate(model, start, 1).states.tolist() == [[100, 2]]
    table = start.to_frame().T
    assert sv.Trajectory.from_bounds(table, table, states=model.states).upper.tolist() == [[100, 2]]
