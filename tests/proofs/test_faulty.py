import json
from functools import cache, partial

import numpy as np
import pytest

import setvalued as sv
from tests.proofs.test_forgeries import failure, resealed
from tests.proofs.test_recording import ESTIMATORS, certified

EYE, SQUARE = np.eye(2), sv.Box([-5, -5], [5, 5])
KINDS = {name: make for name, make in ESTIMATORS.items() if name != "distributed"}
KINDS["weighted box"] = partial(sv.CentralizedEstimator, bound="box", weights="axes")
F, NOISE = [[1, 0.1], [0, 0.9]], sv.Box([-0.1, -0.1], [0.1, 0.1])
THREE = [
    sv.Sensor([1, 0], noise=sv.Box(-0.5, 0.5)),
    sv.Sensor([1, 0.2], noise_gain=0.5),
    sv.Sensor(EYE, noise_gain=0.5 * EYE),
]
UNSURE = [sv.Sensor([1, 0], noise_gain=0.5, uncertainty=sv.LFR([[1]], [[0.05, 0]]))] * 3
MODELS = {
    "plain": sv.Model(F, THREE, noise=NOISE),
    "model error": sv.Model(
        F, UNSURE, noise=NOISE, uncertainty=sv.LFR(EYE, 0.01 * EYE, blocks=sv.ScalarBlock(2))
    ),
    "exact sensors": sv.Model(F, [sv.Sensor([1, 0])] * 3, noise=NOISE),
    "a box of limits": sv.Model(F, THREE, noise=NOISE, state_bounds=sv.Box([-np.inf, -1], [0.9, np.inf])),
    "round limits": sv.Model(F, THREE, noise=NOISE, state_bounds=sv.Ellipsoid([0, 0], EYE)),
    "continuous": sv.ContinuousModel([[0, 0.1], [0, -0.1]], THREE, noise=NOISE),
}


def log_of(model, steps=5):
    """One sensor is wrong at steps 1 and 2, two are silent at step 3, and all are right otherwise."""
    states, rows = sv.simulate(model, [0.3, 0.1], steps, times=range(steps))
    rows[1, 0] += 3
    rows[2, 2] += 1.2
    rows[3, :2] = np.nan
    return states, rows


@pytest.mark.parametrize(
    ("case", "name"),
    [
        *(("plain", name) for name in KINDS),
        *((case, name) for case in list(MODELS)[1:] for name in ("window", "ellipsoid")),
    ],
)
def test_every_kind_of_model_and_estimator(case, name):
    states, rows = log_of(MODELS[case])
    proven = certified(KINDS[name](MODELS[case], SQUARE, max_faulty=1), rows, times=range(5))
    assert proven.contains(states).all() and proven[1].faulty == ("sensor1",)


def test_two_faulty_sensors_and_a_long_window():
    model = sv.Model(F, THREE[:1] * 5, noise=NOISE)
    rows = log_of(model, 9)[1]
    rows[4:, 3:] += [2, -2]
    proven = certified(sv.WindowEstimator(model, SQUARE, window=None, max_faulty=2), rows)
    assert '"costate"' in proven.proof.to_json() and proven[-1].faulty == ("sensor4", "sensor5")


def test_cases_that_all_conflict_beyond_their_rounding_are_refused(monkeypatch):
    model = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-0.1, 0.1))] * 3)
    estimator = sv.WindowEstimator(model, sv.Box(-10, 10), max_faulty=1)
    certified(estimator, [[0.7, 0.9, 0.95]])
    certified(estimator, [[0.7, 0.9, 5]])
    monkeypatch.setattr("setvalued.proofs.checker.derivations.ROUNDINGS", [])
    with pytest.raises(sv.InconsistentDataError, match="exact arithmetic"):
        estimator.run([[0.7, 0.9, 5]], certify=True)


@cache
def text_of(name):
    estimator = KINDS[name](MODELS["plain"], SQUARE, max_faulty=1)
    return estimator.run(log_of(MODELS["plain"])[1], certify=True).proof.to_json()


@pytest.fixture(params=["ellipsoid", "window"])
def proof(request):
    return json.loads(text_of(request.param))


def ruled(proof, step, rule):
    return [(i, entry) for i, entry in enumerate(proof["steps"][step]["sets"]) if entry["rule"] == rule]


def test_a_set_of_one_case_is_not_the_steps(proof):
    step = proof["steps"][4]
    case = step["sets"][next(u for _, u in ruled(proof, 4, "union") if "lower" in u)["cases"][0]]
    assert (case["lower"], case["upper"]) != (step["lower"], step["upper"])
    step |= {"lower": case["lower"], "upper": case["upper"]}
    assert failure(proof).step == 4


def test_a_union_that_skips_a_case(proof):
    union = ruled(proof, 4, "union")[0][1]
    union["cases"][1], union["multipliers"][1] = union["cases"][0], union["multipliers"][0]
    assert "may be wrong" in str(failure(proof))
    del union["cases"][1], union["multipliers"][1]
    with pytest.raises(sv.ProofFormatError, match="length 3"):
        sv.verify(proof)


def test_a_shrunk_union(proof):
    union = ruled(proof, 4, "union")[0][1]
    if "center" in union:
        union["shape_matrix"] = (0.9 * np.array(union["shape_matrix"])).tolist()
    else:
        union["upper"][0] -= 1e-9
    assert failure(proof).step == 4


def test_a_refutation_of_a_case_that_is_possible(proof):
    assert ruled(proof, 1, "empty")
    proof["data"]["measurements"][1][0] -= 3
    assert failure(resealed(proof)).step == 1


def test_sets_that_meet_are_not_apart(proof):
    proof["steps"][0]["sets"].append({"rule": "apart", "around": [0, "initial"]})
    assert "not apart" in str(failure(proof))


def test_a_later_step_rests_on_no_set_of_one_case(proof):
    ruled(proof, 4, "quadratic")[0][1]["rows"][-1]["sets"] = []
    entry = ruled(proof, 2, "quadratic")[0][1]
    entry["start"] = [0]
    error = failure(proof)
    assert error.step == 2 and "not established" in str(error)


def test_a_later_step_uses_no_sensor_that_may_be_wrong():
    proof = json.loads(text_of("window"))
    earlier = ruled(proof, 2, "quadratic")[0][1]["rows"][0]
    assert earlier["columns"] == [1, 2, 3]
    earlier["columns"].append(0)
    assert "may be wrong at step 1" in str(failure(proof))


def test_more_faulty_sensors_than_were_allowed_for(proof):
    assert failure(proof | {"max_faulty": 2}).step == 0
    for other in {"max_faulty": 0}, {"format": 1}:
        with pytest.raises(sv.ProofFormatError, match="max_faulty"):
            sv.verify(proof | other)


@pytest.mark.parametrize("left", [0, 0.1])
def test_an_lfr_that_reads_nothing_is_proven(left):
    noise = sv.Box(-0.3, 0.3)
    sensors = [sv.Sensor(1, noise=noise, uncertainty=sv.LFR(left, 0)), *[sv.Sensor(1, noise=noise)] * 2]
    estimator = sv.WindowEstimator(sv.ContinuousModel(-0.2, sensors, noise=noise), sv.Box(0, 2), max_faulty=1)
    run = estimator.run([[1, 1.1, 0.9], [1, 9, 0.9], [1, 1, 0.8]], times=[0, 0.1, 0.3], certify=True)
    assert sv.verify(run.proof).steps == 3 and run.faulty[1] == ("sensor2",)
