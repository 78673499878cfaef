"""Arrays as other libraries make them."""

from collections import deque
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import kalman_baselines as kb
from tests.baselines.oracles import ALL, assert_same

ONE = np.eye(2)
MODEL, PRIOR = kb.Model(ONE, [kb.Sensor(ONE, ONE)], process_cov=ONE), kb.Gaussian([0, 0], 9 * ONE)
CLEAN = np.array([[4, 7], [np.nan, np.nan], [5, np.nan]])
MASKED = np.ma.masked_equal(np.nan_to_num(CLEAN, nan=-99).astype(int), -99)
NULLABLE = pd.DataFrame(CLEAN).astype("Float64")
FORMS = [
    MASKED,
    list(MASKED),
    deque(MASKED),
    [list(row) for row in MASKED],
    [[4, 7], None, [5, None]],
    [[4, 7], pd.NA, [5, pd.NA]],
    NULLABLE,
    NULLABLE.to_numpy(),
    list(NULLABLE.itertuples(index=False)),
    [row for _, row in NULLABLE.iterrows()],
]


@pytest.mark.parametrize("form", FORMS)
def test_every_mark_of_a_gap_at_every_depth(form):
    kalman = kb.KalmanFilter(MODEL, PRIOR)
    assert_same(kalman.run(form), kalman.run(CLEAN))
    assert_same(kalman.run([form, form]), kalman.run([CLEAN, CLEAN]))


def test_rows_that_are_all_none():
    assert kb.KalmanFilter(MODEL, PRIOR).run([None] * 3).cov[-1, 0, 0] == pytest.approx(11)


@pytest.mark.parametrize("sparse", [scipy.sparse.csr_array, scipy.sparse.dia_matrix, scipy.sparse.dok_array])
def test_sparse_matrices(sparse):
    model = kb.Model(lambda k: sparse(ONE), [kb.Sensor(sparse(ONE), sparse(ONE))], process_cov=sparse(ONE))
    assert_same(kb.KalmanFilter(model, PRIOR).run(CLEAN), kb.KalmanFilter(MODEL, PRIOR).run(CLEAN))


def test_single_precision():
    for gain in np.random.default_rng(0).normal(size=(20, 3)).astype(np.float32):
        for square in (np.outer(gain, gain), np.outer(gain, gain).tolist()):
            model = kb.Model(np.eye(3), [kb.Sensor([1, 0, 0], 1)], process_cov=square).only(0)
            np.testing.assert_allclose(model.process_cov, square, atol=1e-5)
    kb.IMMFilter([MODEL] * 2, PRIOR, np.float32([[0.9, 0.1], [0.03, 0.97]]), np.float32([0.1, 0.9]))
    with pytest.raises(kb.ModelError, match="semidefinite"):
        kb.Gaussian([0, 0], np.float32([[1, 1.001], [1.001, 1]]))
    with pytest.raises(kb.ModelError, match="add up to 1"):
        kb.Switch(np.float32([0.5, 0.499]))


@pytest.mark.parametrize(
    "span", [np.timedelta64(250, "ms"), [np.timedelta64(2, "ns")], timedelta(seconds=1), pd.Timedelta("1s")]
)
def test_a_duration_is_never_read_as_its_ticks(span):
    walk, start = kb.Model(0, [kb.Sensor(1, 1)], process_cov=1, continuous=True), kb.Gaussian(0, 1)
    for call in (
        lambda: kb.sample(walk, span),
        lambda: kb.RecedingHorizonFilter(walk, start, dt=1, horizon=span),
        lambda: kb.RecedingHorizonFilter(walk, start, dt=1, horizon=2).run([1], lead=span),
    ):
        with pytest.raises(kb.ModelError, match="Divide a duration"):
            call()


@pytest.mark.parametrize("make", ALL)
def test_an_output_without_a_value_needs_no_matrices(make):
    x = np.array([[np.nan, np.nan], [1, 2], [np.nan, 3], [2, 1]])

    def estimator(table):
        sensor = kb.Sensor(lambda k: np.diag(table[k]), lambda k: np.diag(table[k]))
        return make(kb.Model(ONE, [sensor], process_cov=ONE), PRIOR)

    gappy, full = estimator(x), estimator(np.nan_to_num(np.vstack([x, x]), nan=5))
    assert_same(gappy.run(3 * x), full.run(3 * x))
    for row in 3 * x:
        gappy.step(row), full.step(row)
    assert_same(gappy.predict(2), full.predict(2))
    with pytest.raises(kb.ModelError, match="at 0 holds nan"):
        gappy.run(np.ones((4, 2)))


def test_a_late_value_needs_its_matrix():
    model = kb.Model(1, [kb.Sensor(lambda k: np.nan, 1)], process_cov=0)
    sequential = kb.SequentialFilter(model, kb.Gaussian(0, 1))
    sequential.step(None)
    with pytest.raises(kb.ModelError, match="could not be had"):
        sequential.receive(0, 1)
