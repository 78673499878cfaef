"""The IMM, the Lainiotis filter and the scalar-weighted filter."""

from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp

import kalman_baselines as kb
from tests.baselines.oracles import assert_honest, assert_same, mixture_moments, random_problem

#: Example 1 of Deepak and Shin (2007).
EXAMPLE = (
    kb.Model(0.9, [kb.Sensor(1, r) for r in (0.5, 1, 2)], process_cov=0.05),
    kb.Gaussian(5, 3),
    [0.5] * 3,
)


@pytest.mark.parametrize("present", [[0.8, 0.5, 0.3], [1, 0.5, 0]])
def test_lainiotis_equals_the_brute_force_mixture(present):
    p = random_problem(0, steps=5)
    result = kb.LainiotisFilter(p.model(), p.prior, present).run(p.values, p.inputs)
    thetas = np.array(list(product([1, 0], repeat=3)))
    chances = np.where(thetas, present, 1 - np.array(present)).prod(axis=1)
    moments = [p.moments(H=np.repeat(theta, p.sizes)[:, None] * p.H) for theta in thetas]
    for k in range(5):
        so_far = np.where(np.arange(5)[:, None] <= k, p.values, np.nan)
        parts = [p.best(so_far, moments=m) for m in moments]
        densities = np.array([part.log_likelihood for part in parts])
        evidence = logsumexp(densities, b=chances)
        weights = chances * np.exp(densities - evidence)
        mean, cov = mixture_moments([(w, r.mean[k], r.cov[k]) for w, r in zip(weights, parts, strict=True)])
        np.testing.assert_allclose(result.weights[k], weights, atol=1e-10)
        np.testing.assert_allclose(result.mean[k], mean, atol=1e-9)
        np.testing.assert_allclose(result.cov[k], cov, atol=1e-9)
    assert result.log_likelihood == pytest.approx(evidence)


def test_an_exact_sensor_decides_its_hypothesis():
    estimator = kb.LainiotisFilter(kb.Model(1, [kb.Sensor(1, 0)], process_cov=1), kb.Gaussian(0, 1), [0.5])
    np.testing.assert_array_equal(estimator.run([[[9.0]], [[0.0]]]).weights[:, 0], [[1, 0], [0, 1]])


@pytest.mark.parametrize("make", [kb.LainiotisFilter, kb.ScalarWeightedFilter])
def test_too_many_sensors_are_refused(make):
    with pytest.raises(kb.UnsupportedModelError, match=r"2\^40 hypotheses"):
        make(kb.Model(1, [kb.Sensor(1, 1)] * 40, process_cov=1), kb.Gaussian(0, 1), [0.5] * 40)


@pytest.mark.parametrize("weights", ["exact", "published"])
def test_scalar_weights_report_their_true_error(weights):
    p, present = random_problem(1, steps=14, n=2, sizes=(2, 1), cross=False), [0.8, 0.4]
    truth = kb.simulate(p.model(), p.prior, 14, p.inputs, runs=20_000, seed=0, present=present)
    result = kb.ScalarWeightedFilter(p.model(), p.prior, present, weights=weights).run(
        truth.measurements + 0 * p.values, p.inputs
    )
    assert_honest(result, truth.states)


def test_exact_weights_beat_all_others():
    model, prior, present = EXAMPLE
    truth = kb.simulate(model, prior, 6, runs=50_000, seed=0, present=present)
    estimator = kb.ScalarWeightedFilter(model, prior, present)
    errors = []
    for theta in estimator.hypotheses:
        local = kb.KalmanFilter(model, prior, compiled=False).run(np.where(theta, truth.measurements, np.nan))
        errors.append((local.mean - truth.states)[:, -1, 0])
    second = np.array(errors) @ np.transpose(errors) / 50_000
    least = 1 / np.linalg.pinv(second).sum()
    weights = estimator.precompute(6)[-1]
    assert least <= weights @ second @ weights <= 1.002 * least


