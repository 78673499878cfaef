import math

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

import kalman_baselines as kb
from tests.baselines.oracles import assert_same

FILTERS = [kb.ExtendedKalmanFilter, kb.UnscentedKalmanFilter, kb.ParticleFilter]
Q, R = np.array([[2e-3, 1e-3], [1e-3, 4e-3]]), np.diag([0.01, 0.04])
PRIOR = kb.Gaussian([0.8, 0], [[0.1, 0.02], [0.02, 0.3]])


def swing(x, u, v):
    return [x[0] + 0.05 * x[1] + v[0], x[1] - 0.5 * np.sin(x[0]) + u[0] + v[1]]


def sight(x, u):
    return [np.sin(x[0]), np.hypot(x[0] - 3, x[1])]


PENDULUM = kb.NonlinearModel(swing, [kb.NonlinearSensor(sight, R)], process_cov=Q)


def pendulum_run(steps=40):
    rng, x, rows = np.random.default_rng(0), PRIOR.mean, []
    inputs = 0.1 * rng.normal(size=(steps, 1))
    for u in inputs:
        rows.append(rng.multivariate_normal(sight(x, u), R))
        x = swing(x, u, rng.multivariate_normal([0, 0], Q))
    return np.array(rows), inputs


def test_the_extended_filter_equals_filterpy_with_jacobians_by_hand():
    values, inputs = pendulum_run()
    result = kb.ExtendedKalmanFilter(PENDULUM, PRIOR).run(values, inputs)
    other = ExtendedKalmanFilter(2, 2)
    other.x, other.P, other.Q, other.R = PRIOR.mean.copy(), PRIOR.cov.copy(), Q, R
    for k, y in enumerate(values):
        if k:
            other.F = np.array([[1, 0.05], [-0.5 * np.cos(other.x[0]), 1]])
            moved = np.array(swing(other.x, inputs[k - 1], [0, 0]))
            other.predict()
            other.x = moved
        other.update(
            y,
            lambda x: np.array([[np.cos(x[0]), 0], (x - [3, 0]) / np.hypot(x[0] - 3, x[1])]),
            lambda x: np.array(sight(x, None)),
        )
        np.testing.assert_allclose(result.mean[k], other.x, atol=1e-8)
        np.testing.assert_allclose(result.cov[k], other.P, atol=1e-9)


@pytest.mark.parametrize(("alpha", "beta", "kappa"), [(1, 2, 0), (0.1, 2, 1), (1, 0, 1)])
def test_the_unscented_filter_equals_filterpy(alpha, beta, kappa):
    values, inputs = pendulum_run()
    result = kb.UnscentedKalmanFilter(PENDULUM, PRIOR, alpha=alpha, beta=beta, kappa=kappa).run(
        values, inputs
    )
    points = MerweScaledSigmaPoints(2, alpha, beta, kappa)
    other = UnscentedKalmanFilter(
        2, 2, 1, lambda x: sight(x, None), lambda x, dt, u: swing(x, u, [0, 0]), points
    )
    other.x, other.P, other.Q, other.R = PRIOR.mean.copy(), PRIOR.cov.copy(), Q, R
    for k, y in enumerate(values):
        if k:
            other.predict(u=inputs[k - 1])
        other.sigmas_f = points.sigma_points(other.x, other.P)
        other.update(y)
        np.testing.assert_allclose(result.mean[k], other.x, atol=1e-10)
        np.testing.assert_allclose(result.cov[k], other.P, atol=1e-10)


@pytest.mark.parametrize("make", FILTERS)
def test_a_linear_model_gives_the_kalman_filter(make):
    F, B, G = np.array([[1, 0.5], [0, 0.9]]), np.array([[0], [1.0]]), np.array([[0.5], [1]])
    linear = kb.Model(
        F, [kb.Sensor([1, 0], 1), kb.Sensor(F, 30 * R)], process_cov=0.3, noise_gain=G, input_gain=B
    )
    sensors = [linear.sensors[0], kb.NonlinearSensor(lambda x, u: F @ x, 30 * R)]
    functions = kb.NonlinearModel(lambda x, u, v: F @ x + B @ u + G @ v, sensors, process_cov=0.3)
    inputs = np.sin(np.arange(10))
    values = kb.simulate(linear, PRIOR, 10, inputs, runs=2, seed=1).measurements
    values[0, 2] = values[0, 4, 0] = values[1, 5, 1] = np.nan
    exact = kb.KalmanFilter(linear, PRIOR).run(values, inputs)
    for model in (linear, functions):
        estimator = make(model, PRIOR, **({"particles": 20_000} if make is kb.ParticleFilter else {}))
        assert_same(estimator.run(values, inputs), exact, 0.04 if make is kb.ParticleFilter else 1e-10)


