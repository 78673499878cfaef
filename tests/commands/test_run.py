import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import setvalued as sv
from setvalued.commands import run
from setvalued.estimators.feeding import Feed
from tests.files.samples import CONTINUOUS, LABELLED, LOG, READINGS, model_text

CONTRADICTION = LOG.replace("19.625,19.5", "19.625,25")
PLANE = """
states = ["position", "speed"]
initial = { radius = [5, 5] }
dynamics = { transition = [[1, 1], [0, 1]], input_gain = [[0.5], [1]], noise_gain = [[0.1, 0], [0, 0.1]] }
sensors = [
    { columns = ["a"], observation = [[1, 0]], noise_gain = 1 },
    { columns = ["b"], observation = [[1, 1]], noise = { radius = 2 } },
]
log = { inputs = ["u"], truth = { speed = "v" } }
"""


@pytest.fixture
def files(folder):
    return folder.model(), folder.write("log.csv", LOG)


def test_table_and_summary(command, folder):
    outcome = command(
        "run", folder.model(log='time = "time"\ntruth = ["inner (°C)"]'), folder.write("a.csv", LOG)
    )
    assert outcome.status == 0
    assert outcome.out.splitlines()[0] == "step,time,level,level_lower,level_upper,error_bound,faulty"
    assert [(row["step"], row["time"]) for row in outcome.rows] == [
        ("0", "0"),
        ("1", "0.5"),
        ("2", "1"),
        ("3", "1.5"),
    ]
    exact = [[19.25, 20], [19.25, 20.25], [19.125, 20.125], [19.5, 20.375]]
    np.testing.assert_allclose(np.hstack(outcome.bounds("level")), exact, atol=1e-4)
    for part in ("4 rows in", "window estimator", "newton 4", "level 0.453", "4 of 4 rows"):
        assert part in outcome.err


@pytest.mark.parametrize(
    ("flags", "kind", "options"),
    [
        ("", "Window", {}),
        ("--window 2", "Window", {"window": 2}),
        ("--window all", "Window", {"window": None}),
        ("--bound box", "Centralized", {"bound": "box"}),
        ("--weights 0.9,0.1", "Centralized", {"weights": [0.9, 0.1]}),
        ("--weights 0.9,0.1 --weights 0.1,0.9", "Centralized", {"weights": [[0.9, 0.1], [0.1, 0.9]]}),
        ("--weights axes", "Centralized", {"weights": "axes"}),
        ("--method centralized --solver clarabel", "Centralized", {"solver": "clarabel"}),
        ("--method distributed --bound box", "Distributed", {"bound": "box"}),
        ("--max-faulty 1", "Window", {"max_faulty": 1}),
    ],
)
def test_flags_give_the_librarys_numbers_exactly(command, folder, flags, kind, options):
    file = sv.load_model(folder.model(PLANE))
    inputs = np.arange(6.0)
    states, y = sv.simulate(file.model, file.initial, 6, inputs=inputs, seed=2)
    y[2, 0] = np.nan
    log = folder.path / "log.txt"
    np.savetxt(log, np.column_stack([y, inputs, states[:, 1]]), header="a b u v")
    outcome = command("run", folder.path / "model.toml", log, *flags.split())
    expected = getattr(sv, f"{kind}Estimator")(file.model, file.initial, **options).run(y, inputs)
    assert outcome.status == 0 and "6 of 6 rows" in outcome.err
    np.testing.assert_array_equal(outcome.bounds("position", "speed"), [expected.lower, expected.upper])
    np.testing.assert_array_equal(outcome.numbers("position", "speed"), expected.center)
    np.testing.assert_array_equal(outcome.numbers("error_bound")[:, 0], expected.error_bound)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--method window --bound box", "--bound does not apply"),
        ("--bound box --window 2", "--window does not apply"),
        ("--method distributed --max-faulty 1", "--max-faulty does not apply"),
        ("--weights heavy", "Give numbers"),
        ("--weights 1,2,3", "weights"),
        ("--plot bounds.gif", ".png"),
        ("-o bounds.xlsx", ".csv"),
    ],
)
def test_bad_flags(command, files, flags, cause):
    status, out, err = command("run", *files, *flags.split())
    assert (status, out) == (2, "") and cause in err


