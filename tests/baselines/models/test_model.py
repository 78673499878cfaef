import numpy as np
import pytest

import kalman_baselines as kb

SENSOR = kb.Sensor([1, 0], 1)


def model(sensors=(SENSOR,), **changes):
    return kb.Model(**{"transition": np.eye(2), "sensors": sensors, "process_cov": np.eye(2), **changes})


@pytest.mark.parametrize(
    "cov",
    [
        [[1, 0.5], [0.5 + 1e-15, 1]],
        [[1, 1], [1, 1 - 1e-15]],
        [[1, 1e-17], [1e-17, -1e-17]],
        [[1, 1e-17], [1e-17, 1e-40]],
        [[1e12, 1 + 1e-15], [1, 1e-12]],
    ],
)
def test_rounding_is_forgiven(cov):
    result = kb.KalmanFilter(model(), kb.Gaussian([0, 0], cov)).run([np.nan])
    np.testing.assert_allclose(result.cov[0], cov, rtol=1e-12, atol=2e-17)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kb.Gaussian([0, 0], [[1, 0.5], [0.4, 1]]), "cov is not symmetric"),
        (lambda: kb.Gaussian([0, 0], [[1e-12, 2e-12], [2e-12, 1e-12]]), "cov is not positive"),
        (lambda: kb.Gaussian([0, 0], 1), r"cov must have shape \(2, 2\)"),
        (lambda: kb.Gaussian([0, 0], [1, 1]), r"cov must have shape \(2, 2\)"),
        (lambda: kb.Gaussian([0, np.nan], np.eye(2)), "mean holds nan"),
        (lambda: kb.Gaussian("north", 1), "real numbers"),
        (lambda: kb.Sensor(1, -1, name="gps"), "noise_cov of sensor 'gps' is not positive"),
        (lambda: model(process_cov=1), "process_cov must have shape"),
        (lambda: model(transition=np.ones((2, 3))), "square"),
        (lambda: model(transition=np.ones((5, 2, 2))), "function of the step"),
        (lambda: model([]), "at least one"),
        (lambda: model([kb.Sensor(1, 1)]), "one column for each"),
        (lambda: model([SENSOR] * 2, sensor_cross_cov={(0, 1): 2}), "sensor_cross_cov.* not positive"),
        (lambda: model([SENSOR] * 2, sensor_cross_cov={(0, 1): 0.1, (1, 0): 0.2}), "not symmetric"),
        (lambda: model([SENSOR] * 2, sensor_cross_cov={(0, 2): 0.1}), "from 0 to 1"),
        (lambda: model([kb.Sensor([1, 0], 1, process_cross_cov=[1, 1])]), "process_cross_cov.* not positive"),
        (lambda: model().without("noise"), "Choose from"),
        (lambda: kb.KalmanFilter(model(), kb.Gaussian(0, 1)), "prior has 1 states"),
        (lambda: kb.RandomMatrix.mixture([1, 0], [0.5, 0.6]), "add up to 1"),
        (lambda: kb.RandomMatrix.mixture([1, np.eye(2)], [0.5, 0.5]), "one shape"),
        (lambda: kb.RandomMatrix(np.eye(2), np.eye(3)), r"entry_cov must have shape \(4, 4\)"),
        (lambda: kb.Driver(1, 0, 0.5), "No random variable"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(kb.ModelError, match=message):
        build()


def test_a_bad_value_of_a_function_names_its_step():
    changing = model(process_cov=lambda k: (2 - k) * np.eye(2))
    with pytest.raises(kb.ModelError, match="process_cov at 3"):
        kb.KalmanFilter(changing, kb.Gaussian([0, 0], np.eye(2))).run(np.zeros(5))


def test_models_cannot_be_changed():
    with pytest.raises(AttributeError, match="new one"):
        model().transition = np.zeros((2, 2))


def test_dropping_sensor_correlation():
    tied = model([SENSOR] * 2, sensor_cross_cov={(1, 0): 1})
    prior = kb.Gaussian([0, 0], np.eye(2))
    variances = [
        kb.KalmanFilter(m, prior).run([[0, 0]]).cov[0, 0, 0]
        for m in (tied, tied.without("sensor_correlation"))
    ]
    assert variances == pytest.approx([1 / 2, 1 / 3])
