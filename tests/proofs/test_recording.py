import json
import pickle
from functools import partial

import numpy as np
import pytest

import setvalued as sv
from setvalued.estimators.base import new_feed
from setvalued.proofs.recording import Recorder
from setvalued.studies.tracking import START, THREE_WEIGHTS, tracking_initial, tracking_model
from tests.systems import LFR_KINDS, random_system

ESTIMATORS = {
    "ellipsoid": sv.CentralizedEstimator,
    "box": partial(sv.CentralizedEstimator, bound="box"),
    "window": partial(sv.WindowEstimator, window=2),
    "distributed": partial(sv.DistributedEstimator, feedback=True),
}
VARIANTS = {
    "default window": sv.WindowEstimator,
    "three weights": partial(sv.CentralizedEstimator, weights=THREE_WEIGHTS),
    "weighted box": partial(sv.CentralizedEstimator, bound="box", weights="axes"),
    "no feedback": sv.DistributedEstimator,
    "distributed boxes": partial(sv.DistributedEstimator, bound="box", feedback=True),
}


def certified(estimator, measurements, inputs=None, *, times=None, widening=1e-6):
    """Certify a run, and check that the proof verifies, states the run's bounds, and has cost no width."""
    plain = estimator.run(measurements, inputs, times=times)
    proven = estimator.run(measurements, inputs, times=times, certify=True)
    report = sv.verify(proven.proof)
    assert report.steps == len(plain) and report.states == plain.states
    assert np.array_equal(report.lower, proven.lower) and np.array_equal(report.upper, proven.upper)
    assert (proven.upper - proven.lower <= (1 + widening) * (plain.upper - plain.lower)).all()
    return proven


@pytest.mark.parametrize("name", [*ESTIMATORS, *VARIANTS])
def test_tracking(name):
    model = tracking_model()
    states, measurements = sv.simulate(model, START, 8, noise="boundary")
    measurements[0], measurements[3], measurements[5, 1] = np.nan, np.nan, np.nan
    proven = certified((ESTIMATORS | VARIANTS)[name](model, tracking_initial()), measurements)
    assert proven.contains(states).all()
    for estimate, step in zip(proven, json.loads(proven.proof.to_json())["steps"], strict=True):
        written = [
            sv.Box(s["lower"], s["upper"]) if "lower" in s else sv.Ellipsoid(s["center"], s["shape_matrix"])
            for s in step["sets"]
            if "directions" not in s
        ]
        assert all(region in written for region in estimate.sets)


@pytest.mark.parametrize("kind", LFR_KINDS)
@pytest.mark.parametrize(("name", "scale"), [("window", 1.0), ("distributed", 1e-6), ("box", 1e6)])
def test_every_kind_of_model_error(kind, name, scale):
    model, initial = random_system(1, kind, states=2, sensors=2, scale=scale)
    # A start in a corner, read with extreme noise, would conflict with the initial set by rounding.
    measurements = sv.simulate(model, initial.center, 3, noise="boundary").measurements
    measurements[1, 0] = np.nan
    certified(ESTIMATORS[name](model, initial), measurements)


@pytest.mark.filterwarnings("ignore::setvalued.SolverWarning")
@pytest.mark.parametrize("solver", ["newton", "clarabel", "scs"])
@pytest.mark.parametrize("iterations", [None, 2])
def test_every_solver_even_when_cut_short(solver, iterations):
    model, initial = random_system(1, "repeated", states=2, sensors=1)
    estimator = sv.WindowEstimator(model, initial, solver=solver, max_iterations=iterations)
    certified(estimator, sv.simulate(model, initial, 2).measurements)


