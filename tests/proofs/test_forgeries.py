import json
import math
import pickle
from functools import cache
from pathlib import Path

import pytest

import setvalued as sv
from setvalued.proofs.checker.problem import Problem
from setvalued.studies.tracking import START, tracking_initial, tracking_model

STEP = 4


@cache
def text_of(name):
    model = tracking_model()
    options = {"window": {"window": 2}, "box": {"bound": "box"}}.get(name, {})
    kind = sv.WindowEstimator if "window" in options else sv.CentralizedEstimator
    estimator = (sv.DistributedEstimator if name == "distributed" else kind)(
        model, tracking_initial(), **options
    )
    measurements = sv.simulate(model, START, 6).measurements
    return estimator.run(measurements, certify=True).proof.to_json()


@pytest.fixture(params=["ellipsoid", "box", "window", "distributed"])
def proof(request):
    return json.loads(text_of(request.param))


def failure(proof):
    with pytest.raises(sv.ProofError) as caught:
        sv.verify(proof)
    assert f"step {caught.value.step}:" in str(caught.value)
    return caught.value


def resealed(proof):
    """Bring the checksums up to date, as anyone can. Then only the mathematics stands in the way."""
    problem = Problem(proof)
    for k, step in enumerate(proof["steps"]):
        step["checksum"] = problem.checksum(k)
    return proof


@pytest.mark.parametrize(("side", "inward"), [("lower", 1), ("upper", -1)])
def test_a_shrunk_bound(proof, side, inward):
    proof["steps"][STEP][side][1] += inward * 1e-12
    error = failure(proof)
    assert error.step == STEP and f"{side} bound" in str(error) and "velocity" in str(error)


def test_a_wider_bound_still_holds(proof):
    proof["steps"][STEP]["upper"][0] = 1e300
    assert sv.verify(proof).upper[STEP][0] == 1e300


def test_a_shrunk_set(proof):
    region = proof["steps"][STEP]["sets"][0]
    if "center" in region:
        region["shape_matrix"] = [[(1 - 1e-8) * c for c in row] for row in region["shape_matrix"]]
    else:
        region["upper"][0] -= 1e-8
    error = failure(proof)
    assert error.step == STEP and "does not follow" in str(error)


@pytest.mark.parametrize("change", [1e-13, -0.5, 1e6, None])
@pytest.mark.parametrize("column", [0, 1])
def test_a_changed_measurement(proof, column, change):
    row = proof["data"]["measurements"][STEP]
    row[column] = change and row[column] + change
    assert failure(proof).step == STEP


@pytest.mark.parametrize("change", [-1e-4, 1e-4])
def test_changed_measurements_with_new_checksums(proof, change):
    proof["data"]["measurements"][STEP] = [y + change for y in proof["data"]["measurements"][STEP]]
    assert failure(resealed(proof)).step == STEP


def test_a_widened_sensor_bound(proof):
    for sensor in proof["model"]["sensors"]:
        sensor["noise"]["shape_matrix"][0][0] *= 1 + 1e-6
    assert failure(proof).step == 0


@pytest.mark.parametrize("what", ["noise", "model error"])
def test_dynamics_that_are_widened_at_one_step(proof, what):
    dynamics = proof["model"]["dynamics"] = [
        json.loads(json.dumps(proof["model"]["dynamics"])) for _ in range(5)
    ]
    if what == "noise":
        dynamics[STEP - 1]["noise"]["shape_matrix"] = [[1.001, 0], [0, 1.001]]
    else:
        dynamics[STEP - 1]["uncertainty"]["right"][0][1] *= 1.001
    assert failure(proof).step == STEP


def test_a_widened_initial_set(proof):
    proof["initial"]["shape_matrix"][1][1] *= 1.001
    assert failure(proof).step == 0


def test_a_negative_multiplier(proof):
    proof["steps"][STEP]["sets"][0]["multipliers"][0][-1] = -5e-324
    error = pickle.loads(pickle.dumps(failure(proof)))
    assert error.step == STEP and "negative multiplier" in str(error)


def test_a_missing_multiplier(proof):
    proof["steps"][STEP]["sets"][0]["multipliers"][0].pop()
    assert failure(proof).step == STEP


