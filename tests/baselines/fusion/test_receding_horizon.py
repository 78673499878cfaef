import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kalman_baselines as kb
from tests.baselines.oracles import Problem, assert_honest

#: The water tank of Song and Shin.
TANK = np.array([[-0.0139, 0, 0], [0, -0.0277, 0], [0, 0.1667, -0.1667]])


def wavy(t):
    return np.array([[-0.3, 1 + np.sin(3 * t)], [-1, -0.5]])


WAVY = kb.Model(
    wavy,
    [kb.Sensor(lambda t: [1, t], 0.02), kb.Sensor([0, 1], lambda t: 0.01 * (1 + t))],
    process_cov=0.3 * np.eye(2),
    input_gain=[0, 1],
    sensor_cross_cov={(0, 1): 0.005},
    continuous=True,
)
PRIOR = kb.Gaussian([1, 0], np.eye(2))


def integrate(slope, start, span):
    def flat(t, y):
        return slope(t, y.reshape(start.shape)).ravel()

    return solve_ivp(flat, span, start.ravel(), rtol=1e-10, atol=1e-14).y[:, -1].reshape(start.shape)


def test_sampling_solves_the_differential_equations():
    ahead = kb.KalmanFilter(kb.sample(WAVY, 0.01), PRIOR).predict(100, np.full(100, 2.0))
    np.testing.assert_allclose(
        ahead.mean[-1], integrate(lambda t, x: wavy(t) @ x + [0, 2], PRIOR.mean, (0, 1)), rtol=1e-5
    )
    cov = integrate(lambda t, P: wavy(t) @ P + P @ wavy(t).T + 0.3 * np.eye(2), PRIOR.cov, (0, 1))
    np.testing.assert_allclose(ahead.cov[-1], cov, rtol=1e-5)


def test_sampling_stiff_dynamics():
    model = kb.sample(kb.Model(-1e4, [kb.Sensor(1, 3)], process_cov=2, input_gain=5, continuous=True), 0.5)
    found = [
        a.item() for a in (model.transition, model.process_cov, model.input_gain, model.sensors[0].noise_cov)
    ]
    assert found == pytest.approx([0, 1e-4, 5e-4, 6])


def test_the_centralized_predictor_equals_the_dense_estimate_of_its_window():
    model, rng, steps = kb.sample(WAVY, 0.1), np.random.default_rng(0), 10
    noise = np.zeros((steps, 4, steps, 4))
    for k in range(steps):
        noise[k, :2, k, :2], noise[k, 2:, k, 2:] = model.process_cov(k), [[0.2, 0.05], [0.05, 0.1 + 0.01 * k]]
    F, B = (np.array([part(k) for k in range(steps)]) for part in (model.transition, model.input_gain))
    H = np.array([[[1, 0.1 * k], [0, 1]] for k in range(steps)])
    values, inputs = rng.normal(size=(steps, 2)), rng.normal(size=(steps, 1))
    values[5:, 1] = np.nan
    p = Problem(F, np.array([np.eye(2)] * steps), B, H, noise.reshape(40, 40), PRIOR, (), inputs, values)
    estimator = kb.RecedingHorizonFilter(WAVY, PRIOR, dt=0.1, horizon=0.3)
    result = estimator.run(values[:8], inputs, lead=0.2)
    for k in range(8):
        age = k - np.arange(steps)[:, None]
        expected = p.best(np.where((age >= 0) & (age < 3), values, np.nan))
        np.testing.assert_allclose(result.mean[k], expected.mean[k + 2], atol=1e-9)
        np.testing.assert_allclose(result.cov[k], expected.cov[k + 2], atol=1e-9)
        np.testing.assert_allclose(
            estimator.step(values[k], inputs[k - 1] if k else None).mean, expected.mean[k]
        )
        np.testing.assert_allclose(estimator.predict(2, inputs[k : k + 2]).mean[-1], expected.mean[k + 2])


def test_the_distributed_predictor_is_honest_and_never_claims_less():
    inputs = np.ones(14)
    truth = kb.simulate(kb.sample(WAVY, 0.1), PRIOR, 14, inputs, runs=5000, seed=0)
    values = truth.measurements[:, :12]
    values[:, 6:, 0] = np.nan
    central, fused = (
        kb.RecedingHorizonFilter(WAVY, PRIOR, dt=0.1, horizon=0.4, distributed=d) for d in (False, True)
    )
    result = fused.run(values, inputs, lead=0.2)
    assert_honest(result, truth.states[:, 2:])
    assert np.linalg.eigvalsh(result.cov[0] - central.run(values[0], inputs, lead=0.2).cov).min() > -1e-12
    alone = kb.RecedingHorizonFilter(WAVY.only(1), PRIOR, dt=0.1, horizon=0.4)
    np.testing.assert_allclose(result.mean[0, 9:], alone.run(values[0, :, 1], inputs, lead=0.2).mean[9:])
    values[1, 1:6, 1] = np.nan
    own_gaps = fused.run(values[:2], np.ones((2, 12, 1)))
    np.testing.assert_allclose(own_gaps.mean[1], fused.run(values[1], inputs[:12]).mean, atol=1e-9)


def test_the_water_tank_tends_to_the_differential_equations():
    Q, information, start = 4e-4 * np.ones((3, 3)), np.diag([0, 0, 1e4]), 1e-3 * np.eye(3)

    def filtering(t, P):
        central, local, cross = P
        closed = TANK - local @ information
        return Q + np.array(
            [
                TANK @ central + central @ TANK.T - 4 * central @ information @ central,
                TANK @ local + local @ TANK.T - local @ information @ local,
                closed @ cross + cross @ closed.T,
            ]
        )

    filtered = integrate(filtering, np.array([start] * 3), (0, 0.8))
    central, local, cross = integrate(lambda t, P: TANK @ P + P @ TANK.T + Q, filtered, (0, 0.5))[:, 2, 2]
    printed = integrate(lambda t, P: TANK @ P + P @ TANK.T, filtered[2], (0, 0.5))[2, 2]
    expected = [central, (local + 3 * cross) / 4]  # Identical sensors get equal weights.
    assert [*expected, (local + 3 * printed) / 4] == pytest.approx([3.10e-4, 3.35e-4, 1.85e-4], abs=5e-7)

    model = kb.Model(
        TANK, [kb.Sensor([0, 0, 1], 1e-4)] * 4, process_cov=4e-4, noise_gain=[1, 1, 1], continuous=True
    )
    for distributed, variance in zip((False, True), expected, strict=True):
        estimator = kb.RecedingHorizonFilter(
            model, kb.Gaussian(np.zeros(3), start), dt=0.005, horizon=0.8, distributed=distributed
        )
        assert estimator.run(np.zeros((160, 4)), lead=0.5).cov[-1, 2, 2] == pytest.approx(variance, rel=5e-3)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (WAVY, {"dt": 0.1, "horizon": 0.25}, "multiple of dt"),
        (WAVY, {"dt": 0, "horizon": 1}, "dt must be positive"),
        (kb.sample(WAVY, 0.1), {"dt": 0.1, "horizon": 1}, "continuous=True"),
    ],
)
def test_bad_settings(model, options, message):
    with pytest.raises(kb.ModelError, match=message):
        kb.RecedingHorizonFilter(model, PRIOR, **options)