def test_uneven_time_and_sorting(command, folder):
    files = (
        folder.model(dynamics=CONTINUOUS),
        folder.write("log.csv", "time,inner (°C),outer\n4,,\n0,20,\n4,,\n"),
    )
    status, _, err = command("run", *files)
    assert status == 2 and "line 3: time runs backwards" in err
    bounds = np.hstack(command("run", *files, "--sort").bounds("level"))
    np.testing.assert_allclose(bounds, [[19.5, 20.5], [18.5, 21.5], [18.5, 21.5]], atol=1e-4)


def test_contradiction_keeps_the_rows_and_points_to_check(command, folder):
    model, log, output = folder.model(), folder.write("log.csv", CONTRADICTION), folder.path / "out.tsv"
    status, out, err = command("run", model, log, "-o", output)
    assert (status, out) == (1, "")
    assert [line.split("\t")[0] for line in output.read_text().splitlines()] == ["step", "0", "1"]
    for part in (
        "log.csv, line 4: ",
        "'outer'",
        "--max-faulty 1",
        f"setvalued check {model}",
        "2 rows written",
    ):
        assert part in err


def test_a_faulty_sensor_is_named(command, folder):
    outcome = command("run", folder.model(), folder.write("log.csv", CONTRADICTION), "--max-faulty", 1)
    assert [row["faulty"] for row in outcome.rows] == ["", "", "outer", ""]
    assert outcome.status == 0 and "'outer' in 1 row" in outcome.err


def test_a_truth_outside_the_bounds_is_reported(command, folder):
    outcome = command("run", folder.model(log='truth = ["outer"]'), folder.write("log.csv", LOG))
    assert "2 of 4 rows" in outcome.err and "line 2" in outcome.err


def test_a_bad_log_leaves_the_old_table_unless_work_was_done(command, folder, monkeypatch):
    files, output = (folder.model(), folder.write("log.csv", LOG + "2,19")), folder.write("out.csv", "old")
    assert command("run", *files, "-o", output).status == 2
    assert output.read_text() == "old"
    monkeypatch.setattr(run, "READ_AHEAD", 1)
    status, _, err = command("run", *files, "-o", output)
    assert status == 2 and "line 6 has 2 cells" in err and "4 rows written" in err
    assert len(output.read_text().splitlines()) == 5


@pytest.mark.parametrize("flag", ["-o", "--plot", "--proof"])
def test_no_output_overwrites_an_input(command, folder, flag):
    inputs = folder.write("m.svg", model_text(sensor='file = "b.svg"')), folder.write("a.svg", LOG)
    for path in (*inputs, folder.write("b.svg", LOG)):
        before = path.read_bytes()
        status, _, err = command("run", *inputs, flag, path)
        assert status == 2 and "is an input" in err and path.read_bytes() == before


def test_the_users_text_never_becomes_a_formula(command, folder):
    model = (
        model_text(dynamics=LABELLED).replace('"level"', '"=A1"').replace('name = "outer"', 'name = "@outer"')
    )
    log = CONTRADICTION.replace("\n0,", "\n-1,").replace("\n0.5,", '\n"=SUM(1,2)",')
    outcome = command("run", folder.model(model), folder.write("log.csv", log), "--max-faulty", 1)
    assert list(outcome.rows[0])[2:5] == ["'=A1", "'=A1_lower", "'=A1_upper"]
    assert [row["time"] for row in outcome.rows[:2]] == ["-1", "'=SUM(1,2)"]
    assert outcome.rows[2]["faulty"] == "'@outer"


