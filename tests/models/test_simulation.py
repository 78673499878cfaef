import numpy as np
import pytest

import setvalued as sv

BOX, ELLIPSOID = sv.Box([1, -4], [3, -3]), sv.Ellipsoid([1, -2], [[4, 1], [1, 2]])
IDENTITY, ZERO = np.eye(2), np.zeros((2, 2))


def draws(region, kind):
    """Return the process noises, then the sensor noises, of a model that shows them."""
    model = sv.Model(ZERO, [sv.Sensor(ZERO, noise=region)], noise=region)
    states, measurements = sv.simulate(model, [0, 0], 500, noise=kind)
    return np.stack([states[1:], measurements[1:]])


def gauge(region, points):
    offsets = points - region.center
    if isinstance(region, sv.Box):
        return np.abs(offsets / region.radius).max(axis=-1)
    return np.sqrt((offsets @ np.linalg.inv(region.shape_matrix) * offsets).sum(axis=-1))


@pytest.mark.parametrize("region", [BOX, ELLIPSOID])
class TestNoise:
    def test_uniform_noise_fills_its_set_evenly(self, region):
        sizes = gauge(region, draws(region, "uniform"))
        assert 0.99 < sizes.max() <= 1
        assert (sizes < 0.5).mean() == pytest.approx(0.25, abs=0.04)

    def test_boundary_noise_lies_all_round_the_boundary(self, region):
        points = draws(region, "boundary")
        np.testing.assert_allclose(gauge(region, points), 1)
        np.testing.assert_allclose(points.mean(axis=(0, 1)), region.center, atol=0.15)

    def test_a_bias_is_one_point_of_the_boundary(self, region):
        points = draws(region, "bias")
        np.testing.assert_allclose(gauge(region, points), 1)
        assert not np.ptp(points, axis=1).any()

    def test_gaussian_noise_has_its_bound_at_three_deviations(self, region):
        np.testing.assert_allclose(3 * draws(region, "gaussian").std(axis=(0, 1)), region.radius, rtol=0.1)


def test_the_seed_decides_the_run():
    model = sv.Model(IDENTITY, [sv.Sensor(IDENTITY, noise=BOX)], noise=ELLIPSOID)
    first, again, other = (np.hstack(sv.simulate(model, BOX, 5, seed=seed)) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
    assert BOX.contains(first[0, :2])


def test_matrices_and_inputs_act_at_their_own_step():
    model = sv.Model(lambda k: k + 2, [sv.Sensor(lambda k: 10**k)], input_gain=lambda k: k + 1)
    states, measurements = sv.simulate(model, 1, 3, inputs=[5, 7])
    assert states.ravel().tolist() == [1, 7, 35]
    assert measurements.ravel().tolist() == [1, 70, 3500]


def test_model_error_follows_the_fraction():
    lfr = sv.LFR(2, 0.1, right_noise=0.3, feedthrough=0.5)
    model = sv.Model(1, [sv.Sensor(1, noise=sv.Box(1, 1), uncertainty=lfr)])
    errors = sv.simulate(model, 3, 30, noise="boundary").measurements - 4
    assert set(errors.round(9).flat) == {2.4, -0.8}
    assert (sv.simulate(model, 3, 5, model_error=False).measurements == 4).all()


@pytest.mark.parametrize(
    ("blocks", "points"), [(None, 40), ([sv.ScalarBlock(2)], 2), ([sv.ScalarBlock()] * 2, 4)]
)
def test_model_error_keeps_its_structure(blocks, points):
    model = sv.Model(IDENTITY, [sv.Sensor(ZERO, uncertainty=sv.LFR(IDENTITY, IDENTITY, blocks=blocks))])
    measurements = sv.simulate(model, [3, 4], 40, noise="boundary").measurements
    np.testing.assert_allclose(np.linalg.norm(measurements, axis=1), 5)
    assert len(np.unique(measurements, axis=0)) == points


@pytest.mark.parametrize("kind", ["uniform", "boundary", "bias"])
def test_states_keep_to_their_bounds(kind):
    model = sv.Model(1, [], noise=sv.Box(-1, 1), state_bounds=sv.Box(0, 2.5))
    states = sv.simulate(model, sv.Box(-1, 1), 50, noise=kind).states
    assert 0 <= states.min() < states.max() <= 2.5


def test_continuous_noise_is_a_rate():
    model = sv.ContinuousModel(0, [], noise=sv.Box(2, 2), input_gain=1, time_unit="ms")
    states = sv.simulate(model, 0, 4, inputs=[1, 50, -2], times=[0, 500, 500, 2500]).states
    np.testing.assert_allclose(states.ravel(), [0, 1.5, 1.5, 1.5])


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (sv.Model(1, []), {"noise": "white"}, "noise is 'white'"),
        (sv.Model(1, []), {"steps": -1}, "steps"),
        (sv.Model(1, []), {"initial": BOX}, "initial has dimension 2"),
        (sv.Model(1, []), {"inputs": [1, 2]}, "no input_gain"),
        (sv.Model(1, [], input_gain=1), {}, "inputs is needed"),
        (sv.Model(2, [], state_bounds=sv.Box(0, 3)), {}, "step 2 inside state_bounds"),
        (sv.ContinuousModel(1, []), {}, "needs times"),
    ],
)
def test_errors_name_the_argument(model, arguments, message):
    with pytest.raises(sv.ModelError, match=message):
        sv.simulate(model, **{"initial": 1, "steps": 3} | arguments)


def test_own_noise_for_each_source():
    sensors = [sv.Sensor(1, noise=sv.Box(1, 5), name=name) for name in "ab"]
    model, ramp = sv.Model(1, sensors, noise=sv.Box(-1, 1)), np.linspace(-1, 2, 4)
    noise = {"process": "bias", "sensors": lambda generator, shape: ramp, "b": "boundary"}
    states, values = sv.simulate(model, 0, 4, noise=noise)
    assert np.abs(states[:, 0]) == pytest.approx(range(4))
    assert (values - states)[:, 0] == pytest.approx(3 + 2 * ramp)
    assert np.abs(values - states - 3)[:, 1] == pytest.approx([2] * 4)
    for noise, message in [({"c": "bias"}, "the key 'c'"), (lambda generator, shape: [1], "result of noise")]:
        with pytest.raises(sv.ModelError, match=message):
            sv.simulate(model, 0, 4, noise=noise)
