import json
import tracemalloc
from pathlib import Path

import pytest

import setvalued as sv
from setvalued.proofs.checker import consistency, reading
from tests.files.samples import CONTINUOUS, DISCRETE, model_text

LOG = "time,inner (°C),outer,heat,bound\n0,19.5,20.25,1,0.75\n"
LOG += "0.5,19.75,,2,1\n1,19.625,19.5,0,1.5\n1.5,20,20.5,3,1\n"
HEATED = {"log": 'time = "time"\ninputs = ["heat"]'}
REQUIREMENTS = """
[[requirements]]
name = "low"
state = "level"
upper = 20.1
[[requirements]]
name = "twice"
combination = [2]
lower = 1
"""
MODELS = {
    "discrete": model_text(dynamics=DISCRETE + "\ninput_gain = [[0.01]]", **HEATED),
    "continuous": model_text(dynamics=CONTINUOUS + "\ninput_gain = [[0.01]]", **HEATED),
    "offset": model_text(sensor="offset = 0.1"),
    "first": model_text(sensor='offset = "first"').replace("[1.0] }", "[30.0] }"),
    "own bounds": model_text().replace("radius = [1.0]", 'radius = ["bound"]'),
    "judged": 'units = ["m"]\nprovisional = true\n' + model_text() + REQUIREMENTS,
    "untimed": model_text(log=""),
}


class Run:
    """The files of one run, and `verify` on them."""

    def __init__(self, command, folder, kind="discrete", *flags, log=LOG, table="bounds.csv"):
        self._command, self.proof = command, folder.path / "proof.json"
        self.files = {"model": folder.model(MODELS[kind]), "log": folder.write("log.csv", log)}
        self.files["table"] = folder.path / table
        model, log, table = self.files.values()
        assert command("run", model, log, "-o", table, "--proof", self.proof, *flags).status in (0, 4)

    def verify(self, *kinds):
        words = [word for kind in kinds or self.files for word in (f"--{kind}", self.files[kind])]
        return self._command("verify", self.proof, *words)

    def complaint(self, kind, old, new):
        """Change a file. Then that file alone must fail, and so must all together."""
        text = self.files[kind].read_text(encoding="utf-8")
        assert old in text
        self.files[kind].write_text(text.replace(old, new, 1), encoding="utf-8")
        alone = self.verify(kind)
        assert alone.status == self.verify().status == 1 and not alone.out
        self.files[kind].write_text(text, encoding="utf-8")
        assert self.files[kind].name in alone.err
        return alone.err


@pytest.mark.parametrize("kind", MODELS)
def test_each_file_matches_alone_and_together(command, folder, kind):
    run = Run(command, folder, kind)
    for given in "model", "log", "table":
        status, out, _ = run.verify(given)
        assert status == 0 and out.count("matches the proof") == 1 and f"--{given}" not in out
    status, out, _ = run.verify()
    assert (
        status == 0 and out.count("matches the proof") == 3 and "4 steps" in out and "'level' is from" in out
    )


@pytest.mark.parametrize(
    ("kind", "old", "new", "named"),
    [
        ("discrete", "19.625", "19.6250001", "line 4: column 'inner (°C)'"),
        ("discrete", ",,2", ",20,2", "line 3: column 'outer'"),
        ("discrete", "20.25", "", "line 2: column 'outer' is missing"),
        ("discrete", ",,2", ",,2.5", "line 3: column 'heat'"),
        ("discrete", "20.5,3", "20.5,4", "line 5: column 'heat'"),
        ("discrete", "\n0.5,", "\n0.6,", "line 3: column 'time'"),
        ("discrete", "19.625", "oops", "line 4"),
        ("discrete", "outer", "other", "'outer'"),
        ("discrete", "1.5,20,20.5,3,1\n", "", "ends after 3 rows"),
        ("discrete", "3,1\n", "3,1\n2,20,20,0,1\n", "line 6: the proof ends"),
        ("continuous", "\n0.5,", "\n0.6,", "line 3: column 'time'"),
        ("offset", "20.5", "20.4", "line 5: column 'outer'"),
        ("first", "20.25", "20.5", "line 2)"),
        ("own bounds", "0,1.5", "0,1.25", "line 4: column 'bound'"),
    ],
)
def test_a_changed_log(command, folder, kind, old, new, named):
    assert named in Run(command, folder, kind).complaint("log", old, new)


