"""Hard cases, against the Kalman filter and against posteriors on a grid."""

import numpy as np
import pytest

import kalman_baselines as kb

FILTERS = [kb.ExtendedKalmanFilter, kb.UnscentedKalmanFilter, kb.ParticleFilter]
TURN = 2 * np.pi


def wrap(angle):
    return (angle + np.pi) % TURN - np.pi


def assert_near(found, mean, std, error=0.6, share=0.25):
    assert (np.abs(found.mean - mean) < error * std).all()
    np.testing.assert_allclose(found.std, std, rtol=share)


@pytest.mark.parametrize("seed", range(16))
def test_particles_follow_the_kalman_filter_under_vague_priors_and_sharp_sensors(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    H = rng.normal(size=(rng.integers(1, n + 1), n))
    model = kb.Model(
        np.eye(n) + rng.choice([0, 0.1]) * np.eye(n, k=1),
        [kb.Sensor(H, 10 ** rng.uniform(-8, 0) * np.eye(len(H)))],
        process_cov=rng.choice([0, 1e-10, 1e-4, 1]) * np.diag(rng.random(n) < 0.7),
    )
    prior = kb.Gaussian(1e3 * rng.normal(size=n), 10 ** rng.uniform(0, 8) * np.eye(n))
    values = kb.simulate(model, prior, 30, seed=seed).measurements
    right, found = kb.KalmanFilter(model, prior).run(values), kb.ParticleFilter(model, prior).run(values)
    assert_near(found, right.mean, right.std)
    assert found.log_likelihood == pytest.approx(right.log_likelihood, abs=2)


@pytest.mark.parametrize("reading", [8, 1e3, 1e9])
def test_particles_reach_a_reading_far_in_the_tail_and_keep_a_known_state(reading):
    model = kb.Model(np.eye(2), [kb.Sensor([1, 1], 1)], process_cov=np.zeros((2, 2)))
    found = kb.ParticleFilter(model, kb.Gaussian([0, 3], np.diag([1, 0]))).run([reading + 3])
    np.testing.assert_allclose(found.mean[0], [reading / 2, 3], rtol=1e-5)
    np.testing.assert_allclose(found.std[0], [0.5**0.5, 0], atol=1e-5)


@pytest.mark.parametrize("particles", [2, 3, 10])
def test_a_small_cloud_does_not_collapse_either(particles):
    model = kb.Model(np.eye(3), [kb.Sensor(np.eye(3), 0.01 * np.eye(3))], process_cov=np.zeros((3, 3)))
    prior = kb.Gaussian(np.zeros(3), 1e4 * np.eye(3))
    assert_near(kb.ParticleFilter(model, prior, particles=particles).run(np.ones(3)), 1, 0.1)


@pytest.mark.parametrize(
    ("sight", "noise", "truth"),
    [
        (lambda x: x + 0.1 * np.sin(x), 1, 100),
        (lambda x: np.hypot(x + 10, 3), 0.1, 2000),
        (lambda x: x**2, 100, 300),
        (lambda x: x**3, 2e4, 240),
        (lambda x: x + 2 * np.sin(x), 0.2, 27),
        (lambda x: np.sqrt(x + 1), 0.01, 500),
    ],
)
def test_particles_reach_a_nonlinear_reading_far_in_the_tail(sight, noise, truth):
    points = np.linspace(-1.1 * truth, 1.1 * truth, 400_001)
    with np.errstate(invalid="ignore"):
        cost = np.nan_to_num(points**2 + ((sight(points) - sight(truth)) / noise) ** 2, nan=np.inf)
    weights = np.exp((cost.min() - cost) / 2)
    mean = np.average(points, weights=weights)
    std = np.average((points - mean) ** 2, weights=weights) ** 0.5
    sensor = kb.NonlinearSensor(lambda x, u: sight(x[0]), noise**2)
    model = kb.NonlinearModel(lambda x, u, v: x, [sensor], process_cov=None)
    found = kb.ParticleFilter(model, kb.Gaussian([0, 0], np.eye(2))).run([sight(truth)])
    assert_near(found, [mean, 0], np.array([[std, 1]]))
    evidence = np.log(weights.sum() * (points[1] - points[0]) / (TURN * noise)) - cost.min() / 2
    assert found.log_likelihood == pytest.approx(evidence, abs=0.5)


def distance(*point):
    return lambda x, u: np.hypot(x[0] - point[0], x[1] - point[1])


@pytest.mark.parametrize(
    ("sights", "noise", "spread", "truth", "grid"),
    [
        ([lambda x, u: x[0] ** 2], 0.01, 1e3, [2], [(-3, 3)]),
        ([lambda x, u: x[0] ** 3], 0.01, 1e3, [2], [(1, 3)]),
        ([lambda x, u: np.log(x[0])], 0.01, 100, [0.02], [(0.01, 0.03)]),
        ([lambda x, u: np.tanh(x[0])], 0.01, 30, [0.5], [(0, 1)]),
        ([distance(0, 0)], 0.1, 5, [3, 4], [(-6, 6), (-6, 6)]),
        ([distance(0, 0), distance(10, 0)], 0.05, 100, [3, 4], [(2.9, 3.1), (-4.1, 4.1)]),
        ([distance(0, 0), distance(10, 0), distance(0, 10)], 0.01, 1e3, [3, 4], [(2.9, 3.1), (3.9, 4.1)]),
    ],
)
def test_particles_match_a_grid_posterior_of_a_constant(sights, noise, spread, truth, grid):
    n, rows = len(truth), 20
    values = [h(truth, None) for h in sights] + noise * np.random.default_rng(0).normal(
        size=(rows, len(sights))
    )
    points = np.reshape(
        np.meshgrid(*(np.linspace(*ends, 100_001 if n == 1 else 801) for ends in grid)), (n, -1)
    )
    cost = ((points - 1) ** 2).sum(axis=0) / spread**2
    cost += (
        rows * sum((h(points, None) - y) ** 2 for h, y in zip(sights, values.mean(0), strict=True)) / noise**2
    )
    weights = np.exp((cost.min() - cost) / 2)
    mean = np.average(points, 1, weights)
    std = np.average((points.T - mean).T ** 2, 1, weights) ** 0.5
    sensors = [kb.NonlinearSensor(h, noise**2) for h in sights]
    model = kb.NonlinearModel(lambda x, u, v: x, sensors, process_cov=None)
    found = kb.ParticleFilter(model, kb.Gaussian(np.ones(n), spread**2 * np.eye(n))).run(values)
    assert_near(kb.Result(found.mean[-1], found.cov[-1], 0), mean, std)


def test_particles_match_a_grid_posterior_that_splits_and_moves():
    def grow(x, u, v):
        return x / 2 + 25 * x / (1 + x**2) + u + v

    model = kb.NonlinearModel(grow, [kb.NonlinearSensor(lambda x, u: x**2 / 20, 0.1)], process_cov=10)
    prior, inputs, grid = kb.Gaussian(0, 4), 8 * np.cos(1.2 * np.arange(25)), np.linspace(-32, 32, 801)
    values = kb.simulate(model, prior, 25, inputs, seed=0).measurements
    found, density = kb.ParticleFilter(model, prior).run(values, inputs), np.exp(-(grid**2) / 8)
    for y, u, mean, std in zip(values, inputs, found.mean, found.std, strict=True):
        density = density * np.exp(-((y - grid**2 / 20) ** 2) / 0.2)
        density /= density.sum()
        assert abs(mean - density @ grid) < 0.5 * std
        density = np.exp(-((grid[:, None] - grow(grid, u, 0)) ** 2) / 20) @ density


@pytest.mark.parametrize("make", FILTERS)
@pytest.mark.parametrize("seed", range(10))
def test_compasses_find_a_wide_heading_among_any_number_of_states(make, seed):
    rng = np.random.default_rng(seed)
    n, spread = rng.choice([1, 2, 4, 15, 30]), rng.choice([1, 3, 30, 1e3])
    heading = 3.14 if seed % 2 and spread > 1 else rng.uniform(-2, 2)
    which, period = rng.integers(n), np.zeros(n)
    period[which] = TURN

    def turn(x, u, v):
        x[which] = wrap(x[which] + 0.1)
        return x

    sights = [lambda x, u: x[which], lambda x, u: np.arctan2(np.sin(x[which]), np.cos(x[which]))]
    sensors = [kb.NonlinearSensor(sight, 2e-4, period=TURN) for sight in sights]
    model = kb.NonlinearModel(turn, sensors, process_cov=None, period=period)
    values = [[np.nan, np.nan], wrap(heading + np.array([0.01, -0.01]))]
    found = make(model, kb.Gaussian(np.zeros(n) - 0.1, spread**2 * np.eye(n))).run(values)
    assert abs(wrap(found.mean[1, which] - heading)) < 0.003
    assert found.std[1, which] == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("states", [4, 10, 15, 40])
def test_idle_states_do_not_turn_an_unscented_heading_around(states):
    def drive(x, u, v):
        return [x[0], x[1] + np.sin(x[0]), *x[2:]]

    model = kb.NonlinearModel(drive, [kb.Sensor(np.eye(states)[0], 1)], process_cov=None)
    ahead = kb.UnscentedKalmanFilter(model, kb.Gaussian(np.zeros(states), np.eye(states))).predict(1)
    assert ahead.cov[0, 0, 1] == pytest.approx(np.exp(-0.5), abs=0.16)  # E[x sin x]


@pytest.mark.parametrize("own_inputs", [False, True])
def test_simulated_nonlinear_runs_have_the_moments_of_their_model(own_inputs):
    sensors = [kb.NonlinearSensor(lambda x, u: x**2 + u, 0.25), kb.Sensor(2, 1)]
    model = kb.NonlinearModel(
        lambda x, u, v, dt: np.sin(x) + dt * u + v, sensors, process_cov=0.09, time_unit="ms"
    )
    inputs = np.random.default_rng(0).normal(size=(1000, 2, 1) if own_inputs else (2, 1))
    drawn = kb.simulate(model, kb.Gaussian(1, 4), 2, inputs, times=[0, 500], runs=1000, seed=0)
    x, y = drawn.states, drawn.measurements
    noises = [(x[:, 0] - 1) / 2, (x[:, 1] - np.sin(x[:, 0]) - inputs[..., 0, :] / 2) / 0.3]
    white = np.hstack([*noises, (y[..., :1] - x**2 - inputs)[..., 0] / 0.5, (y[..., 1:] - 2 * x)[..., 0]])
    np.testing.assert_allclose(white.T @ white / 1000, np.eye(6), atol=0.15)


def test_simulation_refuses_what_it_cannot_draw():
    model = kb.NonlinearModel(lambda x, u, v: np.sqrt(x - 9), [kb.Sensor(1, 1)], process_cov=None)
    for options, message in [
        ({}, "row 0 is not finite"),
        ({"present": [1]}, "linear"),
        ({"times": [0, 1]}, "unit"),
    ]:
        with pytest.raises(kb.ModelError, match=message):
            kb.simulate(model, kb.Gaussian(0, 1), 2, **options)