F, EYE = [[1, 1], [0, 1]], np.eye(2)
NOISE, DISC = sv.Box.around([0, 0], [0.1, 0.1]), sv.Ellipsoid([1, 2], EYE)
POSITION = sv.Sensor([1, 0], noise=sv.Box(-1, 1))
DRIFTING, NOISY = sv.Model(F, [POSITION]), sv.Model(F, [POSITION], noise=NOISE)
DEGENERATE = {
    "flat along an axis": (NOISY, sv.Ellipsoid([0, 0], [[4, 0], [0, 0]])),
    "flat and oblique": (DRIFTING, sv.Ellipsoid([1, 2], [[1, 1], [1, 1]])),
    "indefinite by rounding": (DRIFTING, sv.Ellipsoid([1, 2], [[1, 1 + 1e-10], [1 + 1e-10, 1]])),
    "a point": (DRIFTING, sv.Ellipsoid([1, 2], 0 * EYE)),
    "the origin": (DRIFTING, sv.Box([0, 0], [0, 0])),
    "singular transition": (sv.Model([[0, 1], [0, 0]], [POSITION]), DISC),
    "exact sensor": (sv.Model(F, [sv.Sensor([1, 0])], noise=NOISE), DISC),
    "exact sensor twice": (sv.Model(F, [sv.Sensor([1, 0.3]), sv.Sensor([1, 0.3])], noise=NOISE), DISC),
    "every state exact": (sv.Model(F, [sv.Sensor(EYE)], noise=NOISE), DISC),
    "no sensor": (sv.Model(F, [], noise=NOISE), DISC),
    "far center": (NOISY, sv.Ellipsoid([5e6, 2], EYE)),
    "mixed units": (
        sv.Model([[1, 1e12], [0, 1]], [sv.Sensor([1e-6, 0], noise_gain=1)], noise_gain=np.diag([1e5, 1e-7])),
        sv.Ellipsoid([0, 0], np.diag([1e12, 1e-12])),
    ),
}


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("name", ["ellipsoid", "window", "default window"])
def test_degenerate_inputs(case, name):
    model, initial = DEGENERATE[case]
    certified((ESTIMATORS | VARIANTS)[name](model, initial), sv.simulate(model, initial, 4).measurements)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_sets_that_just_touch(name):
    model = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1))])
    assert certified(ESTIMATORS[name](model, sv.Box(0, 1)), [2, 2]).contains([1, 1]).all()


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("limits", [sv.Box([-np.inf, -0.2], [0.3, np.inf]), sv.Ellipsoid([0, 0], 0.1 * EYE)])
def test_state_bounds(name, limits):
    model = sv.Model(0.9 * EYE, [POSITION], noise=NOISE, state_bounds=limits)
    proven = certified(ESTIMATORS[name](model, sv.Ellipsoid([0, 0], EYE)), [0.1, -0.3, 0.2])
    assert (proven.upper[:, 0] < 0.32).all()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_matrix_varies_with_inputs(name):
    sensor = sv.Sensor(
        lambda k: [[1, 0.3 * k], [k % 2, 1]],
        noise=lambda k: sv.Box([-0.2, -0.1], [0.1 + 0.1 * k, 0.4]),
        uncertainty=lambda k: sv.LFR.entrywise(0.01 * (k % 2) * EYE),
    )
    model = sv.Model(
        lambda k: [[0.9, 0.1 * k], [-0.2, 0.8]],
        [POSITION, sensor],
        noise_gain=lambda k: [[0.1], [0.05 * k]],
        input_gain=lambda k: [[k], [1]],
        uncertainty=sv.LFR([[1], [0]], lambda k: [0.01 * k, 0.02]),
    )
    inputs = [1.0, -2.0, 0.5, 3.0]
    certified(ESTIMATORS[name](model, DISC), sv.simulate(model, DISC, 5, inputs=inputs).measurements, inputs)


@pytest.mark.parametrize("window", [14, None])
def test_long_windows_use_the_costate_rule(window):
    model = tracking_model(model_error=False)
    estimator = sv.WindowEstimator(model, tracking_initial(), window=window)
    proven = certified(estimator, sv.simulate(model, START, 16).measurements)
    assert '"costate"' in proven.proof.to_json()


@pytest.mark.parametrize("name", ["ellipsoid", "box"])
def test_a_set_that_is_too_small_is_widened_until_it_holds(name, monkeypatch):
    class Careless(Recorder):
        def admit(self, region, *arguments, **options):
            if isinstance(region, sv.Box):
                small = sv.Box.around(region.center, (1 - 1e-9) * region.radius)
            else:
                small = sv.Ellipsoid(region.center, (1 - 1e-9) * region.shape_matrix)
            admitted = super().admit(small, *arguments, **options)
            assert (small.radius < admitted.radius).all() and (
                admitted.radius < 1.000001 * small.radius
            ).all()
            return admitted

    monkeypatch.setattr("setvalued.proofs.recording.Recorder", Careless)
    feed = new_feed(ESTIMATORS[name](tracking_model(), tracking_initial()))
    for steps, _ in enumerate(feed.certify([[1, 2], [2, 4], [5, 3]], None, None), 1):
        assert sv.verify(feed.proof()).steps == steps


def test_no_rows_and_pickling():
    estimator = sv.WindowEstimator(NOISY, DISC)
    assert sv.verify(estimator.run([], certify=True).proof).steps == 0
    assert sv.verify(pickle.loads(pickle.dumps(estimator.run([1], certify=True))).proof).steps == 1
