import numpy as np
import pytest
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kalman_baselines as kb

FLOW, START = nile.load().data["volume"].to_numpy(), kb.Gaussian(1000, 1e7)


def variances(model):
    return [model.sensors[0].noise_cov.item(), model.process_cov.item()]


def test_the_nile_equals_statsmodels_from_any_start():
    other = UnobservedComponents(FLOW, "llevel", loglikelihood_burn=0)
    other.initialize_known(START.mean.copy(), START.cov.copy())
    right = other.fit(disp=False, method="nm", xtol=1e-6, ftol=1e-10, maxiter=999).params
    for R in (1e-8, 1, 1e4, 1e12):
        for Q in (1e-8, 1, 1e4, 1e12):
            fitted = kb.fit(kb.Model(1, [kb.Sensor(1, R)], process_cov=Q), START, FLOW)
            np.testing.assert_allclose(variances(fitted), right, rtol=1e-3)


@pytest.mark.parametrize("varying", [False, True])
def test_no_change_of_an_entry_raises_the_filters_likelihood(varying):
    F, Q, R = (
        np.array([[0.9, 0.3], [0, 0.7]]),
        np.array([[1, 0.5], [0.5, 2]]),
        np.array([[2, -0.7], [-0.7, 1]]),
    )
    sensors = [kb.Sensor(np.eye(2), R), kb.Sensor([1, 1], (lambda k: 1 + k % 3) if varying else 3)]
    true = kb.Model((lambda k: F * (-1) ** k) if varying else F, sensors, process_cov=Q, input_gain=[1, 2])
    prior, inputs = kb.Gaussian([0, 0], np.eye(2)), np.cos(np.arange(40))
    values = kb.simulate(true, prior, 40, inputs, runs=4, seed=0).measurements
    values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    start = true.with_covariances(50 * np.eye(2), [0.01 * np.eye(2), sensors[1].noise_cov])
    fitted = kb.fit(start, prior, values, inputs)

    def score(dQ=0, dR=0, factor=1):
        first, last = (sensor.noise_cov for sensor in fitted.sensors)
        scaled = (lambda k: factor * last(k)) if varying else factor * last
        model = fitted.with_covariances(fitted.process_cov + dQ, [first + dR, scaled])
        return kb.KalmanFilter(model, prior).run(values, inputs).log_likelihood.sum()

    best = score()
    for step in (0.01, -0.01):
        assert score(factor=1 + step) < best
        for change in (np.diag([1, 0]), np.diag([0, 1]), 1 - np.eye(2)):
            assert max(score(dQ=step * change), score(dR=step * change)) < best
    assert kb.fit(start, prior, values, inputs, form="diagonal").process_cov[0, 1] == 0


def test_a_direction_without_noise_stays_so():
    model = kb.Model([[1, 1], [0, 1]], [kb.Sensor([1, 0], 1)], process_cov=np.diag([0, 1]))
    fitted = kb.fit(model, kb.Gaussian([0, 0], 1e20 * np.eye(2)), FLOW)
    assert not fitted.process_cov[0].any() and fitted.process_cov[1, 1] != 1


def test_a_nonlinear_model():
    sensor = kb.NonlinearSensor(lambda x, u: x + 5, 1, period=1e5)
    model = kb.NonlinearModel(lambda x, u, v: x + v, [sensor], process_cov=1)
    linear = kb.fit(kb.Model(1, [kb.Sensor(1, 1)], process_cov=1), START, FLOW)
    turns = 1e5 * (np.arange(100) % 2)
    np.testing.assert_allclose(
        variances(kb.fit(model, START, FLOW + 5 + turns)), variances(linear), rtol=1e-3
    )


def test_refusals_and_data_without_noise():
    level = kb.Model(1, [kb.Sensor(1, 1)], process_cov=1)
    assert max(variances(kb.fit(level, START, np.ones(20)))) < 1e-12
    tied = kb.Model(1, level.sensors * 2, process_cov=1, sensor_cross_cov={(0, 1): 0.5})
    for call, message in [
        (lambda: kb.fit(level, START, [np.nan] * 3), "too little"),
        (lambda: kb.fit(level, START, FLOW, form="round"), "Choose from"),
        (lambda: kb.fit(tied, START, np.ones((3, 2))), "Join those sensors"),
    ]:
        with pytest.raises(kb.ModelError, match=message):
            call()
