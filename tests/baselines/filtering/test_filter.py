"""One set of checks over every discrete filter."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import kalman_baselines as kb
from tests.baselines.oracles import ALL, KALMAN_LIKE, OPTIMAL, assert_same, random_problem

LEVEL = kb.Model(1, [kb.Sensor(1, 1)], process_cov=0)


@pytest.mark.parametrize("make", OPTIMAL)
@pytest.mark.parametrize("seed", range(3))
def test_optimal_filters_equal_the_dense_estimate(make, seed):
    p = random_problem(seed)
    assert_same(make(p.model(), p.prior).run(p.values, p.inputs), p.best())


@pytest.mark.parametrize("make", KALMAN_LIKE)
def test_without_process_correlation(make):
    p = random_problem(3, cross=False)
    p.values[[0, 3]] = np.nan
    assert_same(make(p.model(), p.prior).run(p.values, p.inputs[:-1]), p.best())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("smooth", [False, True])
def test_batch_estimate_equals_the_dense_estimate(seed, smooth):
    p = random_problem(seed)
    assert_same(
        kb.batch_estimate(p.model(), p.prior, p.values, p.inputs, smooth=smooth), p.best(smooth=smooth)
    )


@pytest.mark.parametrize("make", [kb.KalmanFilter, kb.InformationFilter, kb.SequentialFilter])
@pytest.mark.parametrize("cross", [False, True])
def test_smoothers_equal_the_dense_estimate(make, cross):
    p = random_problem(4, cross=cross)
    other = np.roll(p.values, 1, axis=0)
    smoothed = make(p.model(), p.prior).smooth(np.stack([p.values, other]), p.inputs)
    for run, values in enumerate([p.values, other]):
        one = kb.Result(smoothed.mean[run], smoothed.cov[run], smoothed.log_likelihood[run])
        assert_same(one, p.best(values, smooth=True))


@pytest.mark.parametrize("make", ALL)
@pytest.mark.parametrize("own_gaps", [False, True])
def test_a_batch_equals_its_runs(make, own_gaps):
    p, rng = random_problem(5, steps=4, cross=False), np.random.default_rng(0)
    values, inputs = p.values + rng.normal(size=(3, *p.values.shape)), rng.normal(size=(3, 4, 2))
    if own_gaps:
        values[1, 1:, :2] = values[2, 2, 4] = np.nan
    estimator = make(p.model(), p.prior)
    batch = estimator.run(values, inputs)
    for run in range(3):
        one = kb.Result(batch.mean[run], batch.cov[run], batch.log_likelihood[run])
        assert_same(one, estimator.run(values[run], inputs[run]))


@pytest.mark.parametrize("make", ALL)
def test_step_and_predict_equal_run(make):
    p = random_problem(6, cross=False)
    p.values[4:] = np.nan
    estimator = make(p.model(), p.prior)
    kept = [estimator.step(p.values[k], p.inputs[k - 1] if k else None) for k in range(3)]
    expected = estimator.run(p.values, p.inputs)
    estimator.predict(2, p.inputs[2:4])
    with pytest.raises(kb.ModelError, match="length 5"):
        estimator.step([1.0], p.inputs[2])
    kept.append(estimator.step(p.values[3], p.inputs[2]))
    ahead = estimator.predict(3, p.inputs[3:6])
    np.testing.assert_allclose([*(g.mean for g in kept), *ahead.mean], expected.mean, atol=1e-9)
    np.testing.assert_allclose([*(g.cov for g in kept), *ahead.cov], expected.cov, atol=1e-9)
    estimator.reset()
    np.testing.assert_array_equal(estimator.step(p.values[0]).mean, kept[0].mean)


@pytest.mark.parametrize("make", ALL)
def test_plain_python_values_and_pickling(make):
    estimator = pickle.loads(pickle.dumps(make(LEVEL, kb.Gaussian(0, 1))))
    masked = np.ma.array([3, 99, 3], mask=[0, 1, 0])
    for values in ([3, None, 3], masked, pd.DataFrame({"y": pd.array([3, None, 3], dtype="Int64")})):
        np.testing.assert_allclose(estimator.run(values).mean, [[1.5], [1.5], [2]])
    np.testing.assert_allclose(estimator.run([[3]]).cov, [[[0.5]]])
    assert estimator.run(np.empty((0, 1))).cov.shape == (0, 1, 1)
    assert estimator.step(3).mean.dtype == np.float64


@pytest.mark.parametrize("make", ALL)
def test_callers_cannot_reach_in(make):
    F, H, R, mean, cov = np.eye(2), np.eye(2), np.eye(2), np.zeros(2), np.eye(2)
    estimator = make(kb.Model(F, [kb.Sensor(H, R)], process_cov=0 * R), kb.Gaussian(mean, cov))
    value = np.full((2, 1), 3.0)
    first = estimator.step(value)
    for array in (F, H, R, mean, cov, value):
        array *= 7
    np.testing.assert_allclose(estimator.step([3, 3]).mean, [2, 2])
    np.testing.assert_allclose(first.mean, [1.5, 1.5])
    with pytest.raises(ValueError, match="read-only"):
        first.mean[0] = 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.run(np.ones((3, 4)), np.ones((3, 2))), r"shape \(steps, 5\)"),
        (lambda f: f.run(np.ones((3, 5))), "pass inputs"),
        (lambda f: f.run(np.ones((3, 5)), np.ones((5, 2))), "2 or 3 rows"),
        (lambda f: f.run(np.ones((3, 5)), np.ones((2, 3, 2))), "2 runs"),
        (lambda f: f.run(np.ones((3, 5)), np.full((3, 2), np.nan)), "inputs holds nan"),
        (lambda f: f.run(np.full((3, 5), np.inf), np.ones((3, 2))), "missing value with NaN"),
        (lambda f: f.step(1.0), "length 5"),
        (lambda f: [f.step(None), f.step(None)], "pass last_input"),
    ],
)
def test_bad_data_is_named(call, message):
    p = random_problem(0)
    with pytest.raises(kb.ModelError, match=message):
        call(kb.KalmanFilter(p.model(), p.prior))


def test_features_are_refused_unless_dropped():
    prior, switch = kb.Gaussian(0, 1), kb.RandomMatrix.mixture([1, 0], [0.5, 0.5])
    random = kb.Model(1, [kb.Sensor(switch, 1)], process_cov=0)
    for make in (kb.KalmanFilter, kb.InformationFilter, kb.CorrelatedNoiseFilter, *KALMAN_LIKE[-3:]):
        with pytest.raises(kb.UnsupportedModelError, match="RandomMatrixFilter"):
            make(random, prior)
        np.testing.assert_allclose(make(random.without("randomness"), prior).run([5]).mean, [[2]])
        for F, H in ((lambda k: switch if k else 1, 1), (1, lambda k: switch if k else 1)):
            with pytest.raises(kb.UnsupportedModelError, match="RandomMatrixFilter"):
                make(kb.Model(F, [kb.Sensor(H, 1)], process_cov=0), prior).run([1, 1, 1])
    crossed = kb.Model(1, [kb.Sensor(1, 1, process_cross_cov=0.5)], process_cov=1)
    for make in KALMAN_LIKE[-2:]:
        with pytest.raises(kb.UnsupportedModelError, match="process_cross_cov"):
            make(crossed, prior)
        make(crossed.without("process_correlation"), prior)
    with pytest.raises(kb.UnsupportedModelError, match="discrete"):
        kb.KalmanFilter(kb.Model(0, [kb.Sensor(1, 1)], process_cov=1, continuous=True), prior)
    with pytest.raises(kb.ModelError, match="no input_gain"):
        kb.KalmanFilter(LEVEL, prior).run([1, 2], [1, 1])


def test_import_and_a_short_run_load_nothing_heavy():
    code = """
import sys, kalman_baselines as kb
kb.KalmanFilter(kb.Model(1, [kb.Sensor(1, 1)], process_cov=1), kb.Gaussian(0, 1)).run([1.0] * 500)
print({"numba", "matplotlib", "scipy", "setvalued"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