@pytest.mark.parametrize("reference", [0, 1, -1, False, 0.0, "initial", "state_bounds", [3, 0]])
def test_a_set_rests_only_on_earlier_sets_of_the_right_step(proof, reference):
    step = proof["steps"][STEP]
    step["sets"].insert(
        0, {"lower": [-99, -99], "upper": [99, 99], "rule": "enclosure", "around": [reference]}
    )
    error = failure(proof)
    assert error.step == STEP and "not established" in str(error)


@pytest.mark.parametrize("rows", [0, STEP + 2])
def test_rows_stay_within_the_data(proof, rows):
    proof["steps"][STEP]["sets"][0]["rows"] = [{"columns": [], "sets": []}] * rows
    assert failure(proof).step == STEP


def test_missing_extra_and_swapped_steps(proof):
    steps = proof["steps"]
    assert failure(proof | {"steps": steps[:-1]}).step == 5
    assert failure(proof | {"steps": [*steps, steps[-1]]}).step == 6
    assert failure(proof | {"steps": [*steps[:2], steps[3], steps[2], *steps[4:]]}).step == 2
    assert failure(proof | {"steps": [steps[0] | {"sets": []}, *steps[1:]]}).step == 0


def one_step(sensor, measurement, lower, upper, rule, multipliers):
    """Return a proof that a state, which starts in [−1, 1], lies in [lower, upper]."""
    box = {"lower": [lower], "upper": [upper]}
    rows = [{"columns": [0], "sets": []}]
    derived = box | {"rule": rule, "start": ["initial"], "rows": rows, "multipliers": multipliers}
    return resealed(
        {
            "format": 1,
            "model": {"states": ["x"], "dynamics": {"transition": [[1]]}, "sensors": [sensor]},
            "initial": {"lower": [-1], "upper": [1]},
            "data": {"measurements": [[measurement]], "inputs": []},
            "steps": [box | {"sets": [derived]}],
        }
    )


@pytest.mark.parametrize(
    ("rule", "multipliers"), [("quadratic", [[0.5, 0], [0, 0.5]]), ("linear", [[0], [1]])]
)
def test_there_is_no_tolerance(rule, multipliers):
    """A measurement of −0.5 ± 1 leaves exactly [−1, 0.5]."""
    sensor = {"observation": [[1]], "noise_gain": [[1]], "noise": {"lower": [-1], "upper": [1]}}
    lower, wider, tighter = math.nextafter(-1, -2), math.nextafter(0.5, 1), math.nextafter(0.5, 0)
    assert sv.verify(one_step(sensor, -0.5, lower, wider, rule, multipliers)).upper == ((wider,),)
    assert failure(one_step(sensor, -0.5, lower, tighter, rule, multipliers)).step == 0


def uncertain_sensor(left, right, feedthrough, blocks):
    lfr = {"left": [left], "right": right, "right_noise": [[] for _ in right], "feedthrough": feedthrough}
    return {"observation": [[1]], "uncertainty": lfr | {"blocks": blocks}}


def test_an_indefinite_scaling_of_a_repeated_scalar():
    """x + δx = 1 allows x = 1. These multipliers would prove x ≤ 0.7, but for the sign of S."""
    sensor = uncertain_sensor([1, 0], [[1], [1]], [[0, 0], [0, 0]], [{"scalar": 2}])
    multipliers = [[0.5, 0.01, 0.01, 0, 0], [0.1, 1024, 1024, -1024.25, 0]]
    error = failure(one_step(sensor, 1, -2, 0.7, "quadratic", multipliers))
    assert "not positive definite" in str(error)


@pytest.mark.parametrize("rule", ["quadratic", "linear"])
@pytest.mark.parametrize("weight", [0, 0.5, 1, 1e9])
def test_an_ill_posed_model_error_proves_nothing(rule, weight):
    """With q = p and Δ = 1, p is free, so the measurement says nothing."""
    sensor = uncertain_sensor([1], [[0]], [[1]], [{"full": [1, 1]}])
    rows = [[0.5, weight]] * 2 if rule == "quadratic" else [[0], [weight]]
    assert sv.verify(one_step(sensor, 0, -1.1, 1.1, "quadratic", [[0.5, weight]] * 2)).steps == 1
    assert failure(one_step(sensor, 0, -1.1, 0.9, rule, rows)).step == 0


def test_a_changed_input():
    proof = json.loads(Path(__file__).with_name("format1.json").read_text(encoding="utf-8"))
    proof["data"]["inputs"][1][0] += 1e-3
    assert failure(proof).step == failure(resealed(proof)).step == 2
