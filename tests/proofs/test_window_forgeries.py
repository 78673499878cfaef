"""The interval, costate and round rules, against forgers and against independent arithmetic."""

import json
import math
import random
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

import setvalued as sv
from setvalued.proofs.checker.conditions import Row
from setvalued.proofs.checker.costate import Lanes, Overflow, Table, Window
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.sets import Box
from tests.proofs.test_contradictions import assert_refused_only_as_contradictory
from tests.proofs.test_files import places
from tests.proofs.test_forgeries import failure, resealed, uncertain_sensor
from tests.proofs.test_windows import SQUARE, VEHICLE

STEP = 16
TENTH = {"observation": [[1, 0]], "noise_gain": [[1]], "noise": {"lower": [-0.1], "upper": [0.1]}}


@cache
def text():
    measurements = sv.simulate(VEHICLE, SQUARE, 17).measurements
    return sv.WindowEstimator(VEHICLE, SQUARE).run(measurements, certify=True).proof.to_json()


def ruled(rule):
    proof = json.loads(text())
    return proof, next(entry for entry in proof["steps"][STEP]["sets"] if entry["rule"] == rule)


@pytest.mark.parametrize(("side", "inward"), [("lower", 1e-10), ("upper", -1e-10)])
@pytest.mark.parametrize(("rule", "j"), [("interval", 0), ("interval", 1), ("costate", 1), ("costate", 3)])
def test_a_shrunk_side(rule, j, side, inward):
    proof, entry = ruled(rule)
    entry[side][j] += inward
    error = failure(proof)
    assert error.step == STEP and f"{side} bound" in str(error) and "does not follow" in str(error)


