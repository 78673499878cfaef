"""The references list every sequence of matrices, so they do not rest on the filters' theorem."""

from itertools import product

import numpy as np
import pytest

import kalman_baselines as kb
from tests.baselines.oracles import assert_honest, assert_same, mixture_moments, random_problem

FILTERS = [kb.RandomMatrixFilter, kb.DistributedKalmanFilter, kb.SequentialFilter, kb.TrajectoryFilter]


def enumerate_moments(p, chances, matrices, length):
    """Mix over all sequences of `length` outcomes. `matrices(sequence)` gives every F and H."""
    sequences = [list(s) for s in product(range(len(chances)), repeat=length)]
    return mixture_moments([(np.prod(np.take(chances, s)), *p.moments(*matrices(s))) for s in sequences])


def check(model, p, moments, filters):
    for make in filters:
        assert_same(make(model, p.prior).run(p.values, p.inputs), p.best(moments=moments))
    assert_same(kb.batch_estimate(model, p.prior, p.values, p.inputs), p.best(moments=moments))
    assert_same(filters[0](model, p.prior).smooth(p.values, p.inputs), p.best(moments=moments, smooth=True))
    truth = kb.simulate(model, p.prior, len(p.values), p.inputs, runs=40_000, seed=0)
    assert_honest(filters[0](model, p.prior).run(truth.measurements, p.inputs), truth.states)


@pytest.mark.parametrize("cross", [False, True])
def test_one_switch_for_the_transition_and_all_sensors(cross):
    p, rng = random_problem(0, steps=4, n=2, sizes=(2, 1), cross=cross), np.random.default_rng(1)
    F, H, switch = rng.normal(size=(3, 2, 2)) / 2, rng.normal(size=(3, 3, 2)), kb.Switch([0.5, 0.3, 0.2])
    model = p.model(
        kb.RandomMatrix.mixture(F, switch), [kb.RandomMatrix.mixture(H[:, a], switch) for a in p.slices]
    )
    check(model, p, enumerate_moments(p, [0.5, 0.3, 0.2], lambda s: (F[s], H[s]), 4), FILTERS)


def test_a_time_varying_mixture_used_twice_draws_twice():
    p = random_problem(1, steps=4, n=2, sizes=(1, 1))
    alarm = kb.RandomMatrix.mixture([lambda k: p.H[k, :1], [0, 0]], [0.7, 0.3])
    works = np.array(list(product([1, 0], repeat=2)))
    moments = enumerate_moments(
        p, [0.49, 0.21, 0.21, 0.09], lambda s: (p.F, works[s][..., None] * p.H[:, :1]), 4
    )
    check(p.model(observations=[alarm, alarm]), p, moments, FILTERS)


def test_general_entry_covariances():
    p, rng = random_problem(2, steps=3, n=2, sizes=(2, 1)), np.random.default_rng(2)
    dF, dH, signs = (
        rng.normal(size=(2, 2)) / 2,
        rng.normal(size=(2, 3, 2)),
        np.array(list(product([1, -1], repeat=3))),
    )
    transition = kb.RandomMatrix(lambda k: p.F[k], np.multiply.outer(dF, dF))
    observations = kb.RandomMatrix.joint([p.H[0, a] for a in p.slices], dH.reshape(2, 6).T @ dH.reshape(2, 6))

    def matrices(s):
        return p.F + signs[s[:-1], 0, None, None] * dF, p.H[0] + np.tensordot(signs[s, 1:], dH, 1)

    check(p.model(transition, observations), p, enumerate_moments(p, [1 / 8] * 8, matrices, 3), FILTERS)


def test_forms_of_entry_cov():
    variances = np.array([[1.0, 2], [3, 0]])
    np.testing.assert_allclose(kb.RandomMatrix(np.eye(2), variances).entry_cov, np.diag(variances.ravel()))
    np.testing.assert_allclose(kb.RandomMatrix.mixture([2, 0], [0.75, 0.25]).entry_cov, [[0.75]])


def test_noise_that_comes_only_with_a_false_alarm():
    switch, prior = kb.Switch([0.8, 0.2], noise_covs=[None, 50]), kb.Gaussian(3, 1)
    model = kb.Model(1, [kb.Sensor(kb.RandomMatrix.mixture([1, 0], switch), 1e-4)] * 2, process_cov=1)
    truth = kb.simulate(model, prior, 3, runs=40_000, seed=0)
    error = truth.measurements - truth.states
    assert (np.abs(error[..., 0]) < 0.05).mean() == pytest.approx(0.8, abs=0.01)
    assert np.abs(error[..., 0] - error[..., 1]).max() < 0.1
    result = kb.DistributedKalmanFilter(model, prior).run(truth.measurements)
    assert result.cov[0, 0].item() == pytest.approx(1 - 0.64 / (0.64 + 0.16 * 10 + 0.2 * 50 + 0.5e-4))
    assert_honest(result, truth.states)


def test_randomness_may_start_late():
    alarm = kb.RandomMatrix.mixture([1, 0], [0.5, 0.5])
    model = kb.Model(1, [kb.Sensor(lambda k: alarm if k else 0, 1)], process_cov=0)
    assert kb.RandomMatrixFilter(model, kb.Gaussian(0, 4)).run([0, 3]).mean[1] == pytest.approx(2)


@pytest.mark.parametrize("cross", [False, True])
def test_moving_average_matrices(cross):
    p, rng = random_problem(3, steps=4, n=2, sizes=(2, 1), cross=cross), np.random.default_rng(3)
    e, chances = np.array([-1, 0.25, 1]), np.array([0.35, 0.4, 0.25])
    driver = kb.Driver(*(chances @ e**power for power in (2, 3, 4)))
    F, H = rng.normal(size=(3, 2, 2)) / 2, rng.normal(size=(3, 3, 2))
    model = p.model(
        kb.RandomMatrix.moving_average(*F, driver),
        [kb.RandomMatrix.moving_average(*H[:, a], driver) for a in p.slices],
    )

    def matrices(s):
        return [M[0] + e[s[1:], None, None] * M[1] + e[s[:-1], None, None] * M[2] for M in (F, H)]

    check(model, p, enumerate_moments(p, chances, matrices, 5), [kb.MovingAverageFilter])
    with pytest.raises(kb.UnsupportedModelError, match="MovingAverageFilter"):
        kb.RandomMatrixFilter(model, p.prior)


def test_a_moving_average_sensor_beside_a_switching_transition():
    p, rng = random_problem(4, steps=3, n=2, sizes=(2,)), np.random.default_rng(4)
    F, H = rng.normal(size=(2, 2, 2)), rng.normal(size=(3, 2, 2))
    model = p.model(
        kb.RandomMatrix.mixture(F, [0.5, 0.5]), [kb.RandomMatrix.moving_average(*H, kb.Driver(1, 0, 1))]
    )

    def matrices(s):
        e = 2 * np.array(s[2:])[:, None, None] - 1
        return F[s[:2]], H[0] + e[1:] * H[1] + e[:-1] * H[2]

    check(model, p, enumerate_moments(p, [0.5, 0.5], matrices, 6), [kb.MovingAverageFilter])