@pytest.mark.parametrize("make", FILTERS)
def test_step_and_predict_equal_run(make):
    values, inputs = pendulum_run(6)
    values[4:] = np.nan
    estimator = make(PENDULUM, PRIOR)
    result = estimator.run(values, inputs)
    for k in range(4):
        assert np.array_equal(estimator.step(values[k], inputs[k - 1] if k else None).mean, result.mean[k])
    assert np.array_equal(estimator.predict(2, inputs[3:5]).cov, result.cov[4:])


@pytest.mark.parametrize("make", FILTERS)
def test_angles_wrap(make):
    def wrap(angle):
        return (angle + np.pi) % (2 * np.pi) - np.pi

    values, prior = 3 + 0.05 * np.arange(8), kb.Gaussian(3, 0.01)
    plain = kb.NonlinearModel(lambda x, u, v: x + 0.05 + v, [kb.Sensor(1, 0.01)], process_cov=0.01)
    compass = kb.NonlinearSensor(lambda x, u: wrap(x), 0.01, period=2 * np.pi)
    turning = kb.NonlinearModel(
        lambda x, u, v: wrap(x + 0.05 + v), [compass], process_cov=0.01, period=2 * np.pi
    )
    found, right = make(turning, prior).run(wrap(values)), make(plain, prior).run(values)
    assert np.abs(wrap(found.mean - right.mean)).max() < 1e-8
    np.testing.assert_allclose(found.cov, right.cov, rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "slope", "point", "variance"),
    [
        (lambda x, u: np.hypot(x[0] - 5e6, 4), 0.6, 5e6 + 3, 1),
        (lambda x, u: [math.log(x[0])], 1e3, 1e-3, 1),
        (lambda x, u: np.sin(x), np.cos(1), 1, 1e12),
        (lambda x, u: np.exp(-(x**2)), -2 / np.e, 1, 1e8),
        (lambda x, u: np.sin(1e9 * x), 1e9 * np.cos(1), 1e-9, 1e-20),
        (lambda x, u: [np.linalg.norm(x) ** 3], 12, 2, 1e-14),
        (lambda x, u: [x[0] if x[0] > 0 else 0], 1, 0.01, 1),
    ],
)
def test_derivatives_at_any_scale_and_of_functions_that_take_one_point(function, slope, point, variance):
    sensor = kb.NonlinearSensor(function, slope**2 * variance)
    model = kb.NonlinearModel(lambda x, u, v: x, [sensor], process_cov=None)
    result = kb.ExtendedKalmanFilter(model, kb.Gaussian(point, variance)).run([0, np.nan])
    np.testing.assert_allclose(result.cov, variance / 2, rtol=1e-6)


@pytest.mark.parametrize(
    "times",
    [1_700_000_000 * 10**9 + np.array([0, 250, 1250]) * 10**6, pd.to_datetime([0, 250, 1250], unit="ms")],
)
def test_stamps_and_a_sensor_with_its_own_input(times):
    sensor = kb.NonlinearSensor(lambda x, u: x + u, 1)
    model = kb.NonlinearModel(lambda x, u, v, dt: x + dt * u, [sensor], process_cov=None, time_unit="ns")
    estimator, inputs = kb.ExtendedKalmanFilter(model, kb.Gaussian(0, 1)), [4, 2, 7]
    np.testing.assert_allclose(
        estimator.run([4, 3, 10], inputs, times=times).mean[:, 0], [0, 1, 3], atol=1e-9
    )
    estimator.step(4, input=4, time=times[0])
    assert estimator.step(3, 4, input=2, time=times[1]).mean == pytest.approx(1)
    assert estimator.predict(1, [2], times=times[2:]).mean.item() == pytest.approx(3)
    for arguments, stamps, message in [
        (inputs, None, "time_unit"),
        (inputs, times[::-1], "in order"),
        (inputs[:2], times, "its own row"),
    ]:
        with pytest.raises(kb.ModelError, match=message):
            estimator.run([4, 3, 10], arguments, times=stamps)


def test_refusals():
    exact = kb.NonlinearModel(lambda x, u, v: x, [kb.Sensor([1, 0], 0)], process_cov=None)
    short = kb.NonlinearModel(swing, [kb.NonlinearSensor(sight, 1)], process_cov=Q)
    for call, message in [
        (lambda: kb.KalmanFilter(PENDULUM, PRIOR), "Use ExtendedKalmanFilter"),
        (lambda: kb.ExtendedKalmanFilter(PENDULUM, PRIOR).run(np.ones((2, 2))), "pass the inputs"),
        (lambda: kb.ExtendedKalmanFilter(short, PRIOR).run([1]), "gave 2 values, but must give 1"),
        (lambda: kb.UnscentedKalmanFilter(PENDULUM, PRIOR, kappa=-2), "kappa above"),
        (lambda: kb.ParticleFilter(exact, PRIOR).run([1]), "some noise"),
        (lambda: kb.NonlinearSensor(sight, R, period=[1, -1]), "positive periods"),
    ]:
        with pytest.raises(kb.ModelError, match=message):
            call()
