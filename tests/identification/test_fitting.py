import numpy as np
import pytest

import setvalued as sv

pytestmark = pytest.mark.filterwarnings("error")
ROWS = 180
DRIVE = np.repeat([0.0, 1, -1, 0.5, 1, -0.5, 0, 1, -1], 20)
TURN = [[np.cos(0.2), np.sin(0.2)], [-np.sin(0.2), np.cos(0.2)]]
#: The transition, the input gain, how many states are read, and the order.
PLANTS = {
    "two lags": ([[0.9, 0.1], [0, 0.8]], [[0], [1]], 1, 2),
    "integrator": ([[1.0]], [[0.3]], 1, 1),
    "unstable": ([[1.01]], [[0.3]], 1, 1),
    "coupled, without inputs": (TURN, None, 2, 1),
}


def simulated(transition, gain, read):
    n = len(transition)
    sensor = sv.Sensor(np.eye(n)[:read], noise=sv.Box.around([0] * read, [0.05] * read))
    model = sv.Model(transition, [sensor], noise=sv.Box.around([0] * n, [0.005] * n), input_gain=gain)
    inputs = None if gain is None else DRIVE
    states, readings = sv.simulate(model, [2] * n, ROWS, inputs=inputs, seed=1)
    return states[:, :read], readings.copy(), inputs


@pytest.mark.parametrize(("transition", "gain", "read", "order"), PLANTS.values(), ids=PLANTS)
def test_it_finds_the_poles_despite_an_offset_and_gaps(transition, gain, read, order):
    truth, readings, inputs = simulated(transition, gain, read)
    readings[::7] = np.nan
    fit = sv.identify(readings + 5e6, inputs, order=order)
    np.testing.assert_allclose(np.poly(fit.model.transition), np.poly(transition), atol=0.01)
    bounds = sv.WindowEstimator(fit.model, fit.initial).run(readings + 5e6, inputs)
    assert ((bounds.lower[:, ::order] <= truth + 5e6) & (truth + 5e6 <= bounds.upper[:, ::order])).all()
    assert np.median(bounds.radius[:, ::order]) < 0.15


def test_the_last_third_is_unseen_and_a_failed_test_is_told():
    _, readings, inputs = simulated([[0.9]], [[0.3]], 1)
    fit = sv.identify(readings, inputs, order=1, margin=2)
    assert (fit.passed, fit.fitted_rows, fit.tested_rows) == (True, 120, 60)
    readings[150] += 3
    spoiled = sv.identify(readings, inputs, order=1, margin=2)
    assert not spoiled.passed and np.array_equal(spoiled.model.transition, fit.model.transition)
    sv.WindowEstimator(spoiled.model, spoiled.initial).run(readings, inputs)


def test_without_the_margin_the_bounds_are_the_smallest():
    _, readings, inputs = simulated([[0.9]], [[0.3]], 1)
    fit = sv.identify(readings, inputs, order=1, margin=2)
    model = fit.model

    def run(share):
        sensor = sv.Sensor(1, noise=sv.Box.around(0, share * model.sensors[0].noise.radius))
        noise = sv.Box.around(model.noise.center, share * model.noise.radius)
        scaled = sv.Model(model.transition, [sensor], noise=noise, input_gain=model.input_gain)
        sv.WindowEstimator(scaled, fit.initial).run(readings[:120], inputs[:120])

    run(0.5)
    with pytest.raises(sv.InconsistentDataError):
        run(0.49)


def test_data_without_noise_and_a_needless_state():
    fit = sv.identify(3 * 0.97 ** np.arange(60), order=2, names=["Level (m)"])
    assert fit.passed and fit.model.states == ("Level", "Level_change")
    assert np.abs(np.linalg.eigvals(fit.model.transition) - 0.97).min() < 1e-6


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"measurements": DRIVE[15:30]}, "longer log"),
        ({"measurements": [1.0]}, "longer log"),
        ({"measurements": np.ones(ROWS)}, "'y1' never changes"),
        ({"measurements": DRIVE * np.nan}, "has 0"),
        ({"measurements": np.where(np.arange(ROWS) < 120, DRIVE, np.nan)}, "last third.*'y1' has 0"),
        ({"measurements": np.c_[DRIVE, np.where(np.arange(ROWS) < 122, DRIVE, np.nan)]}, "'y2' has 2"),
        ({"measurements": DRIVE + np.inf}, "infinite"),
        ({"inputs": np.arange(ROWS) // 150}, "'input 1' never changes"),
        ({"inputs": DRIVE[:9]}, "179 or 180"),
        ({"inputs": DRIVE * np.nan}, "finite"),
        ({"order": 0}, "order"),
        ({"order": 7}, "limited"),
        ({"margin": 0.5}, "margin"),
        ({"names": ["a", "b"]}, "names"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(sv.ModelError, match=words):
        sv.identify(**{"measurements": DRIVE} | arguments)
