import numpy as np
import pytest
from scipy.io import savemat

import setvalued as sv
from tests.files.samples import LOG, READINGS

JUMPY = "stamp,x\n" + "".join(
    f"{1734501485464849980 + t},{x}\n" for t, x in [(0, 1), (0, 9), (0, 17), (10**9, -5)]
)
LOGS = {
    "plain": (LOG, ["inner", "outer"], False),
    "german": (
        ("Tank 3\n\n" + LOG.replace(",", ";").replace(".", ",")).encode("cp1252"),
        ["inner", "outer"],
        False,
    ),
    "units row": (LOG.replace("\n", "\ns,°C,°C\n", 1), ["inner", "outer"], False),
    "uneven": (LOG.replace("\n1.5", "\n9"), ["inner", "outer"], True),
    "equal stamps in nanoseconds": (JUMPY, ["x"], True),
    "backwards": (LOG.replace("\n1.5", "\n0.1"), ["inner", "outer"], False),
    "date and time": (
        "Date,Time,T\n30.04.2025,23:59:58,1.5\n30.04.2025,23:59:59,\n01.05.2025,00:00:09,2\n",
        ["T"],
        True,
    ),
    "no header": ("1.5 2\n1.25 4\n1 7\n", ["column_1", "column_2"], False),
    "one row": ("y\n0\n", ["y"], False),
    "one column with decimal commas": ("Level (m)\n1,5\n1,25\n", ["Level"], False),
    "text and counters": ("n,mode,y\n1,on,0.5\n2,off,0.25\n3,on,1\n", ["y"], False),
    "awkward names": ('step,"a ""b"" \\",x,x\n0.5,1,2,3\n1,3,5,7\n', ["step_1", "a_b", "x", "x_4"], False),
}


@pytest.mark.parametrize(("log", "states", "continuous"), LOGS.values(), ids=LOGS)
def test_the_starter_runs(command, folder, log, states, continuous):
    path = folder.write("log.csv", log)
    status, text, _ = command("init", path)
    assert status == 0 and "PLACEHOLDER" in text
    model = sv.load_model(folder.model(text)).model
    assert (list(model.states), isinstance(model, sv.ContinuousModel)) == (states, continuous)
    assert command("run", folder.path / "model.toml", path).status == 0


def test_mat_file_and_chosen_columns(command, folder):
    path, model = folder.path / "log.mat", folder.path / "model.toml"
    savemat(path, {"t": np.arange(4.0), "y": READINGS, "rate": 1.0})
    assert command("init", path, "-o", model, "--columns", "y(:,2)").status == 0
    assert sv.read_log(path, sv.load_model(model)).measurements.tolist() == [row[1:] for row in READINGS]
    assert '"y(:,1)": 4 values from 19.5 to 20' in model.read_text(encoding="utf-8")


def test_flags_settle_an_ambiguous_log_and_reach_the_model(command, folder):
    path = folder.write("log.tsv", "t\ty\n0\t1,234\n1\t-999\n2\t1,236\n")
    status, _, err = command("init", path)
    assert status == 2 and "decimal" in err
    text = command("init", path, "--decimal", ",", "--missing", "-999").out
    log = sv.read_log(path, sv.load_model(folder.model(text)))
    np.testing.assert_array_equal(log.measurements[:, 0], [1.234, np.nan, 1.236])


def test_nothing_is_overwritten(command, folder):
    log, model = folder.write("log.csv", LOG), folder.model("my edits")
    assert command("init", log, "-o", model).status == command("init", log, "-o", log).status == 2
    assert (model.read_text(), log.read_text(encoding="utf-8")) == ("my edits", LOG)


@pytest.mark.parametrize("log", ["", "Dear reader,\nthis is a letter.\n", "a,b\n"])
def test_no_table(command, folder, log):
    status, out, err = command("init", folder.write("log.csv", log))
    assert (status, out) == (2, "") and "log.csv" in err
