import json
from pathlib import Path

import numpy as np
import pytest

import kalman_baselines as kb
from tests.baselines.oracles import OPTIMAL, assert_same, random_problem

NILE = Path(__file__).parents[4] / "shared" / "reference" / "nile.json"


def constant_problem(seed, steps):
    p = random_problem(seed, steps=2, cross=False)
    model = kb.Model(
        0.9 * p.F[0] / np.abs(np.linalg.eigvals(p.F[0])).max(),
        [kb.Sensor(p.H[0], p.block("ww", 0, 0))],
        process_cov=p.block("vv", 0, 0),
        noise_gain=p.G[0],
        input_gain=p.B[0],
    )
    rng = np.random.default_rng(seed)
    return model, p.prior, rng.normal(size=(3, steps, 5)), rng.normal(size=(3, steps, 2))


@pytest.mark.skipif(not NILE.exists(), reason="the reference values are not in this checkout")
@pytest.mark.parametrize("make", [*OPTIMAL, lambda *parts: kb.KalmanFilter(*parts, compiled=True)])
def test_nile(make):
    nile = json.loads(NILE.read_text())
    model = kb.Model(1, [kb.Sensor(1, nile["obs_var"])], process_cov=nile["level_var"])
    estimator = make(model, kb.Gaussian(nile["prior_mean"], nile["prior_var"]))
    for kind, method in (("filtered", "run"), ("smoothed", "smooth")):
        if hasattr(estimator, method):
            result = getattr(estimator, method)(nile["data"])
            np.testing.assert_allclose(result.mean.ravel(), nile[f"{kind}_mean"], rtol=1e-9)
            np.testing.assert_allclose(result.cov.ravel(), nile[f"{kind}_var"], rtol=1e-9)
            assert result.log_likelihood == pytest.approx(nile["loglikelihood"], rel=1e-9)


def test_a_long_run_agrees_with_statsmodels():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    F, H = np.kron(np.eye(2), [[1, 0.1], [0, 1]]), np.kron(np.eye(2), [[1.0, 0]])
    Q, R = np.diag([1e-6, 1e-8, 0.1, 0.2]), np.array([[1, 0.2], [0.2, 0.5]])
    values = np.random.default_rng(0).normal(size=(10_000, 2))
    values[7000:7010, 0] = values[9000] = np.nan
    peer = KalmanFilter(
        2, 4, design=H, obs_cov=R, transition=F, selection=np.eye(4), state_cov=Q, tolerance=0
    )
    peer.bind(values.copy())
    peer.initialize_known(np.ones(4), np.eye(4))
    theirs = peer.filter()
    ours = kb.KalmanFilter(
        kb.Model(F, [kb.Sensor(H, R)], process_cov=Q), kb.Gaussian(np.ones(4), np.eye(4))
    ).run(values)
    assert np.abs((ours.mean - theirs.filtered_state.T) / ours.std).max() < 1e-9
    scale = ours.std[:, :, None] * ours.std[:, None, :]
    assert np.abs((ours.cov - theirs.filtered_state_cov.transpose(2, 0, 1)) / scale).max() < 1e-9
    assert ours.log_likelihood == pytest.approx(theirs.llf, rel=1e-9)


@pytest.mark.parametrize("gaps", ["none", "shared", "own"])
@pytest.mark.parametrize("shared_inputs", [False, True])
def test_compiled_loops_equal_numpy(gaps, shared_inputs):
    model, prior, values, inputs = constant_problem(1, 120)
    if gaps != "none":
        values[:, 0] = values[:, 80:83, 1] = np.nan
    if gaps == "own":
        values[1, 90:, 3] = np.nan
    inputs = inputs[0] if shared_inputs else inputs
    fast, plain = (kb.KalmanFilter(model, prior, compiled=c).run(values, inputs) for c in (True, False))
    assert_same(fast, plain, 1e-11)
    np.testing.assert_allclose(fast.nis, plain.nis, rtol=1e-10)


@pytest.mark.parametrize("prior_cov", [np.zeros((2, 2)), np.ones((2, 2)), 1e12 * np.eye(2)])
@pytest.mark.parametrize("transition", [np.full((2, 2), 0.5), np.diag([1e-3, 1])])
def test_compiled_loops_on_singular_models(prior_cov, transition):
    model = kb.Model(transition, [kb.Sensor(np.eye(2), np.eye(2))], process_cov=np.zeros((2, 2)))
    values, prior = np.random.default_rng(0).normal(size=(80, 2)), kb.Gaussian([1, 2], prior_cov)
    assert_same(*(kb.KalmanFilter(model, prior, compiled=c).run(values) for c in (True, False)))


def test_compiled_is_refused_where_it_does_not_apply():
    with pytest.raises(kb.UnsupportedModelError, match="constant"):
        kb.KalmanFilter(
            kb.Model(lambda k: 1, [kb.Sensor(1, 1)], process_cov=1), kb.Gaussian(0, 1), compiled=True
        )


def test_prediction_before_any_step_starts_from_the_prior():
    ahead = kb.KalmanFilter(kb.Model(2, [kb.Sensor(1, 1)], process_cov=1), kb.Gaussian(1, 1)).predict(2)
    np.testing.assert_allclose([ahead.mean.ravel(), ahead.cov.ravel()], [[2, 4], [5, 21]])


def test_nees_and_nis_tell_honest_from_overconfident():
    model, prior, _, inputs = constant_problem(2, 5)
    truth = kb.simulate(model, prior, 5, inputs[0], runs=4000, seed=0)
    truth.measurements[:, -1, :2] = np.nan
    result = kb.KalmanFilter(model, prior).run(truth.measurements, inputs[0])
    error = truth.states - result.mean
    np.testing.assert_allclose(
        kb.nees(result, truth.states)[7, 2], error[7, 2] @ np.linalg.solve(result.cov[7, 2], error[7, 2])
    )
    low, high = kb.consistency_interval(3, 4000, 0.999)
    assert low < kb.nees(result, truth.states)[:, -1].mean() < high
    assert low < kb.nis(result)[:, -1].mean() < high
    sure = kb.KalmanFilter(model, kb.Gaussian(prior.mean, prior.cov / 10)).run(truth.measurements, inputs[0])
    assert kb.nees(sure, truth.states)[:, 0].mean() > high
    assert kb.consistency_interval(2) == pytest.approx(-2 * np.log([0.975, 0.025]))
    with pytest.raises(kb.ModelError, match="no NIS"):
        kb.nis(kb.MatrixWeightedFilter(model, prior).run(truth.measurements[0], inputs[0]))
