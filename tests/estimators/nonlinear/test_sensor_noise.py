"""A sensor's noise inside its formula."""

import pickle

import numpy as np
import pytest

import kalman_baselines as kb
import setvalued as sv

ERROR, INITIAL = sv.Box([-0.05, -0.1], [0.05, 0.1]), sv.Box(5, 30)


def weigh(x, u, w):
    return [(1 + w[0]) * x[0] + w[1]]


def scale(noise=ERROR, **options):
    return sv.Model(1, [sv.NonlinearSensor(weigh, noise=noise, **options)], noise=sv.Box(-0.1, 0.1))


def exact(readings):
    low, high, ends = 5.1, 29.9, []
    for y in readings[:, 0]:
        low, high = max(low - 0.1, (y - 0.1) / 1.05), min(high + 0.1, (y + 0.1) / 0.95)
        ends.append((low, high))
    return np.array(ends).T


@pytest.mark.parametrize("kind", [sv.WindowEstimator, sv.CentralizedEstimator])
@pytest.mark.parametrize("certify", [False, True])
def test_a_gain_error_gives_the_closed_form(kind, certify):
    truth, readings = sv.simulate(scale(), [15], 30, noise="boundary")
    assert np.abs(readings - truth).min() > 0.5
    run, (low, high) = kind(scale(), INITIAL).run(readings, certify=certify), exact(readings)
    assert (run.lower[:, 0] <= low + 1e-12).all() and (high - 1e-12 <= run.upper[:, 0]).all()
    assert 2 * run.radius.mean() < 1.01 * (high - low).mean()
    assert not certify or sv.verify(run.proof).steps == 30


@pytest.mark.parametrize("kind", [sv.WindowEstimator, sv.CentralizedEstimator])
@pytest.mark.parametrize(
    "noise",
    [
        sv.Ellipsoid([0.01, 0, 0], np.diag([0.03, 0.1, 0.02]) ** 2),
        lambda k: sv.Box([-0.02] * 3, [0.01 * k] * 3),
    ],
)
def test_any_noise_may_serve_fewer_values(kind, noise):
    def polar(x, u, w):
        return [np.hypot(x[0], x[1]) * np.exp(w[0]) + w[1], np.arctan2(x[1], x[0] + w[2]) - w[0]]

    sensor = sv.NonlinearSensor(polar, noise=noise, period=[0, 2 * np.pi], delay=1)
    model, initial = sv.Model(np.eye(2), [sensor], noise_gain=0.05 * np.eye(2)), sv.Box([3, 1], [5, 3])
    truth, readings = sv.simulate(model, initial, 10, noise="boundary")
    run = kind(model, initial).run(readings, certify=True)
    assert run.contains(truth).all() and sv.verify(run.proof).steps == 10 and run.radius[-1].max() < 0.8


def test_it_is_saved_smoothed_and_checked():
    truth, readings = sv.simulate(model := scale(), [15], 20)
    estimator = sv.WindowEstimator(model, INITIAL)
    estimator.step(readings[0])
    copies = (
        sv.WindowEstimator.from_json(text := estimator.to_json(), model),
        pickle.loads(pickle.dumps(estimator)),
    )
    assert {each.step(readings[1]).upper[0] for each in copies} == {estimator.step(readings[1]).upper[0]}
    with pytest.raises(sv.ModelError, match="another model"):
        sv.WindowEstimator.from_json(text, scale(sv.Box([-0.06, -0.1], [0.05, 0.1])))
    assert estimator.smooth(readings).contains(truth).all()
    still = sv.Model(1, model.sensors)  # 11 = (1 + 0.05 s) x + 0.1 s, and 9 with the other signs
    assert sv.smallest_scale(still, INITIAL, [9, 11]).scale == pytest.approx(1 / 0.6, rel=3e-3)
    assert np.ravel(sv.error_ranges(scale(sv.Box([0, 0], [0.2, 0])), [10, 13], [10, 10])) == pytest.approx(
        [-1, 2]
    )


def test_a_filter_gets_the_variance_at_the_state():
    model = sv.Model(1, scale(sv.Box([-0.3, -3], [0.3, 3])).sensors)
    twin = sv.to_kalman(model, sv.Box(19, 21), covariance="boundary")
    found, variance = kb.ExtendedKalmanFilter(*twin).run([25]), (0.3 * 20) ** 2 + 3**2
    assert found.mean[0, 0] == pytest.approx(20 + 5 / (1 + variance))
    methods = ["window", "centralized", "extended", "unscented", "particle", "extended:bias"]
    study = sv.compare(scale(), sv.Box(14, 16), methods, runs=3, steps=20)
    assert all(method in str(study) for method in methods)


def test_a_third_argument_with_a_default_is_no_noise():
    sensor = sv.NonlinearSensor(lambda x, u, gain=2: [gain * x[0]], noise=sv.Box(-1, 1))
    assert sv.WindowEstimator(sv.Model(1, [sensor]), INITIAL).step(20).upper == pytest.approx([10.5])


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (weigh, {}, "needs noise"),
        (weigh, {"noise": ERROR, "noise_gain": [[1, 1]]}, "no noise_gain"),
        (weigh, {"noise": 0.1}, "must be an Ellipsoid or a Box"),
        (weigh, {"noise": sv.Box(-1, 1)}, "index 1"),
        (lambda x, u, w: [x[0]], {"noise": ERROR}, "does not use it"),
    ],
)
def test_bad_arguments(function, options, message):
    with pytest.raises(sv.ModelError, match=message):
        sv.Model(1, [sv.NonlinearSensor(function, **options)])
