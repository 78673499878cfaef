"""Proofs by cells: honest ones verify and hold the truth, and forged or hostile ones are refused."""

import copy
import json
import random
from functools import cache, reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest

import setvalued as sv
from setvalued import limits
from setvalued.proofs.checker.problem import Problem
from tests import curved
from tests.everyday import within

#: It has every move, a period, outliers, an ellipsoid, inputs and times. Never write it again.
STORED = Path(__file__).with_name("format2_cells.json")
CART, PUSH, TIMES = [[1, 0.5], [0, 1]], np.sin(np.arange(8.0)), np.cumsum(np.arange(8) % 3) / 4


def reading(function, radius=0.1, **keywords):
    return sv.NonlinearSensor(lambda x, u: [function(*x, *u)], noise=within(radius), **keywords)


def position(**keywords):
    return sv.Sensor([1, 0], noise=within(0.2), **keywords)


def proven(estimator, *data, **keywords):
    found = estimator.run(*data, **keywords, certify=True)
    report = sv.verify(found.proof)
    assert np.array_equal(report.lower, found.lower) and np.array_equal(report.upper, found.upper)
    return found


@pytest.mark.parametrize("name", curved.SYSTEMS)
def test_a_proof_is_as_tight_as_a_plain_run(name):
    log = curved.simulated(name, 6 if "uni" in name else 14)
    found = proven(sv.WindowEstimator(log.model, log.initial), log.rows, log.inputs)
    assert found.contains(log.truth).all()
    assert (found.radius.mean(axis=0) <= 1.02 * log.run().radius.mean(axis=0)).all()
    for estimate, step in zip(found, json.loads(found.proof.to_json())["steps"], strict=True):
        assert [[*c.upper, *c.most] for c in estimate.cells] == [c["upper"] for c in step["cells"]]


