from itertools import permutations

import numpy as np
import pytest

import kalman_baselines as kb
from tests.baselines.oracles import assert_honest, assert_same, random_problem


@pytest.mark.parametrize("order", [*permutations(range(3)), lambda k: np.roll([0, 1, 2], k)])
def test_any_order_of_arrival(order):
    p = random_problem(0)
    p.values[2, :2] = np.nan
    assert_same(kb.SequentialFilter(p.model(), p.prior, order=order).run(p.values, p.inputs), p.best())


def test_receiving_sensors_one_by_one():
    p = random_problem(1, steps=3, gaps=0)
    estimator, arrived = kb.SequentialFilter(p.model(), p.prior), np.full_like(p.values, np.nan)
    with pytest.raises(kb.ModelError, match="No row is open"):
        estimator.receive(0, [1, 2])
    for k, sensors in enumerate([(2, 0), (1,), (1, 2, 0)]):
        estimator.step(None, p.inputs[k - 1] if k else None)
        for i in sensors:
            arrived[k, p.slices[i]] = value = p.values[k, p.slices[i]]
            np.testing.assert_allclose(estimator.receive(i, value).mean, p.best(arrived).mean[k], atol=1e-9)
    with pytest.raises(kb.ModelError, match="already has sensor 1"):
        estimator.receive(1, 0.0)


def dense_fusion(p, step, last, by_component):
    """Fuse the dense local estimates of `x_step` from the rows up to `last`, by Lagrange's conditions."""
    (mean, cov), (steps, m, n) = p.moments(), p.H.shape
    values, x, errors, estimates = p.values.ravel(), np.arange(step * n, (step + 1) * n), [], []
    for outputs in p.slices:
        seen = np.arange(steps * m).reshape(steps, m)[: last + 1, outputs].ravel()
        seen = seen[~np.isnan(values[seen])]
        y = steps * n + seen
        gain = cov[np.ix_(x, y)] @ np.linalg.inv(cov[np.ix_(y, y)])
        errors.append(np.eye(len(cov))[x] - gain @ np.eye(len(cov))[y])
        estimates.append(mean[x] + gain @ (values[seen] - mean[y]))
    joint, ones = np.vstack(errors) @ cov @ np.vstack(errors).T, np.vstack([np.eye(n)] * len(errors))
    cost = joint * (ones @ ones.T) if by_component else joint
    weights = np.linalg.pinv(np.block([[cost, ones], [ones.T, np.zeros((n, n))]]), 1e-12)[-n:, :-n]
    return weights @ np.concatenate(estimates), weights @ joint @ weights.T


@pytest.mark.parametrize("lag", [None, 0, 2, 9])
def test_weighted_fusion_equals_the_dense_one_and_is_honest(lag):
    p = random_problem(3, steps=5, gaps=0.15)
    model = p.model()
    estimator = (
        kb.MatrixWeightedFilter(model, p.prior)
        if lag is None
        else kb.ComponentFusionSmoother(model, p.prior, lag=lag)
    )
    means, covs = zip(*(dense_fusion(p, k, k + (lag or 0), lag is not None) for k in range(5)), strict=True)
    assert_same(estimator.run(p.values, p.inputs), kb.Result(np.array(means), np.array(covs), np.nan))
    truth = kb.simulate(model, p.prior, 5, p.inputs, runs=10_000, seed=0)
    assert_honest(estimator.run(truth.measurements + 0 * p.values, p.inputs), truth.states)


def test_step_of_the_smoother_returns_the_lagged_state():
    p = random_problem(4, steps=5)
    smoother = kb.ComponentFusionSmoother(p.model(), p.prior, lag=2)
    estimates = [smoother.step(p.values[k], p.inputs[k - 1] if k else None).mean for k in range(5)]
    np.testing.assert_allclose(estimates[2:], smoother.run(p.values, p.inputs).mean[:3])


def test_matrix_weights_with_a_shared_switch():
    switch, prior = kb.Switch([0.7, 0.3]), kb.Gaussian([2, 1], np.eye(2))
    sensors = [kb.Sensor(kb.RandomMatrix.mixture([h, [0, 0]], switch), 1) for h in ([1, 0], [1, 1])]
    model = kb.Model([[0.9, 0.3], [0, 0.8]], sensors, process_cov=np.eye(2))
    truth = kb.simulate(model, prior, 6, runs=20_000, seed=0)
    assert_honest(kb.MatrixWeightedFilter(model, prior).run(truth.measurements), truth.states)
