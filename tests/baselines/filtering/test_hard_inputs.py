"""Singular, badly scaled and very long problems, over every filter."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from scipy.stats import multivariate_normal

import kalman_baselines as kb
from tests.baselines.oracles import ALL, KALMAN_LIKE, Problem, assert_same

TRACK, TURN = np.array([[1, 1], [0, 1.0]]), np.array([[0.6, 0.8], [-0.8, 0.6]])
ZERO, ONE, ROW = np.zeros((2, 2)), np.eye(2), np.array([[1.0, 2.0]])

#: Transition, process covariance, observation, its noise variances, prior covariance.
SINGULAR = {
    "point prior": (TRACK, ONE, ONE, [1, 1], ZERO),
    "flat prior": (TRACK, ONE, ROW, [1], ROW.T @ ROW),
    "singular transition": (np.ones((2, 2)) / 2, ZERO, ONE, [1, 2], ONE),
    "zero transition": (ZERO, ROW.T @ ROW, ONE, [1, 2], ONE),
    "no process noise": (TRACK, ZERO, ROW, [1], ONE),
    "exact sensor": (TRACK, ONE, ROW, [0], ONE),
    "exact sensor on a fixed direction": (ONE, ZERO, np.vstack([ROW, [1, 0]]), [0, 1], ONE),
    "exact sensor that pins the state": (TURN, ZERO, ROW, [0], ONE),
    "exact sensor twice": (TRACK, ONE, np.vstack([ROW, ROW, [0, 1]]), [0, 0, 1], ONE),
}


def singular_problem(name, steps=6):
    F, Q, H, R, P = SINGULAR[name]
    prior = kb.Gaussian([1, -1], P)
    model = kb.Model(F, [kb.Sensor(row, r) for row, r in zip(H, R, strict=True)], process_cov=Q)
    noise = np.diag([0.0, 0, *R])
    noise[:2, :2] = Q
    matrices = [np.array([a] * steps) for a in (F, ONE, ZERO, H)]
    values = kb.simulate(model, prior, steps, seed=1).measurements
    return model, Problem(*matrices, np.kron(np.eye(steps), noise), prior, (), np.zeros((steps, 2)), values)


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.parametrize("make", KALMAN_LIKE)
def test_singular_models(make, name):
    model, p = singular_problem(name)
    regular = min(SINGULAR[name][3]) > 0
    assert_same(make(model, p.prior).run(p.values), p.best(), likelihood=regular)


@pytest.mark.parametrize("name", SINGULAR)
def test_singular_models_in_smoother_batch_and_fusion(name):
    model, p = singular_problem(name)
    assert_same(kb.KalmanFilter(model, p.prior).smooth(p.values), p.best(smooth=True), likelihood=False)
    assert_same(kb.batch_estimate(model, p.prior, p.values), p.best())
    excess = kb.MatrixWeightedFilter(model, p.prior).run(p.values).cov - p.best().cov
    assert np.linalg.eigvalsh(excess).min() > -1e-9


def test_a_singular_innovation_uses_the_pseudo_inverse():
    H = np.array([[1.0], [2.0]])
    estimator = kb.KalmanFilter(kb.Model(1, [kb.Sensor(H, ZERO)], process_cov=1), kb.Gaussian(0, 3))
    S = 3 * H @ H.T
    np.testing.assert_allclose(estimator.run([[1, 3]]).mean[0], 3 * H.T @ np.linalg.pinv(S) @ [1, 3])
    density = multivariate_normal([0, 0], S, allow_singular=True).logpdf([1, 2])
    assert estimator.run([[1, 2]]).log_likelihood == pytest.approx(density)


@pytest.mark.parametrize("make", ALL)
@pytest.mark.parametrize("units", [(1e-6, 1e-6), (1e6, 1e6), (1e-6, 1e6)])
def test_units_do_not_matter(make, units):
    Q, values = np.array([[1, 0.3], [0.3, 0.5]]), np.random.default_rng(0).normal(size=(5, 3))

    def run(unit):
        T = np.diag(unit)
        sensors = [kb.Sensor(T @ TURN / unit, T @ Q @ T), kb.Sensor(ROW / unit, 1)]
        model = kb.Model(T @ TRACK / unit, sensors, process_cov=T @ Q @ T)
        result = make(model, kb.Gaussian(unit, T @ T)).run(values * [*unit, 1])
        return kb.Result(result.mean / unit, result.cov / np.outer(unit, unit), 0)

    assert_same(run(np.array(units)), run(np.ones(2)))


@pytest.mark.parametrize("make", ALL)
def test_a_far_center(make):
    model = kb.Model(TRACK, [kb.Sensor([1, 0], 1), kb.Sensor([1, 0], 2)], process_cov=ONE)
    values = np.random.default_rng(0).normal(size=(6, 2))
    near, far = (make(model, kb.Gaussian([c, 0], ONE)).run(values + c) for c in (0, 5e6))
    np.testing.assert_allclose(far.mean - [5e6, 0], near.mean, atol=1e-7)
    np.testing.assert_allclose(far.cov, near.cov, atol=1e-8)


@pytest.mark.parametrize("make", [kb.KalmanFilter, kb.InformationFilter, kb.SequentialFilter])
def test_a_vague_prior_does_not_hide_the_second_sensor(make):
    model = kb.Model(1, [kb.Sensor(1, 1), kb.Sensor(1, 1)], process_cov=0)
    result = make(model, kb.Gaussian(0, 1e20)).run([[1, 3]])
    np.testing.assert_allclose([result.mean.item(), result.cov.item()], [2, 0.5], rtol=1e-9)


def test_smoothing_a_fast_decay_without_process_noise():
    F, steps = TURN @ np.diag([1, 0.1]) @ TURN.T, 40
    values = np.random.default_rng(0).normal(size=steps)
    design = np.vstack([ROW @ np.linalg.matrix_power(F, k) for k in range(steps)])
    cov = np.linalg.inv(ONE + design.T @ design)
    result = kb.KalmanFilter(
        kb.Model(F, [kb.Sensor(ROW, 1)], process_cov=ZERO), kb.Gaussian([0, 0], ONE)
    ).smooth(values)
    np.testing.assert_allclose(result.cov[0], cov, rtol=1e-10)
    np.testing.assert_allclose(result.mean[0], cov @ design.T @ values, rtol=1e-10)


def test_100_000_steps_stay_symmetric_and_positive():
    Q, H, R = 1e-9 * ONE, np.array([[1.0, 0]]), np.array([[1e-6]])
    model = kb.Model(TRACK, [kb.Sensor(H, R)], process_cov=Q)
    values = np.where(np.arange(100_000) % 7 == 0, np.nan, 0.0)
    values[-2000:] = 0
    cov = kb.KalmanFilter(model, kb.Gaussian([0, 0], 1e3 * ONE)).run(values).cov
    assert (cov == cov.mT).all()
    assert np.linalg.eigvalsh(cov).min() > 0
    np.testing.assert_allclose(
        TRACK @ cov[-1] @ TRACK.T + Q, solve_discrete_are(TRACK.T, H.T, Q, R), rtol=1e-8
    )


@pytest.mark.parametrize("make", [make for make in ALL if make is not kb.TrajectoryFilter])
def test_memory_of_step_is_flat(make):
    estimator = make(kb.Model(TRACK, [kb.Sensor(ROW, 1)], process_cov=ONE), kb.Gaussian([0, 0], ONE))
    sizes = []
    for _ in range(120):
        estimator.step(0.0)
        sizes.append(len(pickle.dumps(estimator)))
    assert max(sizes[60:]) <= max(sizes[:60])


def rational_filter(F, Q, H, R, P, values):
    """The Kalman filter from the mean of all ones, in exact arithmetic."""
    F, Q, H, R, P, x = map(np.vectorize(Fraction, otypes=[object]), (F, Q, H, R, P, np.ones(len(F))))
    means, covs = [], []
    for row in values:
        for h, r, y in zip(H, R, row, strict=True):
            if (s := h @ P @ h + r) and not np.isnan(y):
                x, P = x + P @ h / s * (Fraction(y) - h @ x), P - np.outer(P @ h, P @ h) / s
        means.append(x), covs.append(P)
        x, P = F @ x, F @ P @ F.T + Q
    return kb.Result(np.array(means, dtype=float), np.array(covs, dtype=float), 0)


@pytest.mark.parametrize("seed", [*range(1, 30, 2), 165, 167, 223, 393, 801])
def test_degenerate_models_in_odd_units_against_exact_arithmetic(seed):
    """Small integers make many exact cancellations, which the change of units turns into rounding."""
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.integers(-2, 3, shape).astype(float)

    n, m = rng.integers(1, 5), rng.integers(1, 4)
    F, G, L, H = draw(n, n) / 2, draw(n, rng.integers(n + 1)), draw(n, rng.integers(n + 1)), draw(m, n)
    R = rng.integers(2, size=m).astype(float)
    H[~H.any(axis=1), 0] = 1
    x, values = L @ draw(L.shape[1]) + 1, np.empty((8, m))
    for k in range(8):
        values[k], x = H @ x + R * draw(m), F @ x + G @ draw(G.shape[1])
    values[rng.random(values.shape) < 0.2] = np.nan
    expected = rational_filter(F, G @ G.T, H, R, L @ L.T, values)

    unit = 10.0 ** rng.integers(-6, 7, n)
    area = np.outer(unit, unit)
    sensors = [kb.Sensor(h / unit, r) for h, r in zip(H, R, strict=True)]
    parts = (
        kb.Model(unit[:, None] * F / unit, sensors, process_cov=G @ G.T * area),
        kb.Gaussian(unit, L @ L.T * area),
    )
    for result in [kb.batch_estimate(*parts, values), *(make(*parts).run(values) for make in KALMAN_LIKE)]:
        assert_same(kb.Result(result.mean / unit, result.cov / area, 0), expected)
    assert (
        np.linalg.eigvalsh(kb.MatrixWeightedFilter(*parts).run(values).cov / area - expected.cov).min()
        > -1e-8
    )