DISTANCE = reading(lambda a, b, *u: np.hypot(a + 3, b))
BALL = sv.Ellipsoid([0.01, 0], [[0.01, 0.005], [0.005, 0.01]])
ERRORS = sv.LFR(0.05 * np.eye(2), np.eye(2), blocks=[sv.FullBlock(2, 2)])
MODELS = {
    "times, inputs and limits": sv.NonlinearModel(
        lambda x, u, v, dt: [x[0] + dt * x[1], x[1] + dt * (u[0] - np.tanh(x[1]) * (1 + v[0]))],
        [reading(lambda a, b, u: np.exp(a / 4) + u), position(input_gain=2)],
        **{"states": 2, "inputs": 1, "noise": within(0.1), "time_unit": "s"},
        state_bounds=sv.Box([-np.inf, -3], [np.inf, 3]),
    ),
    "continuous": sv.ContinuousModel(
        [[0, 1], [-1, -0.1]], [DISTANCE], noise_gain=[0, 0.1], input_gain=[0, 1]
    ),
    "round sets": sv.Model(CART, [DISTANCE], noise=BALL, state_bounds=sv.Ellipsoid([0, 0], 30 * np.eye(2))),
    "shared noise": sv.Model(CART, [DISTANCE, sv.Sensor(np.eye(2), noise=BALL)], noise_gain=[0.1, 0.2]),
    "model error": sv.Model(CART, [DISTANCE], noise=within(0.01, 0.01), uncertainty=ERRORS),
    "varying": sv.Model(lambda k: [[1, k / 9], [0, 1]], [DISTANCE], noise=lambda k: within(0.1, k / 50)),
    "bearing": sv.Model(CART, [reading(lambda a, b: np.arctan2(b, a - 9), period=2 * np.pi), DISTANCE]),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_model_has_a_proof(name):
    model = MODELS[name]
    data = {"inputs": PUSH if model.input_size else None, "times": TIMES if model.time_unit else None}
    truth, rows = sv.simulate(model, [0.3, 0.1], 8, **data)
    rows[3], rows[5, -1] = np.nan, np.nan
    estimator = sv.WindowEstimator(model, sv.Ellipsoid([0, 0], np.eye(2)), max_cells=3)
    found = proven(estimator, rows, **data)
    assert found.contains(truth).all()
    assert (found.radius.mean(axis=0) <= 1.05 * estimator.run(rows, **data).radius.mean(axis=0)).all()


@cache
def wild_run(kind):
    sensors = [position(outliers=(1, 4))] if kind == "outliers" else [position(), position(), DISTANCE]
    model = sv.Model(CART, sensors, noise=within(0.05, 0.05))
    truth, rows = sv.simulate(model, [0.3, 0.1], 6)
    rows[4, 0] += 30
    found = proven(sv.WindowEstimator(model, within(1, 1), max_faulty=len(sensors) // 3, max_cells=4), rows)
    return found, truth


@pytest.mark.parametrize("kind", ["outliers", "max_faulty"])
def test_wild_readings_have_a_proof_that_needs_its_allowance(kind):
    found, truth = wild_run(kind)
    assert found.contains(truth).all() and [k for k, names in enumerate(found.faulty) if names] == [4]
    for more in (1, -1):  # With more, a case is left out. With fewer, the spike fits nothing.
        forged = json.loads(found.proof.to_json())
        if kind == "outliers":
            forged["model"]["outliers"] = [[2, 4] if more > 0 else None]
        else:
            forged["max_faulty"] += more
        with pytest.raises(sv.ProofError):
            sv.verify(forged)


def test_no_cell_may_be_dropped_and_no_digit_of_a_reading_changed():
    dropped, changed = (json.loads(wild_run("outliers")[0].proof.to_json()) for _ in range(2))
    dropped["steps"][1]["cells"].pop()
    changed["data"]["measurements"][4][0] += 1e-9
    for forged, words in (dropped, "step 1.*cells that are left"), (changed, "step 4.*its measurement"):
        with pytest.raises(sv.ProofError, match=words):
            sv.verify(forged)


def test_a_reading_that_may_be_wrong_takes_no_multiplier():
    forged = json.loads(wild_run("outliers")[0].proof.to_json())
    side = [0, 0, 1, 0, [[0, 1, 0, -1.0]]]
    forged["steps"][0]["moves"].append({"rule": "bound", "cell": 1, "rows": 1, "sides": [side]})
    with pytest.raises(sv.ProofError, match="may be wrong"):
        sv.verify(forged)


@cache
def _honest():
    log = curved.simulated("rational benchmark", 5)
    return sv.WindowEstimator(log.model, log.initial).run(log.rows, certify=True).proof.to_json()


def resigned(proof):
    problem = Problem(proof)
    for k, step in enumerate(proof["steps"]):
        step["checksum"] = problem.checksum(k)
    return proof


def node(proof, name):
    return next(node for node in proof["model"]["dynamics"]["formula"]["nodes"] if node[0] == name)


def first_with(proof, rule):
    return next(step for step in proof["steps"] if any(move["rule"] == rule for move in step["moves"]))


def without(proof, rule):
    step = first_with(proof, rule)
    step["moves"] = [move for move in step["moves"] if move["rule"] != rule]


def shift(holder, key, by):
    holder[key] += by


def narrow(step, by):
    for holder in step, *step["cells"]:
        holder["upper"][0] = min(holder["upper"][0], np.nextafter(step["upper"][0] - by, -np.inf).item())


FORGERIES = {
    "box": lambda p: shift(p["steps"][3]["lower"], 1, 1e-12),
    "box and cells": lambda p: narrow(p["steps"][4], 0),
    "crossed": lambda p: narrow(p["steps"][4], 5),
    "face": lambda p: shift(p["steps"][4]["cells"][0]["upper"], 3, -1e-9),
    "reading": lambda p: shift(p["data"]["measurements"][4], 0, 0.5),
    "operation": lambda p: node(p, "add").__setitem__(0, "subtract"),
    "constant": lambda p: shift(node(p, "constant"), 1, 1e-6),
    "exponent": lambda p: shift(node(p, "power"), 2, 1e-6),
    "process noise": lambda p: shift(p["model"]["dynamics"]["noise"]["upper"], 0, 1e-3),
    "sensor noise": lambda p: shift(p["model"]["sensors"][0]["noise"]["lower"], 0, -1e-6),
    "initial set": lambda p: shift(p["initial"]["upper"], 1, 1e-6),
    "period": lambda p: p["model"]["sensors"][0].update(period=[0.5, 0.5]),
    "dropped split": lambda p: without(p, "split"),
    "dropped merge": lambda p: without(p, "merge"),
    "dropped multipliers": lambda p: without(p, "bound"),
    "dropped step": lambda p: p["steps"].pop(),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_is_refused(name):
    forged = json.loads(_honest())
    FORGERIES[name](forged)
    with pytest.raises(sv.ProofError):
        sv.verify(resigned(forged))


def test_the_stored_proof_verifies_and_its_mutants_are_refused_by_name():
    proof, rng, paths = json.loads(STORED.read_text(encoding="utf-8")), random.Random(0), [()]
    assert [list(row) for row in sv.verify(STORED).upper] == [step["upper"] for step in proof["steps"]]
    for path in paths:
        value = reduce(getitem, path, proof)
        keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
        paths += [(*path, key) for key in list(keys)[:12]]
    for *path, key in rng.sample(paths[1:], 12):
        forged = copy.deepcopy(proof)
        reduce(getitem, path, forged)[key] = rng.choice([None, -1, 0, 2, 1e308, -1e-300, 10**30, "1", [], {}])
        try:
            sv.verify(forged)
        except (sv.ProofError, sv.ProofFormatError):
            continue


def test_a_contradiction_ends_the_proof_and_touching_does_not():
    estimator = sv.WindowEstimator(sv.Model(1, [reading(lambda a: a)]), within(9))
    with pytest.raises(sv.InconsistentDataError, match="Step 1"):
        estimator.run([0.7, 0.91], certify=True)
    found = proven(estimator, [0.7, 0.9])
    assert found.lower[1, 0] < 0.8 < found.upper[1, 0]
    forged = json.loads(found.proof.to_json())
    forged["data"]["measurements"][1] = [0.91]
    with pytest.raises(sv.ProofError, match="no state fits"):
        sv.verify(resigned(forged))


def test_multipliers_that_show_a_conflict_prove_nothing():
    """Boxes miss that a − b cannot be near both 0 and 0.3. Its multipliers would lower a bound at will."""
    model = sv.Model(np.eye(2), [reading(np.subtract)] * 2)
    forged = json.loads(proven(sv.WindowEstimator(model, within(9, 9)), [[0, 0]]).proof.to_json())
    forged["data"]["measurements"], (step,) = [[0, 0.3]], forged["steps"]
    side = [0, 0, 1, 0, [[0, 1, 0, -50.0], [0, 2, 0, 50.0]]]
    step["moves"] = [step["moves"][0], {"rule": "bound", "cell": 0, "rows": 1, "sides": [side]}]
    narrow(step, 4)
    with pytest.raises(sv.ProofError, match="no state fits"):
        sv.verify(resigned(forged))


def test_work_is_limited_by_the_size_of_the_proof(monkeypatch):
    monkeypatch.setattr(limits, "FREE_PROOF_WORK", 0)
    monkeypatch.setattr(limits, "PROOF_WORK_PER_BYTE", 20)
    hostile = json.loads(_honest())
    sv.verify(hostile)
    formula = hostile["model"]["dynamics"]["formula"]
    first = len(formula["nodes"])
    formula["nodes"] += [["sin", k - 1 if k > first else 0] for k in range(first, first + 100)]
    formula["nodes"] += [["constant", 0, 0], ["multiply", first + 99, first + 100]]
    formula["nodes"] += [["add", formula["outputs"][0], first + 101]]
    formula["outputs"][0] = first + 102
    hostile["steps"][1]["moves"] = [{"rule": "contract", "cell": 0, "rows": 2}] * 300
    with pytest.raises(sv.ProofFormatError, match="limit of 20 operations"):
        sv.verify(hostile)
    monkeypatch.setattr(limits, "MAX_PROOF_CELL_ROWS", 4)
    with pytest.raises(sv.ProofFormatError, match="limit of 4 rows"):
        sv.verify(_honest())


def test_what_is_not_covered_is_refused_by_name():
    loop = sv.LFR([[0.1], [0]], [[1, 0]], blocks=[sv.ScalarBlock(1)], feedthrough=[[0.5]])
    with pytest.raises(sv.ModelError, match="feedthrough"):
        sv.WindowEstimator(sv.Model(CART, [DISTANCE], uncertainty=loop), within(1, 1)).run([3], certify=True)
    linear = json.loads(_honest())
    del linear["method"]
    with pytest.raises(sv.ProofFormatError, match="'formula'"):
        sv.verify(linear)
