"""The demo, compare and paper commands."""

import re
from pathlib import Path

import numpy as np
import pytest

import setvalued as sv
from setvalued.studies import demo
from setvalued.studies.papers import EXPERIMENTS
from setvalued.studies.tracking import tracking_initial, tracking_model
from tests.plotting.figures import assert_readable

ROOT = Path(__file__).resolve().parents[2]
TRACKING, THERMOMETERS, UWB = (ROOT / "examples" / f"{n}.toml" for n in ("tracking", "thermometers", "uwb"))
HEADER = "Datetime,t1 (°C),t2 (°C),Tref (°C)\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_demo_replaces_only_its_own_figure(command, monkeypatch):
    Path("setvalued-demo.png").write_text("a holiday photo")
    outcome = command("demo")
    assert outcome.status == 0 and "setvalued-demo-2.png" in outcome.err
    shares = np.reshape(re.findall(r"(?:bound|filter|states) +([\d.]+)%", outcome.out), (3, 4)).astype(float)
    assert (shares[:, :2] == 100).all() and shares[0, 2] > 98 and shares[1, 3] > 98 and shares[2, 3] < 90

    monkeypatch.setattr(demo, "RUNS", 1)
    assert "setvalued-demo-2.png" in command("demo", "--seed", 1).err
    assert Path("setvalued-demo.png").read_text() == "a holiday photo"
    assert sorted(path.name for path in Path().iterdir()) == ["setvalued-demo-2.png", "setvalued-demo.png"]
    assert [command("demo", "-o", name).status for name in ("a.svg", "a.doc", "absent/a.png")] == [0, 2, 2]


def test_the_demos_figure():
    figure = demo.draw()
    assert_readable(figure)
    for axes in figure.axes:
        window = axes.collections[0].get_paths()[0].vertices
        assert all(np.ptp(np.sign(window[window[:, 0] == k, 1])) for k in range(demo.STEPS))
    assert len(figure.axes[-1].lines[-1].get_xdata()) > 0


def test_the_tracking_file_is_the_tracking_model():
    file, model = sv.load_model(TRACKING), tracking_model()
    measurements = sv.simulate(model, [1, 1], 8).measurements
    ours = sv.CentralizedEstimator(file.model, file.initial).run(measurements)
    assert ours.upper == pytest.approx(
        sv.CentralizedEstimator(model, tracking_initial()).run(measurements).upper, abs=1e-2
    )


def test_compare_passes_its_flags_on(command):
    flags = "--runs 2 --steps 9 --noise boundary --noise-scale 0.5 --no-model-error --seed 4 --jobs 1"
    flags += " --covariance 2 --sigmas 1 --methods window:2,kalman --methods centralized:box"
    outcome = command("compare", TRACKING, *flags.split(), "-o", "table.csv", "--plot", "figure.pdf")
    file = sv.load_model(TRACKING)
    options = {
        "runs": 2,
        "steps": 9,
        "noise": "boundary",
        "noise_scale": 0.5,
        "model_error": False,
        "seed": 4,
    }
    methods = ["window:2", "kalman", "centralized:box"]
    expected = sv.compare(file.model, file.initial, methods, covariance=2, sigmas=1, **options)
    assert outcome.status == 0 and "each bound is 2 standard deviations" in outcome.err
    assert [line.split()[0] for line in outcome.out.splitlines()[1::2]] == methods
    written = outcome._replace(out=Path("table.csv").read_text())
    assert written.numbers("velocity_rms_error")[:, 0].tolist() == [s.rms_error[1] for s in expected.values()]
    assert Path("figure.pdf").read_bytes().startswith(b"%PDF")


def test_compare_simulates_a_continuous_model(command):
    outcome = command("compare", UWB, "--runs", 1, "--steps", 4, "--dt", 0.01, "--jobs", 1, "-o", "-")
    assert outcome.rows[0]["inside"] == "4" and outcome.numbers("x_half_width")[0] < 2


def test_compare_on_a_log_that_contradicts_the_model(command):
    rows = "".join(f"2025-04-07 11:40:0{k},{t},{t},20\n" for k, t in enumerate([20, 20, 23]))
    Path("log.csv").write_text(HEADER + rows, encoding="utf-8")
    outcome = command("compare", THERMOMETERS, "log.csv", "-o", "-")
    assert outcome.status == 1 and "step 2" in outcome.err
    assert [row["rows"] for row in outcome.rows] == ["2", "2", "3"]
    for words, message in [
        (["log.csv", "-o", "log.csv"], "would overwrite"),
        (["log.csv", "--noise", "bias"], "--noise is for simulated runs"),
        (["--plot", "figure.doc"], "format is unknown"),
        (["-o", "table.xlsx"], "End the name with .csv"),
        (["--methods", "magic"], "Choose from"),
        (["--covariance", "-1"], "not uniform, boundary or a number"),
        (["--dt", "2"], "continuous = true"),
        (["--sort"], "is for a log"),
        (["--scenarios", "fog"], "no scenario 'fog'"),
        (["--scenarios", "all", "--noise", "bias"], "sets noise itself"),
    ]:
        outcome = command("compare", THERMOMETERS, *words)
        assert outcome.status == 2 and message in outcome.err
    assert [path.name for path in Path().iterdir()] == ["log.csv"]


def test_the_real_thermometers(command):
    log = ROOT.parent / "shared" / "data" / "thermometers" / "merged-20250407-114016.csv"
    if not log.exists():
        pytest.skip("the log is not available")
    outcome = command("compare", THERMOMETERS, log, "--methods", "window,kalman,kalman:bias")
    assert re.findall(r"([\d,]+) of 7,522", outcome.out) == ["7,522", "5", "7,522"]


def test_paper_lists_and_runs(command):
    outcome = command("paper")
    assert [line.split()[0] for line in outcome.out.splitlines()] == list(EXPERIMENTS) and not outcome.err
    assert command("paper", "tank").status == 2 and not list(Path().iterdir())
    outcome = command("paper", "false-alarms", "--runs", 3, "--seed", 2, "-o", "out")
    assert outcome.status == 0 and "Runs: 3. Seed: 2." in outcome.out and "held" in outcome.out
    assert {path.suffix for path in Path("out").iterdir()} == {".csv", ".png"}
