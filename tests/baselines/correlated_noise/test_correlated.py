import pickle

import numpy as np
import pytest

import kalman_baselines as kb
from tests.baselines.oracles import assert_honest, assert_same, random_problem


def lags_of(p, memory):
    def lags(kind, which):
        return {d: lambda k, d=d: p.block(kind, k + d, k) for d in which if d}

    return {
        "process_lags": lags("vv", range(memory + 1)),
        "sensor_lags": lags("ww", range(memory + 1)),
        "cross_lags": lags("vw", range(-memory, memory + 1)),
    }


@pytest.mark.parametrize(("memory", "white"), [(1, None), (2, None), (3, None), (1, 6), (2, 6)])
def test_equals_the_dense_estimate(memory, white):
    p = random_problem(memory, steps=9, memory=memory, white=white)
    model, lags = p.model(), lags_of(p, memory)
    assert_same(kb.CorrelatedNoiseFilter(model, p.prior, **lags).run(p.values, p.inputs), p.best())
    assert_same(
        kb.batch_estimate(model, p.prior, p.values, p.inputs, smooth=True, **lags), p.best(smooth=True)
    )


def test_runs_with_their_own_gaps():
    p = random_problem(0, memory=2)
    other = np.roll(p.values, 2, axis=0)
    batch = kb.CorrelatedNoiseFilter(p.model(), p.prior, **lags_of(p, 2)).run([p.values, other], p.inputs)
    assert_same(kb.Result(batch.mean[1], batch.cov[1], batch.log_likelihood[1]), p.best(other))


@pytest.mark.parametrize("white", [None, 5])
def test_the_simulator_draws_these_noises(white):
    p = random_problem(1, steps=6, memory=1, white=white, sizes=(2, 2))
    model, lags = p.model(), lags_of(p, 1)
    truth = kb.simulate(model, p.prior, 6, p.inputs, runs=10_000, seed=0, **lags)
    assert_honest(
        kb.CorrelatedNoiseFilter(model, p.prior, **lags).run(truth.measurements, p.inputs), truth.states
    )


def test_a_sensor_noise_that_is_the_last_process_noise():
    # With w_k = v_{k−1}, the row y_k = x_{k−1} + 2 v_{k−1} pins a known state down exactly.
    model, prior, lags = (
        kb.Model(1, [kb.Sensor(1, 1)], process_cov=1),
        kb.Gaussian(0, 0),
        {"cross_lags": {-1: 1}},
    )
    truth = kb.simulate(model, prior, 30, seed=0, **lags)
    result = kb.CorrelatedNoiseFilter(model, prior, **lags).run(truth.measurements)
    np.testing.assert_allclose(result.mean, truth.states, atol=1e-9)


def test_the_cost_of_a_step_is_constant():
    model = kb.Model(0.9, [kb.Sensor(1, 1)], process_cov=1)
    estimator = kb.CorrelatedNoiseFilter(
        model, kb.Gaussian(0, 1), process_lags={2: 0.3}, sensor_lags={1: 0.4}
    )
    sizes = []
    for _ in range(200):
        estimator.step(1.0)
        sizes.append(len(pickle.dumps(estimator)))
    assert sizes[-1] == sizes[5]


@pytest.mark.parametrize(
    ("lags", "message"),
    [
        ({"sensor_lags": {1: 0.9}}, "No noise has these"),
        ({"process_lags": {0: 0.1}}, "start at 1"),
        ({"sensor_lags": [0.1]}, "dictionary"),
        ({"cross_lags": {0: 0.1}}, "only one"),
    ],
)
def test_bad_lags(lags, message):
    model, prior = kb.Model(1, [kb.Sensor(1, 1, process_cross_cov=0.1)], process_cov=1), kb.Gaussian(0, 1)
    with pytest.raises(kb.ModelError, match=message):
        kb.CorrelatedNoiseFilter(model, prior, **lags).run(np.zeros(20))
    with pytest.raises(kb.ModelError, match=message):
        kb.simulate(model, prior, 20, **lags)
