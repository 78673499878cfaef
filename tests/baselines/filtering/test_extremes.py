"""Vague priors, huge variances and overflow."""

import sys

import numpy as np
import pytest

import kalman_baselines as kb
from tests.baselines.filtering.test_hard_inputs import rational_filter
from tests.baselines.oracles import ALL

pytestmark = pytest.mark.filterwarnings("error")


def compiled(model, prior):
    return kb.KalmanFilter(model, prior, compiled=not model.reading_at(0).exact)


def vague_problem(seed):
    """Noises near 1e-9, some of them zero, under a prior of up to 1e30."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    F = np.eye(n) + (np.eye(n, k=1) if seed % 2 else rng.normal(size=(n, n)) / 2)
    H = np.eye(m, n) if seed % 4 == 1 else rng.normal(size=(m, n))
    R = 1e-18 * rng.uniform(1, 9, m) * (seed % 3 > 0)
    Q = 1e-18 * np.diag(rng.uniform(0.01, 1, n)) * (seed % 3 < 2)
    P = 10.0 ** rng.choice([0, 9, 12, 30]) * np.eye(n)
    model = kb.Model(F, [kb.Sensor(h, r) for h, r in zip(H, R, strict=True)], process_cov=Q)
    values = kb.simulate(model, kb.Gaussian(np.zeros(n), 1e-14 * np.eye(n)), 7, seed=seed).measurements
    values[rng.random(values.shape) < 0.15] = np.nan
    return model, kb.Gaussian(np.ones(n), P), values, rational_filter(F, Q, H, R, P, values)


def assert_close(result, exact, rows=slice(None)):
    assert (np.abs(result.mean - exact.mean) <= 1e-3 * exact.std + 1e-13)[rows].all()
    np.testing.assert_allclose(result.std[rows], exact.std[rows], rtol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_a_vague_prior_against_exact_arithmetic(seed):
    model, prior, values, exact = vague_problem(seed)
    for make in (kb.KalmanFilter, compiled, kb.InformationFilter, kb.SequentialFilter):
        assert_close(make(model, prior).run(values), exact)
    assert_close(kb.batch_estimate(model, prior, values), exact)
    smoothed = kb.KalmanFilter(model, prior).smooth(values)
    assert_close(smoothed, exact, -1)
    assert_close(smoothed, kb.batch_estimate(model, prior, values, smooth=True))


def test_a_clock_under_a_vague_prior_gives_the_least_squares_line():
    readings, rows = 1e-9 * np.array([0.1, 1.2, 1.8, 3.3, 4.1]), np.arange(5)
    model = kb.Model([[1, 1], [0, 1]], [kb.Sensor([1, 0], 1e-20)], process_cov=np.zeros((2, 2)))
    result = kb.batch_estimate(model, kb.Gaussian([0, 0], 1e12 * np.eye(2)), readings, smooth=True)
    np.testing.assert_allclose(result.mean[0], np.polyfit(rows, readings, 1)[::-1], rtol=1e-9)
    np.testing.assert_allclose(result.std[:, 1], 1e-10 / np.sqrt(10), rtol=1e-9)


@pytest.mark.parametrize("make", [*ALL, compiled])
def test_the_largest_float_as_a_variance(make):
    huge = np.diag([1, sys.float_info.max])
    deaf = kb.Model(np.eye(2), [kb.Sensor(np.eye(2), huge)], process_cov=np.eye(2))
    np.testing.assert_allclose(make(deaf, kb.Gaussian([0, 2], np.eye(2))).run([[3, 0]]).mean, [[1.5, 2]])


@pytest.mark.parametrize("make", [kb.KalmanFilter, compiled, kb.InformationFilter, kb.SequentialFilter])
def test_the_largest_float_as_a_prior(make):
    model = kb.Model(1, [kb.Sensor(3, 9)], process_cov=0)
    result = make(model, kb.Gaussian(0, sys.float_info.max)).run([3, 9])
    np.testing.assert_allclose([result.mean[-1, 0], result.cov[-1, 0, 0]], [2, 0.5])


@pytest.mark.parametrize("make", [*ALL, compiled])
def test_overflow_is_an_error_that_names_the_row_and_the_state(make):
    model = kb.Model(np.diag([1, 1e40]), [kb.Sensor([1, 0], 1)], process_cov=np.eye(2))
    estimator = make(model, kb.Gaussian([0, 0], np.eye(2)))
    with pytest.raises(kb.DivergenceError, match=r"Row 4: .* state 1"):
        estimator.run(np.ones(12))
    for _ in range(4):
        estimator.step(1)
    for call in (lambda: estimator.step(1), lambda: estimator.step(1), lambda: estimator.predict(9)):
        with pytest.raises(kb.DivergenceError):
            call()
    assert "next_row=4" in repr(estimator)


def test_overflow_elsewhere():
    parts = kb.Model(1e40, [kb.Sensor(0, 1)], process_cov=1), kb.Gaussian(1, 1)
    for call in (
        lambda: kb.KalmanFilter(*parts).smooth(np.ones(12)),
        lambda: kb.batch_estimate(*parts, np.ones(12)),
        lambda: kb.simulate(*parts, 12),
    ):
        with pytest.raises(kb.DivergenceError):
            call()