@pytest.mark.parametrize("steps", [0, 2])
def test_interrupt_writes_the_rows_done_if_there_are_any(command, folder, files, monkeypatch, steps):
    real, calls = Feed.take, iter(range(9))

    def take(*arguments):
        if next(calls) == steps:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(Feed, "take", take)
    monkeypatch.setattr("setvalued.commands.run.READ_AHEAD", 0)  # Each row is then a part of its own.
    output = folder.write("out.csv", "old")
    assert command("run", *files, "-o", output).status == 130
    assert [line.split(",")[0] for line in output.read_text().splitlines()] == (
        ["step", "0", "1"] if steps else ["old"]
    )


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_real_ctrl_c(folder):
    log = folder.write("log.csv", "inner (°C),outer\n" + "20,20\n" * 1_000_000)
    output = folder.path / "out.csv"
    process = subprocess.Popen(
        [sys.executable, "-m", "setvalued", "run", folder.model(log=""), log, "-o", output],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while process.poll() is None and not any(path.stat().st_size for path in folder.path.glob(".out-*")):
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        err = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    rows = list(csv.reader(output.read_text().splitlines()))[1:]
    assert process.returncode == 130 and "Interrupted" in err and "Traceback" not in err
    assert rows and [(row[0], len(row)) for row in rows] == [(str(k), 6) for k in range(len(rows))]


def test_progress_shows_on_a_terminal_only(command, files, monkeypatch):
    monkeypatch.setattr("setvalued.progress.PATIENCE", 0)
    assert "%|" not in command("run", *files).err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "4/4" in command("run", *files).err


def test_plot_of_nanoseconds_is_in_seconds(command, folder):
    log = folder.write(
        "log.csv", "time,inner (°C),outer\n1734501485464849980,20,20\n1734501489464849980,20,\n"
    )
    plot = folder.path / "bounds.svg"
    assert (
        command("run", folder.model(dynamics=CONTINUOUS + '\ntime_unit = "ns"'), log, "--plot", plot).status
        == 0
    )
    assert "time (s)" in plot.read_text(encoding="utf-8")


def test_plot(command, folder):
    log = LOG.replace("\n", "\n2025-04-07 11:40:0").removesuffix("2025-04-07 11:40:0")
    model, plot = folder.model(log='time = "time"\ntruth = ["inner (°C)"]'), folder.path / "bounds.svg"
    assert command("run", model, folder.write("log.csv", log), "--plot", plot).status == 0
    assert "<svg" in plot.read_text(encoding="utf-8") and "level" in plot.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("log", "status", "steps"),
    [(LOG, 0, len(READINGS)), (CONTRADICTION, 1, 2)],
    ids=["whole", "contradicted"],
)
def test_the_proof_is_of_the_table_and_verifies(command, folder, log, status, steps):
    path = folder.path / "proof.json"
    outcome = command("run", folder.model(), folder.write("log.csv", log), "--proof", path)
    proof = json.loads(path.read_text(encoding="utf-8"))
    assert outcome.status == status
    for side, values in zip(("lower", "upper"), outcome.bounds("level"), strict=True):
        assert [step[side] for step in proof["steps"]] == values.tolist()
    status, out, _ = command("verify", path)
    assert status == 0 and f"{steps} steps" in out

    proof["steps"][1]["upper"][0] -= 0.1
    assert command("verify", folder.write("tighter.json", json.dumps(proof))).status == 1


@pytest.mark.parametrize("flags", ["", "--weights axes", "--method distributed"])
def test_a_proof_is_the_librarys(command, folder, flags):
    model, log = folder.model(PLANE), folder.write("log.csv", "a,b,u,v\n0,1,1,\n1,2,0,\n2.5,,,\n")
    path = folder.path / "proof.json"
    outcome = command("run", model, log, "--proof", path, *flags.split())
    file = sv.load_model(model)
    kind = {"": sv.WindowEstimator, "--method distributed": sv.DistributedEstimator}.get(flags)
    arguments = file.model, file.initial
    estimator = kind(*arguments) if kind else sv.CentralizedEstimator(*arguments, weights="axes")
    expected = estimator.run(sv.read_log(log, file).measurements, [1, 0], certify=True)
    written = json.loads(path.read_text(encoding="utf-8"))
    assert written.pop("log") and written == json.loads(expected.proof.to_json())
    np.testing.assert_array_equal(outcome.bounds("position", "speed"), [expected.lower, expected.upper])


def test_the_four_commands_on_an_uneven_log(command, folder):
    log = folder.write("tank.csv", "time,level\n0,1.0\n0.1,1.1\n0.7,0.9\n0.8,1.4\n2.3,1.2\n2.4,1.3\n5,1.7\n")
    model, proof = folder.path / "tank.toml", folder.path / "proof.json"
    assert command("init", log, "-o", model).status == command("check", model, log).status == 0
    assert command("run", model, log, "--proof", proof).status == 0
    assert json.loads(proof.read_text(encoding="utf-8"))["data"]["seconds"][:3] == ["0", "1/10", "7/10"]
    assert command("verify", proof).status == 0


def test_verify_refuses_what_is_no_proof(command, folder):
    for path in folder.write("a.json", "{"), folder.write("b.json", "[]"), folder.path / "none.json":
        status, _, err = command("verify", path)
        assert status == 2 and path.name in err


def test_an_offered_command_works_for_a_name_that_begins_with_a_dash(command, folder, monkeypatch):
    monkeypatch.chdir(folder.path)
    folder.write("-20C.csv", CONTRADICTION)
    words = command("run", folder.model().name, "./-20C.csv").err.partition("setvalued check")[2].split()[:2]
    assert "rows contradict" in command("check", *words).out
