import json
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from flint import arb, ctx, fmpq

import setvalued as sv
from setvalued.proofs.checker.motion import LongReach, Noise, even_reach, exponential
from tests.models.test_hard_dynamics import KINDS, exact_flow, in_units, reach_from_below
from tests.proofs.test_forgeries import failure, resealed
from tests.proofs.test_recording import ESTIMATORS, certified

SQUARE, UNIT = sv.Box([-1, -1], [1, 1]), sv.Box(-1, 1)
POSITION = sv.Sensor([1, 0], noise=sv.Box(-0.1, 0.2))
OSCILLATOR = [[0, 1], [-4, -0.1]]
TIMES = [0, Fraction(1, 10), Fraction(1, 10), Fraction(4, 3), 9]
MODELS = {
    "speed bound": {"dynamics": np.zeros((2, 2)), "noise": sv.Box([-1, 0.1], [3, 0.3])},
    "speed in a disc": {"dynamics": np.zeros((2, 2)), "noise_gain": np.eye(2)},
    "double integrator": {"dynamics": [[0, 1], [0, 0]], "noise": SQUARE, "input_gain": [0, 1]},
    "oscillator": {
        "dynamics": OSCILLATOR,
        "noise": sv.Box(0.1, 0.7),
        "noise_gain": [0, 1],
        "input_gain": [0, 1],
    },
    "ellipsoid": {"dynamics": OSCILLATOR, "noise": sv.Ellipsoid([0.1, 0], [[0.1, 0.05], [0.05, 0.2]])},
    "flat ellipsoid": {"dynamics": OSCILLATOR, "noise": sv.Ellipsoid([0, 0], np.ones((2, 2)))},
    "no noise": {"dynamics": OSCILLATOR},
    "a point of noise": {"dynamics": OSCILLATOR, "noise": sv.Box([1, 2], [1, 2])},
    "one straight state": {"dynamics": [[-1, 1], [0, 0]], "noise": UNIT, "noise_gain": [0, 1]},
    "a state without noise": {"dynamics": [[-1, 1], [0, -0.1]], "noise": UNIT, "noise_gain": [1, 0]},
    "stiff": {"dynamics": KINDS["stiff"][0], "noise": UNIT, "noise_gain": [1, 0]},
    "varying": {"dynamics": lambda k: [[0, k], [-1, -1]], "noise_gain": lambda k: [[k % 2], [1]]},
}


def simulated(model, initial, times):
    inputs = np.arange(len(times) - 1.0) if model.input_size else None
    return sv.simulate(model, initial, len(times), inputs=inputs, times=times).measurements, inputs


@pytest.mark.parametrize(
    ("case", "name"), [*((case, "window") for case in MODELS), *(("oscillator", name) for name in ESTIMATORS)]
)
def test_every_kind_of_dynamics_and_noise(case, name):
    model = sv.ContinuousModel(sensors=[POSITION], **MODELS[case])
    proven = certified(ESTIMATORS[name](model, SQUARE), *simulated(model, SQUARE, TIMES), times=TIMES)
    assert json.loads(proven.proof.to_json())["data"]["seconds"] == ["0", "1/10", "1/10", "4/3", "9"]


@pytest.mark.parametrize("kind", [kind for kind, (A, _) in KINDS.items() if len(A) < 5])
def test_hard_dynamics_in_mixed_units_from_a_point(kind):
    A, gaps = np.array(KINDS[kind][0], float), KINDS[kind][1]
    units = 2.0 ** np.random.default_rng(0).integers(-40, 41, len(A))
    model = sv.ContinuousModel(A * units[:, None] / units, [], noise=UNIT, noise_gain=units)
    for gap in gaps[0], gaps[-1]:
        estimator = sv.CentralizedEstimator(model, sv.Box(units, units), bound="box")
        certified(estimator, np.zeros((2, 0)), times=[0, gap])


def test_a_long_window_uses_the_costate_rule():
    model, times = sv.ContinuousModel(sensors=[POSITION], **MODELS["oscillator"]), np.arange(12) ** 1.1 / 5
    proven = certified(
        sv.WindowEstimator(model, SQUARE, window=None), *simulated(model, SQUARE, times), times=times
    )
    assert '"costate"' in proven.proof.to_json()


def rational(matrix):
    return [[Fraction(entry) for entry in row] for row in np.array(matrix, float).tolist()]