@pytest.mark.parametrize(
    ("kind", "old", "new", "named"),
    [
        ("discrete", "radius = [0.5]", "radius = [0.5000000000000001]", "sensor 'inner', noise"),
        ("discrete", "radius = [0.25]", "radius = [0.2]", "[dynamics], noise"),
        ("discrete", "radius = [5.0]", "radius = [6.0]", "[initial]"),
        ("discrete", "[[0.01]]", "[[0.02]]", "input_gain[0][0] is 0.02"),
        ("discrete", DISCRETE, CONTINUOUS, "continuous"),
        ("discrete", '"level"', '"height"', "states"),
        ("discrete", '["outer"]', '["bound"]', "column is 'bound'"),
        ("discrete", DISCRETE, DISCRETE + "\nstate_bounds = { radius = [99.0] }", "state_bounds"),
        ("continuous", "continuous = true", 'continuous = true\ntime_unit = "ms"', "time_unit"),
        ("offset", "offset = 0.1", "offset = 0.2", "offset"),
        ("own bounds", "radius = [0.5]", "radius = [0.6]", "sensor 'inner'"),
    ],
)
def test_a_changed_model(command, folder, kind, old, new, named):
    assert named in Run(command, folder, kind).complaint("model", old, new)


def test_a_comment_or_an_unused_column_changes_nothing(command, folder):
    run = Run(command, folder)
    folder.model("# Reviewed.\n" + MODELS["discrete"]), folder.write("log.csv", LOG.replace("0.75", "9"))
    assert run.verify().status == 0


@pytest.mark.parametrize(("table", "separator"), [("bounds.csv", ","), ("bounds.tsv", "\t")])
def test_every_changed_cell_of_a_table(command, folder, table, separator):
    run = Run(command, folder, table=table)
    header, _, line, *_, last = run.files["table"].read_text(encoding="utf-8").splitlines(keepends=True)
    for k, name in enumerate(header.split() if separator == "\t" else header.strip().split(",")):
        cells = line.rstrip("\n").split(separator)
        cells[k] = repr(float(cells[k]) + 1e-9) if cells[k] else "outer"
        assert f"line 3: column {name!r}" in run.complaint("table", line, separator.join(cells) + "\n")
    assert "ends after 3 rows" in run.complaint("table", last, "")
    assert "line 6" in run.complaint("table", last, last * 2)
    assert "'level_upper'" in run.complaint("table", "level_upper", "upper")


def test_verdicts_units_and_requirements(command, folder):
    run = Run(command, folder, "judged")
    assert "provisional" in run.verify("table").out
    assert "column 'low'" in run.complaint("table", "undecided", "proven")
    assert "column 'twice'" in run.complaint("table", "proven,m", "violated,m")
    assert "column 'level_unit'" in run.complaint("table", ",m\n", ",km\n")
    assert "requirements[0], upper" in run.complaint("model", "20.1", "20.2")


def test_many_states_give_the_plain_table_and_no_ellipsoids(command, folder):
    chain = [[0.5 * (j in (i, i + 1)) for j in range(4)] for i in range(4)]
    text = (
        f'states = ["a", "b", "c", "d"]\n[initial]\nradius = {[50.0] * 4}\n[dynamics]\ntransition = {chain}\n'
    )
    text += '[[sensors]]\ncolumns = ["outer"]\nobservation = [[1, 0, 0, 0]]\nnoise = { radius = [1.0] }\n'
    model, log, proof = folder.model(text), folder.write("log.csv", LOG), folder.path / "proof.json"
    table = command("run", model, log, "--proof", proof).out
    assert table == command("run", model, log).out and '"round"' not in proof.read_text(encoding="utf-8")
    assert command("verify", proof, "--table", folder.write("bounds.csv", table)).status == 0


