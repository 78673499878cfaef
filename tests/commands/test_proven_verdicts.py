"""`verify` passes a cell of the table only if the proof establishes it, in whichever format."""

import csv
import json
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

import setvalued as sv
from setvalued.proofs.checker.sets import Box, Slabs
from setvalued.proofs.checker.support import Step
from tests.files.samples import LOG, model_text

MODEL = """
initial = {{ radius = {radius} }}
log = {{ time = "t" }}
requirements = [{{ name = "gap", combination = {gap}, upper = 0.1 }}]
[dynamics]
noise = {{ radius = {noise} }}
{dynamics}
"""
SENSOR = '[[sensors]]\ncolumns = ["y{}"]\nobservation = [{}]\nnoise = {{ radius = [0.05] }}\n'
STILL = "transition = [[1, 0], [0, 1]]"
KINDS = {
    "default": (2, STILL, ""),
    "many states": (5, f"transition = {np.eye(5).tolist()}", ""),
    "fixed window": (2, STILL, "--window 2"),
    "centralized": (2, STILL, "--method centralized"),
    "distributed": (2, STILL, "--method distributed"),
    "faulty": (2, STILL, "--max-faulty 1"),
    "model error": (2, STILL + "\nuncertainty = { entrywise = [[0.001, 0], [0, 0]] }", ""),
    "continuous": (2, "continuous = true\ndynamics = [[-0.01, 0], [0, -0.01]]", ""),
    "nonlinear": (2, 'next = ["x1 + 0.001*sin(x2) + v1", "x2 + v2"]', ""),
}


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def write_rows(path, rows):
    lines = [rows[0].keys(), *(row.values() for row in rows)]
    path.write_text("".join(",".join(line) + "\n" for line in lines), encoding="utf-8")


def relabel(path, change=lambda proof: None):
    proof = json.loads(path.read_text(encoding="utf-8")) | {"format": 1}
    del proof["log"], proof["lookback"]
    change(proof)
    path.write_text(json.dumps(proof), encoding="utf-8")


@pytest.fixture
def outputs(folder):
    return folder.path / "b.csv", folder.path / "p.json"


@pytest.mark.parametrize(("size", "dynamics", "flags"), KINDS.values(), ids=KINDS)
def test_a_combination_that_no_box_decides(command, folder, outputs, size, dynamics, flags):
    gap, (table, proof) = [0.3, -0.3] + [0] * (size - 2), outputs
    text = MODEL.format(radius=[3.0] * size, noise=[0.8] * size, gap=gap, dynamics=dynamics)
    text = f"states = {[f'x{j + 1}' for j in range(size)]}" + text
    model = folder.model(text + "".join(SENSOR.format(i, gap) for i in range(3)))
    readings = enumerate([-0.8, -0.5, -0.2, 0.1, 0.5, 1.0])
    log = folder.write("log.csv", "t,y0,y1,y2\n" + "".join(f"{k},{y},{y},{y}\n" for k, y in readings))
    plain = command("run", model, log, *flags.split()).rows
    assert command("run", model, log, "-o", table, "--proof", proof, *flags.split()).status == 3
    rows, words = rows_of(table), ("verify", proof, "--model", model, "--log", log, "--table", table)
    assert [row["gap"] for row in rows] == [row["gap"] for row in plain]
    assert [rows[k]["gap"] for k in (1, 3, 5)] == ["proven", "undecided", "violated"]
    assert command(*words).status == 0
    for k, forged in (1, "violated"), (3, "proven"), (5, "proven"), (5, "undecided"):
        write_rows(table, [*rows[:k], rows[k] | {"gap": forged}, *rows[k + 1 :]])
        status, _, err = command(*words)
        assert status == 1 and f"line {k + 2}: column 'gap'" in err


def test_a_recorded_verdict_proves_nothing_and_nor_does_a_missing_record(command, folder, outputs):
    text = MODEL.format(radius=[3.0] * 2, noise=[0.3] * 2, gap=[1, -1], dynamics=STILL)
    model, (table, proof) = folder.model(text + SENSOR.format(0, [1, 1])), outputs
    command(
        "run", model, folder.write("log.csv", "t,y0\n0,0\n"), "--bound", "box", "-o", table, "--proof", proof
    )
    stored = json.loads(proof.read_text(encoding="utf-8"))
    for verdict, status in ("undecided", 0), ("proven", 1):
        stored["log"]["verdicts"] = [[verdict]]
        proof.write_text(json.dumps(stored), encoding="utf-8")
        write_rows(table, [rows_of(table)[0] | {"gap": verdict}])
        assert command("verify", proof, "--table", table).status == status
    relabel(proof)
    for given in (), ("--model", model):
        status, _, err = command("verify", proof, "--table", table, *given)
        assert status == 1 and "'gap'" in err


