"""`setvalued calibrate`, on a line whose slope and offset have a closed form."""

import tomllib
from pathlib import Path

import pytest

import setvalued as sv
from setvalued.calibration.shooting import Shooting

BEFORE = '# Größe\nstates = ["level", "slope"]  # keep me\n'
AFTER = """
[dynamics]
transition = [[1.0, 1.0], [0.0, 1.0]]

[[sensors]]
columns     = ['level']
observation = [[1, 0]]
noise = { radius = [0.1] }
"""


@pytest.fixture
def files(tmp_path):
    def write(initial="initial = { radius = [9, 9] }\n", last=4):
        (tmp_path / "line.toml").write_text(BEFORE + initial + AFTER, encoding="utf-8")
        (tmp_path / "line.csv").write_text(f"level\n1\n2\n3\n{last}\n")
        return tmp_path / "line.toml", tmp_path / "line.csv"

    return write


@pytest.mark.parametrize(
    "initial",
    [
        "[initial]\nlower = [\n  -0.3,  # metres\n  -9,\n]\nupper = [1.7, 9]\n",
        "[initial]\ncenter = [0.7, 0]\nradius = [1.0, 9]\n",
        "initial = { center = [0.7, 0], radius = [1.0, 9] }\n",
        "initial.center = [0.7, 0]\ninitial.radius = [1.0, 9]\n",
        "initial = { center = [0.7, 0], shape_matrix = [[1, 0], [0, 81]] }\n",
    ],
)
def test_only_the_constants_of_the_initial_set_change(command, files, tmp_path, initial):
    outcome = command("calibrate", *files(initial), "-o", tmp_path / "new.toml")
    assert outcome.status == 0 and "slope" in outcome.out
    text = (tmp_path / "new.toml").read_text(encoding="utf-8")
    assert text.startswith(BEFORE) and text.endswith(AFTER) and ("metres" in text) == ("metres" in initial)
    box = sv.load_model(tmp_path / "new.toml").initial
    assert 0.93 < box.lower[1] <= 2.8 / 3 and 3.2 / 3 <= box.upper[1] < 1.07
    assert (box.lower[0], box.upper[0]) == pytest.approx((-0.3, 1.7))


def test_the_model_can_go_to_standard_output_beside_a_plot(command, files, tmp_path):
    outcome = command("calibrate", *files(), "-o", "-", "--plot", tmp_path / "set.svg")
    assert tomllib.loads(outcome.out)["initial"]["lower"][0] == -9 and "inner lower" in outcome.err
    assert "slope" in (tmp_path / "set.svg").read_text(encoding="utf-8")


def test_no_input_is_overwritten(command, files):
    for path in files():
        before, outcome = path.read_bytes(), command("calibrate", *files(), "-o", path)
        assert outcome.status == 2 and "would overwrite" in outcome.err and path.read_bytes() == before


def test_a_contradiction_writes_nothing(command, files, tmp_path):
    outcome = command("calibrate", *files(last=5), "-o", tmp_path / "new.toml")
    assert outcome.status == 1 and "no constants fit" in outcome.err and not (tmp_path / "new.toml").exists()


def test_ctrl_c_still_writes_the_model(command, files, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Shooting, "pushed", interrupt)
    assert command("calibrate", *files(), "-o", tmp_path / "new.toml").status == 130
    assert 0.9 < sv.load_model(tmp_path / "new.toml").initial.lower[1] <= 2.8 / 3


@pytest.mark.parametrize(
    ("name", "log", "fitting"),
    [
        ("pendulum", "pendulum/swing.csv", [64.07, 0.057]),
        ("heater_constants", "heaters/data.txt", [0.0049, 0.0033, 0.064]),
    ],
)
def test_the_start_of_a_real_log_keeps_constants_that_fit_all_of_it(command, tmp_path, name, log, fitting):
    root = Path(__file__).resolve().parents[2]
    if not (whole := root.parent / "shared" / "data" / log).exists():
        pytest.skip(f"{log} is not available")
    (tmp_path / "log.csv").write_text("".join(whole.read_text().splitlines(keepends=True)[:40]))
    words = root / "examples" / f"{name}.toml", tmp_path / "log.csv", "-o", tmp_path / "new.toml"
    assert command("calibrate", *words, "--tolerance", 0.5).status == 0
    box = sv.load_model(tmp_path / "new.toml").initial
    assert (box.lower[2:] <= fitting).all() and (box.upper[2:] >= fitting).all()
