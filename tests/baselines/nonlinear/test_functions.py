"""Users' functions are taken as they are written: for one point, and inside their domain."""

import math

import numpy as np
import pytest
from scipy.interpolate import interp1d

import kalman_baselines as kb
from kalman_baselines.models.pointwise import at_points

FILTERS = [kb.ExtendedKalmanFilter, kb.UnscentedKalmanFilter, kb.ParticleFilter]
MATRIX = np.arange(9.0).reshape(3, 3)


def guarded(x):
    try:
        return x if x[0] > 1.5 else [math.sin(x[0]), 0, 0]
    except Exception:
        return 7 + x


def in_place(x):
    first = x[0]
    first += 1
    x *= first
    x[1] -= x[2]
    return x


FORMULAS = [
    lambda x: MATRIX @ np.sin(x) + x[0] * MATRIX[1],
    lambda x: x / np.linalg.norm(x),
    lambda x: x - x.mean() + np.sum(x * x) / x.size,
    lambda x: [np.where(x[0] > 1, x[1], 2.0), np.clip(x[1], -1, 1), np.interp(x[2], [0, 1], [3, 5])],
    lambda x: np.array([np.arctan2(x[0], x[1]), abs(x[2]) ** 1.5 % 2, np.log(x[0])]),
]
BRANCHES = [
    lambda x: 0.9 * x if np.linalg.norm(x) > 0.5 else 0 * x,
    lambda x: 0 * x if np.any(x > 2) else x,
    lambda x: x if np.all(np.abs(x) < 2) else x / np.abs(x).max(),
    lambda x: np.minimum(x, 2) * np.sign(x[::-1]),
    lambda x: np.maximum(np.sqrt(x + 2), 1),
    lambda x: np.where(x > 1, x, np.sort(x)),
    lambda x: [max(x), MATRIX[0, int(x[1] > 2)], np.round(x[2])],
    lambda x: np.linalg.solve(MATRIX + np.diag(x), x),
    lambda x: x * isinstance(x[0], float),
    guarded,
    in_place,
]


@pytest.mark.parametrize("count", [1, 3, 9, 200])
def test_many_points_give_what_each_gives_alone(count):
    rng = np.random.default_rng(count)
    known = FORMULAS + BRANCHES
    pairs = [lambda x, f=f, g=g: f(np.asarray(g(x))) for f, g in rng.choice(known, (40, 2))]
    for function in known + pairs:
        points = rng.normal(size=(3, count))
        with np.errstate(all="ignore"):
            right = np.array([function(point.copy()) for point in points.T], dtype=float).T
        np.testing.assert_allclose(at_points(function, points, 3, "f"), right, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("function", FORMULAS + BRANCHES[:3])
def test_formulas_and_simple_branches_take_few_calls(function):
    calls = []
    at_points(
        lambda x: calls.append(1) or function(x), np.random.default_rng(0).normal(size=(3, 2000)), 3, "f"
    )
    assert len(calls) < 60


def test_a_function_that_draws_its_own_noise_draws_for_each_particle():
    rng = np.random.default_rng(0)
    model = kb.NonlinearModel(lambda x, u, v: x + rng.normal(), [kb.Sensor(1, 1)], process_cov=None)
    assert kb.ParticleFilter(model, kb.Gaussian(0, 1)).predict(1).cov.item() == pytest.approx(2, rel=0.1)


def asserting(x):
    assert 0 <= x <= 1
    return 2 * x


TABLES = [
    asserting,
    interp1d([0, 1], [0, 2]),
    lambda x: {True: 2 * x}[bool(0 <= x <= 1)],
    lambda x: 2 * x + 0 * math.sqrt(x * (1 - x)),
    lambda x: 2 * x + 1e-20 * float(x * (1 - x)) ** 0.5,
]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("make", FILTERS)
@pytest.mark.parametrize(("mean", "deviation"), [(0.95, 1e-3), (0.9, 0.2), (1e-3, 0.1)])
def test_a_function_may_fail_outside_its_domain(table, make, mean, deviation):
    sensor = kb.NonlinearSensor(lambda x, u: table(x[0]), 1e-8)
    model = kb.NonlinearModel(lambda x, u, v: x, [sensor], process_cov=None)
    prior, values = kb.Gaussian(mean, deviation**2), [2 * mean + 1e-3]
    found = make(model, prior, **({"particles": 200} if make is kb.ParticleFilter else {})).run(values)
    right = kb.KalmanFilter(kb.Model(1, [kb.Sensor(2, 1e-8)], process_cov=0), prior).run(values)
    assert abs(found.mean - right.mean) < 0.5 * right.std and found.std == pytest.approx(right.std, rel=0.25)


@pytest.mark.parametrize("edge", [0, 1])
def test_a_derivative_at_the_edge_of_a_domain_is_one_sided(edge):
    sensor = kb.NonlinearSensor(lambda x, u: asserting(x[0]) ** 2 + x[0], (8 * edge + 1) ** 2)
    model = kb.NonlinearModel(lambda x, u, v: x, [sensor], process_cov=None)
    result = kb.ExtendedKalmanFilter(model, kb.Gaussian(edge, 1)).run([5 * edge])
    assert result.cov.item() == pytest.approx(0.5, rel=1e-5)


def test_derivatives_are_taken_within_a_deviation():
    rng = np.random.default_rng(0)
    for _ in range(20):
        mean, seen = rng.normal(size=2) * 10 ** rng.uniform(-3, 6, 2), []
        spread = np.abs(mean) * 10 ** rng.uniform(-8, 2, 2)
        sensor = kb.NonlinearSensor(lambda x, u, seen=seen: seen.append(x.astype(float)) or x[0], 1)
        model = kb.NonlinearModel(lambda x, u, v: x, [sensor], process_cov=None)
        kb.ExtendedKalmanFilter(model, kb.Gaussian(mean, np.diag(spread**2))).run([0])
        assert (np.abs(seen - mean) <= 1.001 * spread).all()


def test_particles_outside_a_domain_are_dropped_whichever_comes_first():
    model = kb.NonlinearModel(lambda x, u, v: [math.sqrt(x[0])], [kb.Sensor(1, 1)], process_cov=None)
    for seed in range(8):
        ahead = kb.ParticleFilter(model, kb.Gaussian(0, 1), particles=500, seed=seed).predict(1)
        assert ahead.mean.item() == pytest.approx(2**0.25 * math.gamma(0.75) / math.pi**0.5, abs=0.07)


@pytest.mark.parametrize("make", FILTERS)
def test_a_fault_in_a_function_is_not_taken_for_its_domain(make):
    def run(observation):
        model = kb.NonlinearModel(lambda x, u, v: x, [kb.NonlinearSensor(observation, 1)], process_cov=None)
        make(model, kb.Gaussian(0, 1)).run([0])

    with pytest.raises(AttributeError, match="misspelt"):
        run(lambda x, u: x if x[0] <= 0 else np.misspelt(x))
    with pytest.raises(ZeroDivisionError):
        run(lambda x, u: x + 1 / 0)
