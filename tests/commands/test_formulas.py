"""Nonlinear models from files, through the commands."""

import numpy as np
import pytest

import setvalued as sv
from tests import curved
from tests.files.samples import ROOT

MODEL = """
states = ["level"]
constants = {{ k = 0.2, depths = [0, 1, 4], volts = [0, 2, 5] }}
[initial]
lower = [0]
upper = [4]
[dynamics]
{dynamics}
noise = {{ radius = [0.01] }}
[[sensors]]
name = "gauge"
columns = ["volts"]
{sensor}
noise = {{ radius = [{radius}] }}
[log]
time = "t"
inputs = ["pump"]
truth = ["level"]
"""
DYNAMICS = 'next = ["level + dt*(u1 - k*sqrt(level) + v1)"]\ntime_unit = "ms"'
SENSOR = 'formulas = ["interp(level, depths, volts) + 0.1*u1"]'
PUMP, TIMES = np.sin(np.arange(12.0)) / 5 + 0.3, np.cumsum(np.arange(12) % 3 * 400 + 100)
TANK = sv.NonlinearModel(
    lambda x, u, v, dt: x + dt * (u - 0.2 * np.sqrt(x) + v),
    [
        sv.NonlinearSensor(
            lambda x, u: np.interp(x, [0, 1, 4], [0, 2, 5]) + 0.1 * u, noise=sv.Box(-0.05, 0.05)
        )
    ],
    states=["level"],
    inputs=1,
    noise=sv.Box(-0.01, 0.01),
    time_unit="ms",
)
TRUTH, ROWS = sv.simulate(TANK, [0.8], 12, inputs=PUMP, times=TIMES)


def files(folder, dynamics=DYNAMICS, sensor=SENSOR, radius="0.05", rows=ROWS):
    lines = [
        ",".join(map(str, [*row, 0.05])) for row in zip(TIMES, PUMP, rows[:, 0], TRUTH[:, 0], strict=True)
    ]
    model = folder.model(MODEL.format(dynamics=dynamics, sensor=sensor, radius=radius))
    return model, folder.write("log.csv", "\n".join(["t,pump,volts,level,accuracy", *lines, ""]))


@pytest.mark.parametrize("radius", ["0.05", '"accuracy"'])
def test_a_file_gives_what_python_does(command, folder, monkeypatch, radius):
    monkeypatch.setattr("setvalued.commands.run.READ_AHEAD", 20)
    outcome = command("run", *files(folder, radius=radius), "--max-cells", 4)
    found = sv.WindowEstimator(TANK, sv.Box(0, 4), max_cells=4).run(ROWS, PUMP, times=TIMES)
    assert outcome.status == 0 and "12 of 12 rows" in outcome.err
    assert np.array(outcome.bounds("level")) == pytest.approx(np.array([found.lower, found.upper]), abs=1e-9)


def test_a_spike_is_a_contradiction_or_an_outlier(command, folder):
    rows = ROWS + 9 * (np.arange(12) == 7)[:, None]
    assert command("run", *files(folder, rows=rows)).status == 1
    outcome = command("run", *files(folder, sensor=f"{SENSOR}\noutliers = [1, 10]", rows=rows))
    assert outcome.status == 0 and [k for k, row in enumerate(outcome.rows) if row["faulty"]] == [7]


def test_check(command, folder):
    outcome = command("check", *files(folder, radius="0.01"), "--scale", "sensors")
    assert outcome.status == 1 and "radius at least 0.0" in outcome.out and "TOO SMALL" in outcome.out


@pytest.mark.parametrize("radius", ["0.05", '"accuracy"'])
def test_a_proof_is_about_its_files(command, folder, radius):
    given = {"sensor": f"{SENSOR}\noutliers = [1, 10]", "rows": ROWS + 9 * (np.arange(12) == 7)[:, None]}
    (model, log), proof = files(folder, radius=radius, **given), folder.path / "proof.json"
    table = folder.path / "bounds.csv"
    assert command("run", model, log, "-o", table, "--proof", proof, "--max-cells", 2).status == 0
    words = "verify", proof, "--model", model, "--log", log, "--table", table
    assert command(*words).status == 0
    changes = [("k = 0.2", "k = 0.21"), ("sqrt", "tanh"), ("2, 5]", "2, 6]"), ("[1, 10]", "[1, 9]")]
    changes += [("0.01", "0.02"), ("[1, 10]", "[1, 10]\nperiod = [50.0]")]
    for path, old, new in [(model, *c) for c in changes] + [(log, "\n600,", "\n601,"), (table, "gauge", "")]:
        text = path.read_text(encoding="utf-8")
        path.write_text(text.replace(old, new), encoding="utf-8")
        outcome = command(*words)
        assert outcome.status == 1 and "not about these files" in outcome.err, old
        path.write_text(text, encoding="utf-8")


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"dynamics": 'next = ["level + dt"]'}, r"\[dynamics\].*time_unit"),
        ({"dynamics": 'next = ["level + v2"]'}, "'v2' is unknown"),
        ({"dynamics": "next = [1]"}, "in quotes"),
        ({"dynamics": 'next = ["level", "level"]'}, "2 value"),
        ({"dynamics": f"{DYNAMICS}\ninput_gain = [[1]]"}, "u1"),
        ({"dynamics": f"{DYNAMICS}\ncontinuous = true"}, "without continuous"),
        ({"sensor": 'formulas = ["levle"]'}, "sensor 1.*Did you mean 'level'"),
        ({"sensor": 'formulas = ["level", "level"]'}, "2 formulas"),
        ({"sensor": f"{SENSOR}\nobservation = [[1]]"}, "take the place"),
        ({"sensor": f"{SENSOR}\noutliers = [1.5, 3]"}, "whole number"),
    ],
)
def test_a_fault_in_a_file_is_named(folder, parts, words):
    with pytest.raises(sv.FileError, match=words):
        sv.load_model(files(folder, **parts)[0])