def test_published_weights_follow_the_printed_equations():
    values = np.vstack([np.full(3, np.nan), np.zeros((50, 3))])
    exact, published = (kb.ScalarWeightedFilter(*EXAMPLE, weights=w) for w in ("exact", "published"))
    result, thetas, R = published.run(values), published.hypotheses, np.diag([0.5, 1, 2])
    P, claimed = np.full((8, 8), 3.0), []
    for k in range(1, 51):
        M = 0.81 * P + 0.05
        K = np.array(
            [
                m * np.linalg.solve(m * np.outer(h, h) + R, h)
                for m, h in zip(M.diagonal(), thetas, strict=True)
            ]
        )
        keep = 1 - (K * thetas).sum(axis=1)
        P = np.outer(keep, keep) * M + np.diag(np.diag(K @ R @ K.T))
        weights = np.linalg.solve(P, np.ones(8))
        np.testing.assert_allclose(result.weights[k], weights / weights.sum(), atol=1e-9)
        claimed.append(1 / weights.sum())
    np.testing.assert_allclose(published.printed_cov(values)[1:, 0, 0], claimed)
    assert (round(claimed[0], 3), round(result.cov[1].item(), 1)) == (0.069, 8.0)
    assert exact.run(values).cov[[1, 50], 0, 0] == pytest.approx([2.29, 0.169], rel=3e-3)


@pytest.mark.parametrize("change", ["none", "gap", "input"])
def test_precomputed_weights_change_no_result(change):
    p = random_problem(2, steps=6, sizes=(1, 2), cross=False, gaps=0)
    planned, plain = (kb.ScalarWeightedFilter(p.model(), p.prior, [0.7, 0.6]) for _ in range(2))
    weights = planned.precompute(5, p.inputs[:4])
    p.values[3, 0] += np.nan if change == "gap" else 0
    p.inputs[2] += change == "input"
    result = plain.run(p.values, p.inputs)
    assert_same(planned.run(p.values, p.inputs), result, 1e-12)
    np.testing.assert_allclose(weights[:3], result.weights[:3])


MODES = [
    kb.Model([[1, 1], [0, a]], [kb.Sensor([1, 0], r)], process_cov=q * np.eye(2))
    for a, r, q in ((1, 1, 0.01), (0.5, 2, 1.0))
]
JUMPS, START, PRIOR = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.6, 0.4]), kb.Gaussian([0, 1], np.eye(2))


@pytest.mark.parametrize("frozen", [False, True])
def test_imm_agrees_with_filterpy(frozen):
    from filterpy.kalman import IMMEstimator, KalmanFilter

    filters = [KalmanFilter(2, 1) for _ in MODES]
    for peer, model in zip(filters, MODES, strict=True):
        peer.x, peer.F, peer.Q = PRIOR.mean.copy(), model.transition, model.process_cov
        peer.H, peer.R = model.sensors[0].observation, model.sensors[0].noise_cov
    peer = IMMEstimator(filters, START.copy(), JUMPS)
    values = kb.simulate_switching(MODES, PRIOR, JUMPS, START, 20, seed=0).measurements
    values[0] = np.nan
    result = kb.IMMFilter(MODES, PRIOR, JUMPS, START, frozen=frozen).run(values)
    for k in range(1, 20):
        peer.predict()
        peer.update(values[k])
        if frozen:
            peer.mu = START.copy()
            peer._compute_mixing_probabilities()
            peer._compute_state_estimate()
        np.testing.assert_allclose(result.weights[k], peer.mu, atol=1e-10)
        np.testing.assert_allclose(result.mean[k], peer.x, atol=1e-9)
        np.testing.assert_allclose(result.cov[k], peer.P, atol=1e-9)


def test_the_switching_simulator():
    truth = kb.simulate_switching(MODES, PRIOR, JUMPS, START, 2, runs=20_000, seed=0)
    pairs = np.bincount(truth.modes @ [2, 1]).reshape(2, 2) / 20_000
    np.testing.assert_allclose(pairs, START[:, None] * JUMPS, atol=0.015)
    assert_honest(kb.IMMFilter(MODES, PRIOR, JUMPS, START).run(truth.measurements), truth.states)
    again = kb.simulate_switching(MODES, PRIOR, JUMPS, START, 2, runs=20_000, seed=0)
    np.testing.assert_array_equal(again.measurements, truth.measurements)


@pytest.mark.filterwarnings("error")
def test_an_outlier_and_a_mode_of_probability_zero():
    values = [0, 1, 1e9, 3]
    result = kb.IMMFilter(MODES, PRIOR, JUMPS, START).run(values)
    assert result.weights[2].tolist() == [0, 1]
    assert np.isfinite(result.cov).all() and np.isfinite(result.log_likelihood)
    assert_same(
        kb.IMMFilter(MODES, PRIOR, np.eye(2), [1, 0]).run(values),
        kb.KalmanFilter(MODES[0], PRIOR).run(values),
    )
    weights = kb.LainiotisFilter(*EXAMPLE).run([[1e9, 0, 0], [5, 5, 5]]).weights
    np.testing.assert_allclose(weights[:, 3], 1)