def test_faulty_sensors_in_a_sorted_log(command, folder):
    lines = LOG.replace("19.625", "99").splitlines(keepends=True)
    run = Run(
        command, folder, "continuous", "--max-faulty", 1, "--sort", log="".join(lines[:1] + lines[:0:-1])
    )
    status, out, _ = run.verify()
    assert status == 0 and "at most 1 sensor wrong" in out
    assert "'faulty'" in run.complaint("table", ",inner", ",outer")


def test_format_1_is_compared_as_far_as_it_can_be(command, folder):
    run = Run(command, folder, "discrete", "--method", "centralized")
    proof = json.loads(run.proof.read_text(encoding="utf-8")) | {"format": 1}
    del proof["log"], proof["lookback"]
    run.proof.write_text(json.dumps(proof), encoding="utf-8")
    status, out, _ = run.verify()
    assert status == 0 and "no column names" in out and "does not cover" not in out
    assert "does not cover every cell of 'time'" in run.verify("model", "table").out
    status, _, err = run.verify("log")
    assert status == 2 and "--model" in err
    assert "noise" in run.complaint("model", "radius = [0.5]", "radius = [0.500001]")
    folder.write("log.csv", LOG.replace("19.625", "19.6"))
    status, _, err = run.verify()
    assert status == 1 and "line 4" in err


def test_a_wide_side_hides_no_change_to_a_narrow_one_in_format_1(command, folder):
    text = """
initial = { radius = [1e20, 1.0] }
dynamics = { transition = [[1.0, 0.0], [0.0, 1.0]] }
sensors = [{ columns = ["y"], observation = [[0.0, 1.0]], noise = { radius = [0.5] } }]
"""
    model, path = folder.write("wide.toml", text), folder.path / "wide.json"
    command("run", model, folder.write("wide.csv", "y\n0.25\n"), "--bound", "box", "--proof", path)
    proof = json.loads(path.read_text(encoding="utf-8")) | {"format": 1}
    del proof["log"], proof["lookback"]
    proof["steps"], proof["data"] = [], {"measurements": [], "inputs": []}
    path.write_text(json.dumps(proof), encoding="utf-8")
    assert command("verify", path, "--model", model).status == 0
    folder.write("wide.toml", text.replace("1e20, 1.0", "1e20, 2.0"))
    status, _, err = command("verify", path, "--model", model)
    assert status == 1 and "[initial], lower[1]" in err


def test_files_that_are_missing_or_malformed(command, folder):
    run = Run(command, folder)
    for kind in run.files:
        status, _, err = command("verify", run.proof, f"--{kind}", folder.path / "none")
        assert status == 2 and "none" in err
    proof = json.loads(run.proof.read_text(encoding="utf-8"))
    for change in {"layout": {"channels": [{"column": []}]}}, {"layout": {"new": 1}}, {"stamps": []}:
        run.proof.write_text(json.dumps(proof | {"log": proof["log"] | change}), encoding="utf-8")
        assert run.verify().status == 2


def test_memory_does_not_grow_with_the_log(command, folder, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK", 512)
    monkeypatch.setattr(consistency, "GROUP_STEPS", 8)
    peaks = []
    for rows in 130, 130, 330:
        log = "time,inner (°C),outer\n" + "".join(f"{k},{20 + k % 3 / 8},20\n" for k in range(rows))
        run = Run(command, folder, "offset", log=log)
        tracemalloc.start()
        assert run.verify().status == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 200 * 300


@pytest.mark.parametrize("chunk", [1, 7])
def test_any_layout_of_the_text_in_any_pieces(chunk, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK", chunk)
    text = (Path(__file__).parents[1] / "proofs" / "format1.json").read_text(encoding="utf-8")
    proof = json.loads(text.replace('"level"', '"l\\\\\\"]é"'))
    backwards = dict(reversed(proof.items()))
    assert sv.verify(json.dumps(backwards, indent=1, ensure_ascii=False)).upper == sv.verify(text).upper