def test_formulas_go_with_linear_dynamics(folder):
    model = sv.load_model(files(folder, dynamics="transition = [[1]]")[0]).model
    assert isinstance(model, sv.Model) and model.input_readers == (0,)


@pytest.mark.parametrize(("name", "log"), [("woods", "woods/dataset2.mat"), ("uwb_ranges", "uwb/ranges.csv")])
def test_an_example_reads_its_published_log(name, log):
    file, path = sv.load_model(ROOT / "examples" / f"{name}.toml"), ROOT.parent / "shared" / "data" / log
    if not path.exists():
        pytest.skip("the published logs are not beside the checkout")
    own = curved.woods_log(path.parent, 25) if name == "woods" else curved.ranges_log(path.parent, True, 25)
    read = sv.read_log(path, file)
    np.testing.assert_array_equal(read.measurements[:25], own.rows)
    found = own._replace(model=file.model, initial=file.initial).run()
    assert found.contains(own.truth).all() and found.radius.mean(0) == pytest.approx(
        own.run().radius.mean(0), 0.05
    )


BRANCHING = """
states = ["level"]
[initial]
lower = [0]
upper = [4]
[dynamics]
next = ["level + where({motion}, 0.25, where(dt > {gap}, -0.125, 0)) + v1"]
time_unit = "s"
noise = {{ radius = [0.001] }}
[[sensors]]
columns = ["volts"]
formulas = ["where({sensor}, 2*level, level)"]
noise = {{ radius = [0.01] }}
[log]
time = "t"
inputs = ["pump"]
truth = ["level"]
"""
CONDITIONS = {"motion": "1 < u1 <= 3 and not u1 == 2 or u1 < -1", "gap": 0.1, "sensor": "u1 >= 3"}


def branching_files(folder, pumps, tenths):
    level, lines = 1.0, ["t,pump,volts,level"]
    for k, u in enumerate(pumps):
        lines.append(f"{sum(tenths[:k]) / 10},{u},{level * (2 if u >= 3 else 1)},{level}")
        level += 0.25 if (1 < u <= 3 and u != 2) or u < -1 else -0.125 * (tenths[k] > 1)
    return folder.model(BRANCHING.format(**CONDITIONS)), folder.write("log.csv", "\n".join([*lines, ""]))


@pytest.mark.parametrize(
    ("pumps", "tenths", "changes"),
    [
        (
            [0, 1, 2, 3, 4, -2, 0, 0, 5],
            [1, 1, 1, 1, 2, 2, 1, 2, 1],
            [{"motion": "1 < u1 < 3 or u1 < -1"}, {"gap": 0.2}, {"sensor": "3 <= u1 < 5"}],
        ),
        ([3, 3, 3, 3], [1] * 4, [{"motion": "u1 > 3"}, {"sensor": "u1 > 3"}]),
        ([0, 0, 0, 0], [1, 1, 1, 1], [{"gap": 0.09}]),
        ([3, 3, 1.5, 0], [1] * 4, [{"motion": "u1 > 2"}]),  # The proof has one stage for all its steps.
        ([3], [1], [{"sensor": "u1 > 3"}]),
    ],
)
def test_a_proof_has_the_branch_of_each_row(command, folder, pumps, tenths, changes):
    model, log = branching_files(folder, pumps, tenths)
    proof = log.with_name("proof.json")
    outcome = command("run", model, log, "--proof", proof)
    lower, upper = outcome.bounds("level")
    assert outcome.status == 0 and len(lower) == len(pumps) and (upper - lower < 0.021).all()
    assert command("verify", proof, "--model", model).status == 0
    assert command("verify", proof, "--model", model, "--log", log).status == 0
    for change in changes:
        outcome = command("verify", proof, "--model", folder.model(BRANCHING.format(**CONDITIONS | change)))
        assert outcome.status == 1 and "formula" in outcome.out + outcome.err