@pytest.mark.parametrize("kind", ["mild", "stiff", "non-normal", "hidden integrators", "unstable"])
def test_the_exponential_is_enclosed(kind, monkeypatch):
    monkeypatch.setattr(ctx, "prec", 2000)
    A, gap = in_units(np.array(KINDS[kind][0], float), 0)[0], Fraction(7, 3)
    exact = exact_flow(A, gap)
    for places in (320, 960):
        value, error, _ = exponential([[c * gap for c in row] for row in rational(A)], places)
        for i, j in np.ndindex(A.shape):
            assert abs(exact[i, j] * arb(2) ** places - value[i][j]) <= arb(fmpq(error[i][j]))
    assert max(map(max, error)) < 2**700


@pytest.mark.parametrize("shape", [None, [[Fraction(1)]]], ids=["box", "ellipsoid"])
@pytest.mark.parametrize(
    ("A", "gap"), [(OSCILLATOR, 30), ([[-30, 100], [1, -4]], 40), ([[1, 0], [1, -3]], 9)]
)
def test_the_reach_is_never_too_short(A, gap, shape, monkeypatch):
    """Even on a grid that is far too coarse."""
    monkeypatch.setattr(ctx, "prec", 200)
    least = reach_from_below(np.array(A, float), np.array([1.0, 0]), gap)
    noise = Noise(rational(A), rational([[1], [0]]), shape)
    for span in Fraction(1, 3), Fraction(1, 256):
        bound = np.array(LongReach(noise, span, 64, 320).over(Fraction(gap)), float)
        assert (least <= bound).all()
    assert (bound <= 1.3 * least).all()
    for cells in 16, 256:
        assert (least <= np.array(even_reach(noise, Fraction(gap), cells, [], 320), float)).all()


@cache
def text_of(case):
    model = sv.ContinuousModel(sensors=[POSITION], **MODELS[case])
    estimator = sv.CentralizedEstimator(model, SQUARE, bound="box")
    return estimator.run(*simulated(model, SQUARE, TIMES), times=TIMES, certify=True).proof.to_json()


@pytest.mark.parametrize("case", ["speed bound", "double integrator", "oscillator", "no noise"])
def test_a_changed_time(case):
    proof = json.loads(text_of(case))
    proof["data"]["seconds"][3] = "1334/1000"
    assert failure(proof).step == failure(resealed(proof)).step == 3


@pytest.mark.parametrize("case", ["speed bound", "double integrator", "oscillator", "no noise"])
def test_changed_dynamics(case):
    proof = json.loads(text_of(case))
    proof["model"]["dynamics"]["dynamics"][0][1] *= 1 + 1e-6
    if case == "speed bound":
        proof["model"]["dynamics"]["noise"]["upper"][1] *= 1 + 1e-6
    assert "does not follow" in str(failure(proof))


@pytest.mark.parametrize(
    ("case", "step"), [("oscillator", 1), ("ellipsoid", 3), ("oscillator", 4), ("stiff", 4)]
)
@pytest.mark.parametrize("forgery", ["box", "no side", "seconds", "nodes", "noise"])
def test_noise_that_is_left_out(case, step, forgery):
    proof = json.loads(text_of(case))
    motion = proof["steps"][step]["motion"]
    if forgery == "box":
        motion["box"][0] *= 0.8 if motion["nodes"] else 0.98
    elif forgery == "no side":
        motion["box"][1] = 0
    elif forgery == "seconds":
        motion["seconds"] *= 1 - 1e-11
    elif forgery == "nodes":
        motion |= {
            "nodes": (0.99 * np.array(motion["nodes"])).tolist(),
            "box": [0.9 * b for b in motion["box"]],
        }
    else:
        step, dynamics = 1, proof["model"]["dynamics"]
        dynamics["noise_gain"] = (1.1 * np.array(dynamics["noise_gain"])).tolist()
    error = failure(proof)
    assert error.step == step and "its motion" in str(error)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"format": 2', '"format": 1', "format 1"),
        ('"1/10", "1/10"', '"1/10", "1/11"', "backwards"),
        ('"4/3"', '"4/0"', "such as"),
        ('"4/3"', '"1e999999999"', "such as"),
        ('"4/3"', "1.3", "such as"),
        ('"cells": 64', '"cells": 48', "power of two"),
        ('"cells": 64', '"cells": 1099511627776', "power of two"),
        ('"cells": 64', '"cells": 64, "span": 0', "span"),
        ('"input_gain"', '"uncertainty": {}, "input_gain"', "uncertainty"),
    ],
)
def test_malformed_proofs(old, new, complaint):
    assert old in text_of("oscillator")
    with pytest.raises(sv.ProofFormatError, match=complaint):
        sv.verify(text_of("oscillator").replace(old, new, 1))