FORGERIES = {
    "multipliers of an interval": ("interval", lambda e: e.update(multipliers=[[0, 1e30, 1e30]] * 2)),
    "no reading": ("interval", lambda e: e["rows"][0].update(columns=[1])),
    "no start": ("interval", lambda e: e.update(start=[])),
    "a multiplier": ("costate", lambda e: e.update(multipliers="////////////" + e["multipliers"][12:])),
    "a missing multiplier": ("costate", lambda e: e.update(multipliers=e["multipliers"][12:])),
    "no multipliers": ("costate", lambda e: e.update(multipliers="")),
    "lists of multipliers": ("costate", lambda e: e.update(multipliers=[[0, 1e30, 1e30]] * 2)),
    "huge numbers": ("costate", lambda e: e.update(places=2**60, bytes=2**60, multipliers="")),
    "other places": ("costate", lambda e: e.update(places=e["places"] + 1)),
    "a direction": ("costate", lambda e: e["directions"].__setitem__(0, [9.0, -9.0])),
    "an unknown row": ("costate", lambda e: e["rows"].__setitem__(0, -1)),
    "too many rows": ("costate", lambda e: e.update(rows=[0] * 40)),
    "a shape": ("round", lambda e: e.update(shape_matrix=(0.7 * np.array(e["shape_matrix"])).tolist())),
    "a center": ("round", lambda e: e["center"].__setitem__(0, e["center"][0] + 0.5)),
    "a negative weight": ("round", lambda e: e["multipliers"][0].__setitem__(-1, -5e-324)),
    "large weights": ("round", lambda e: e.update(multipliers=[[9 * w for w in e["multipliers"][0]]])),
    "a missing set": ("round", lambda e: e["start"].pop()),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forged_entry(name):
    proof, entry = ruled(FORGERIES[name][0])
    FORGERIES[name][1](entry)
    assert failure(proof).step == STEP


def test_changed_premises():
    proof = json.loads(text())
    proof["data"]["measurements"][5][0] += 0.01
    assert failure(resealed(proof)).step == 5
    for stage, step in (lambda m: m["sensors"][0], 0), (lambda m: m["dynamics"], 1):
        proof = json.loads(text())
        stage(proof["model"])["noise"]["upper"][0] *= 1 + 1e-9
        assert failure(proof).step == step


def test_format_1_has_none_of_these_rules():
    proof = json.loads(text()) | {"format": 1}
    del proof["lookback"], proof["steps"][0]["rows"]
    with pytest.raises(sv.ProofFormatError, match="interval"):
        sv.verify(proof)


def test_damage_anywhere_gives_a_named_error_or_the_same_bounds():
    short = sv.WindowEstimator(VEHICLE, SQUARE).run([0.5, 1.0], certify=True).proof.to_json()
    rng, intact = random.Random(0), sv.verify(short)
    for _ in range(200):
        proof = json.loads(short)
        parent, key = rng.choice(list(places(proof["steps"])))
        parent[key] = rng.choice([None, True, "initial", [], {}, [[]], [None], [0], {"center": 1}])
        try:
            assert sv.verify(proof) == intact
        except (sv.ProofError, sv.ProofFormatError):
            continue


def still(sensor, readings, claim, multipliers, **more):
    """A still state starts in [−1, 1]², and is read once a step. The last step has a forged costate."""
    box, idle = {"lower": [-1, -1], "upper": [1, 1]}, {"columns": [], "sets": []}
    carried = box | {"rule": "interval", "rows": [idle], "multipliers": []}
    steps = [
        box
        | {"rows": [{"columns": [0], "sets": [0]}], "sets": [carried | {"start": [0 if k else "initial"]}]}
        for k in range(len(readings))
    ]
    entry = {"rule": "costate", "start": ["initial"], "rows": [0] * len(readings), "places": 100}
    entry |= Table.of([[round(Fraction(y) * 2**100) for y in row] for row in multipliers]).written()
    steps[-1] |= claim | more | {"sets": [*steps[-1]["sets"], claim | entry]}
    model = {"states": ["a", "b"], "dynamics": {"transition": [[1, 0], [0, 1]]}, "sensors": [sensor]}
    data = {"measurements": [[y] for y in readings], "inputs": [[]] * (len(readings) - 1)}
    return resealed(
        {"format": 2, "lookback": 9, "model": model, "initial": box, "data": data, "steps": steps}
    )


def test_there_is_no_tolerance():
    exact = Fraction(0.7) + Fraction(0.1)
    below, above = float(exact), math.nextafter(float(exact), 1)
    assert below < exact < above
    rows = [[0], [1], [0], [0]]
    sv.verify(still(TENTH, [0.7], {"lower": [-2, -2], "upper": [above, 2]}, rows))
    failure(still(TENTH, [0.7], {"lower": [-2, -2], "upper": [below, 2]}, rows))


@pytest.mark.parametrize("second", [0.9, 0.95])
@pytest.mark.parametrize("gain", [0.5, 100], ids=["moderate", "refuting"])
@pytest.mark.parametrize("offered", [False, True])
def test_a_conflict_proves_nothing_even_with_a_point(second, gain, offered, monkeypatch):
    y = gain / float(Fraction(second) - Fraction(0.7) - 2 * Fraction(0.1))
    a, unit = Fraction(0.7) + Fraction(0.1), 2**200
    values = [0, 0, a, 0, Fraction(0.7) - a, a, 0, Fraction(second) - a]
    more = {"point": {"places": 200, "values": [int(v * unit) for v in values]}} if offered else {}
    claim = {"lower": [-2, -0.51], "upper": [2, 0.51]}
    proof = still(TENTH, [0.7, second], claim, [[0, 0], [0, 0], [y, -y], [y, -y]], **more)
    assert_refused_only_as_contradictory(proof, monkeypatch)


def test_only_a_conflict_in_the_last_place_is_put_down_to_rounding():
    claim, rows = {"lower": [0.5, -2], "upper": [1.1, 2]}, [[-1, 0], [0, 1], [0, 0], [0, 0]]
    assert sv.verify(still(TENTH, [0.7, 0.9], claim, rows)).steps == 2
    assert "no state fits" in str(failure(still(TENTH, [0.7, 0.9 + 1e-12], claim, rows)))


def test_an_interval_of_conflicting_readings_proves_nothing():
    proof = still(TENTH, [5.0], {"lower": [-2, -2], "upper": [2, 2]}, [[0]] * 4)
    step = proof["steps"][0]
    step["sets"] = [step["sets"][0] | {"rows": [{"columns": [0], "sets": []}], "lower": [1, -1]}]
    assert "no state fits" in str(failure(proof))


def test_multipliers_that_show_a_conflict_with_model_error():
    """|δ a| ≤ 0.5 cannot make a + δa reach 3. The search leaves that bound out."""
    sensor = uncertain_sensor([1], [[0.5, 0]], [[0]], [{"scalar": 1}]) | {"observation": [[1, 0]]}
    proof = still(sensor, [3], {"lower": [0, 0], "upper": [0, 0]}, [[0, -100]] * 4)
    assert "no state fits" in str(failure(proof))


def test_an_ill_posed_model_error_proves_nothing():
    sensor = uncertain_sensor([1], [[0, 0]], [[1]], [{"full": [1, 1]}]) | {"observation": [[1, 0]]}
    proof = still(sensor, [0], {"lower": [-2, -2], "upper": [0.9, 2]}, [[0, 0], [0, 1], [0, 0], [0, 0]])
    assert "intervals do not bound" in str(failure(proof))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("places", [0, 3, 90])
def test_the_costate_bound_is_that_of_plain_fractions(seed, places):
    """With few places it may be far wider, but never tighter. Unstable dynamics overflow the lanes."""
    rng, steps, exact = np.random.default_rng(seed), 9, np.vectorize(Fraction, otypes=[object])
    F, G, H, a = (rng.standard_normal(shape) for shape in [(2, 2), (2, 2), (1, 2), (1, 2)])
    F, y, G[0, 1] = 30 * F, rng.standard_normal((steps, 1)), 0
    noise, start = {"lower": [-1, 0.25], "upper": [0.5, 2]}, {"lower": [-3, 1], "upper": [2, 1.5]}
    dynamics = {"transition": F.tolist(), "noise_gain": G.tolist(), "noise": noise}
    model = {"states": ["a", "b"], "dynamics": dynamics, "sensors": [TENTH | {"observation": H.tolist()}]}
    data = {"measurements": y.tolist(), "inputs": [[]] * (steps - 1)}
    problem = Problem({"format": 2, "model": model, "initial": start, "data": data})
    frame = Box([Fraction(-(10**20))] * 2, [Fraction(10**20)] * 2)
    whole = [[int(m) for m in row] for row in rng.standard_normal((6, steps)) * 2.0**places]
    window = Window(problem, steps - 1, [problem.initial], [Row([0], [frame]) for _ in y])
    found = window.bounds(exact(a).tolist(), Table.of(whole), places)

    def support(c, box):
        return np.maximum(c * exact(box["lower"]), c * exact(box["upper"])).sum()

    directions = [sign * d for d in exact(np.vstack([np.eye(2), a])) for sign in (-1, 1)]
    for p, row, bound in zip(directions, whole, found, strict=True):
        total = Fraction(0)
        for k in reversed(range(steps)):
            weight = Fraction(row[k], 2**places)
            total += weight * Fraction(y[k, 0]) + abs(weight) * Fraction(0.1)
            p = p - weight * exact(H[0])
            total, p = (total + support(p @ exact(G), noise), p @ exact(F)) if k else (total, p)
        total += support(p, start)
        assert total <= bound <= total + Fraction(10**23, 2**places)


def test_lanes_act_like_lists():
    rng, lanes = random.Random(0), Lanes(5, 24, 8)
    for _ in range(300):
        values = [rng.choice([0, -1, 1, 2**16 - 1, -(2**16), rng.randint(-70_000, 70_000)]) for _ in range(5)]
        packed = lanes.pack(values)
        assert lanes.unpack(packed) == values
        assert lanes.negated_rows(Table.of([[-v, 0] for v in values])) == [packed, 0]
        assert lanes.unpack(lanes.positive(packed)) == [max(v, 0) for v in values]
        if all(-(2**16) <= v < 2**16 for v in values):
            assert lanes.unpack(lanes.rounded(packed)) == [v >> 8 for v in values]
        else:
            with pytest.raises(Overflow):
                lanes.rounded(packed)


@pytest.mark.parametrize("far", [-1.0, -1e60])
@pytest.mark.parametrize("offered", [False, True])
def test_a_huge_set_does_not_hide_a_conflict(far, offered, monkeypatch):
    """a ≤ 0.8 and a ≥ 0.85 miss by a tiny share of the true set [far, 0.8], whose size the forger chose."""
    point = {"places": 0, "values": [0, 0, 1, 0, 1, 0, 0]}
    claim = {"lower": [-2, -0.01], "upper": [2, 0.01]}
    proof = still(TENTH, [0.7, 1.0], claim, [[0]] * 4, **{"point": point} if offered else {})
    read = {"rule": "interval", "start": ["initial"], "rows": [{"columns": [0], "sets": []}]}
    proof["steps"][0]["sets"].append(read | {"multipliers": [], "lower": [far, -1], "upper": [0.8, 1]})
    proof["steps"][1]["sets"][-1] |= {"start": [1], "rows": [0], "places": 1100}
    proof["steps"][1]["sets"][-1] |= Table.of([[-1 << 1100], [0], [-10 << 1100], [-10 << 1100]]).written()
    assert_refused_only_as_contradictory(proof, monkeypatch)


def test_huge_states_in_a_point_do_not_hide_a_conflict(monkeypatch):
    """Both readings are of a + b. Beside a = −b = 2²⁰⁰, their conflict looks like the point's rounding."""
    state, huge = [2**200, -(2**200)], {"lower": [-1e70, -1e70], "upper": [1e70, 1e70]}
    point = {"places": 0, "values": [0, 0, *state, *state, 0, *state, 0]}
    claim, sensor = {"lower": [-1.1, -1.1], "upper": [1.1, 1.1]}, TENTH | {"observation": [[1, 1]]}
    proof = still(sensor, [None, 0.7, 1.0], claim, [[0, 0]] * 4, point=point)
    proof["steps"][0]["sets"] = [{"rule": "enclosure", "around": ["initial"]}]
    for step in proof["steps"]:
        step["sets"][0] |= huge
    for step in proof["steps"][:2]:
        step |= huge
    rows = [[10**72 << 400, -(10**72) << 400]] * 4
    proof["steps"][2]["sets"][-1] |= Table.of(rows).written() | {"start": [0], "rows": [0, 0], "places": 400}
    assert_refused_only_as_contradictory(proof, monkeypatch)


@pytest.mark.parametrize("far", [-1e60, -1e150])
@pytest.mark.parametrize("second", [0.75, 0.9])
def test_a_huge_set_alone_is_no_conflict(far, second):
    """The state lies at the very end of the set. With 0.9, the reading only just reaches it."""
    proof = still(TENTH, [0.7, second], {"lower": [-2, -2], "upper": [2, 2]}, [[0]] * 4)
    read = {"rule": "interval", "start": ["initial"], "rows": [{"columns": [0], "sets": []}]}
    proof["steps"][0]["sets"].append(read | {"multipliers": [], "lower": [far, -1], "upper": [0.8, 1]})
    proof["steps"][1]["sets"][-1] |= {"start": [1], "rows": [0], "places": 1100}
    proof["steps"][1]["sets"][-1] |= Table.of([[-1 << 1100], [0], [0], [0]]).written()
    assert sv.verify(proof).steps == 2