@pytest.mark.parametrize("dynamics", ["", "\nstate_bounds = { lower = [19.0], upper = [19.7] }"])
def test_a_lone_sensor_is_called_faulty_only_with_a_proof(command, folder, outputs, dynamics):
    model, (table, proof) = folder.model(model_text(dynamics="transition = [[1.0]]" + dynamics)), outputs
    log = folder.write("log.csv", LOG + "2,,20\n2.5,99,\n3,20.25,\n")
    assert command("run", model, log, "--max-faulty", 1, "-o", table, "--proof", proof).status == 0
    rows = rows_of(table)
    assert [row["faulty"] for row in rows[4:]] == ["", "inner", "inner" if dynamics else ""]
    assert command("verify", proof, "--table", table).status == 0
    write_rows(table, [*rows[:4], rows[4] | {"faulty": "outer"}, *rows[5:]])
    assert command("verify", proof, "--table", table).status == 1


@pytest.mark.parametrize(
    ("initial", "offset", "reading", "lower", "value", "status"),
    [
        ("center = [1.1], radius = [1.0]", 0, "1", 1.1 - 1.0, 1.0, 0),
        ("center = [1.1], radius = [1.0]", 0, "1", 0.1000000000000002, 1.0, 1),
        ("center = [100000000000000010], radius = [1e17]", 0, "1", 16.0, 1.0, 1),
        ("lower = [0], upper = [1e17]", 0, "1", 10.0, 1.0, 1),
        ("lower = [0], upper = [9]", 5e6, "5000000.3", 0.0, 5000000.3 - 5e6, 0),
        ("lower = [0], upper = [9]", 1e17, "100000000000000010", 0.0, 16.0, 1),
    ],
)
def test_format_1_excuses_only_its_own_negligible_rounding(
    command, folder, outputs, initial, offset, reading, lower, value, status
):
    text = f"initial = {{ {initial} }}\ndynamics = {{ transition = [[1.0]] }}\n"
    text += '[[sensors]]\ncolumns = ["y"]\nobservation = [[1.0]]\nnoise = { radius = [20.0] }\n'
    model, proof = folder.model(f"{text}offset = {offset}"), outputs[1]
    upper = {"center = [1.1]": 2.1, "center = [1000": 2e17}.get(
        initial[:14], sv.load_model(model).initial.upper[0]
    )
    same = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-20, 20), name=sv.load_model(model).model.sensor_names[0])])
    stated = sv.CentralizedEstimator(same, sv.Box(lower, upper)).run([value], certify=True).proof
    proof.write_text(json.dumps(json.loads(stated.to_json()) | {"log": None}), encoding="utf-8")
    relabel(proof)
    log = folder.write("log.csv", f"y\n{reading}\n")
    assert command("verify", proof).status == 0
    assert command("verify", proof, "--model", model, "--log", log).status == status


@pytest.mark.parametrize("seed", range(4))
def test_the_exact_support_of_cells_is_the_linear_programs(seed):
    rng = np.random.default_rng(seed)
    for _ in range(25):  # Small whole numbers give ties, flat cells and empty ones.
        n, m = rng.integers(1, 5, 2)
        a, cells, best = rng.integers(-2, 3, n), [], []
        for _ in range(rng.integers(1, 4)):
            D = rng.integers(-2, 3, (m, n))
            box, sides = (np.sort(rng.integers(-4, 5, (2, k)), axis=0) for k in (n, m))
            found = linprog(-a, np.vstack([D, -D]), np.append(sides[1], -sides[0]), bounds=box.T)
            best += [-found.fun] if found.success else []
            box, D, sides = ([list(map(Fraction, row)) for row in part.tolist()] for part in (box, D, sides))
            cells.append(Slabs(Box(*box), D, Box(*sides)))
        found = Step(cells[0].box, [], set(), cells).support(a.tolist())
        assert found == pytest.approx(max(best, default=np.inf), abs=1e-9)
