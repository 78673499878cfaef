import tomllib

import numpy as np
import pytest
from scipy.io import savemat

import setvalued as sv
from tests.files.samples import LOG, READINGS

JUMPY = "stamp,x\n" + "".join(
    f"{1734501485464849980 + t},{x}\n" for t, x in [(0, 1), (0, 9), (1, 17), (10**9, -5)]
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
    "repeated stamps and a blank line": ("t,y\n7,1\n\n7,3\n7,2\n", ["y"], False),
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


def proposal(command, folder, log, *flags):
    """Return the starter's contents, what `init` said, and the log as the starter reads it."""
    status, text, err = command("init", path := folder.write("log.txt", log), *flags)
    assert status == 0, err
    return tomllib.loads(text), err, sv.read_log(path, sv.load_model(folder.model(text)))


def measured(model):
    return [sensor["columns"][0] for sensor in model["sensors"]]


def test_what_was_found_is_written_and_obeyed(command, folder):
    rows = "".join(f"13/01/2025 10:00:{2 * k:02};{k * k % 5},5\n" for k in range(9))
    model, _, _ = proposal(command, folder, f"Tank 3\n\nZeit;y\n{rows}")
    found = {"separator": ";", "decimal": ",", "header_line": 3, "time_format": "%d/%m/%Y %H:%M:%S"}
    assert (model["log"], model["dynamics"]["step"]) == ({"time": "Zeit", **found}, 2)
    later = folder.write("later.csv", "Tank 4\n\nZeit;y\n01/02/2025 10:00:00;1,234\n01/02/2025 10:00:06;2\n")
    log = sv.read_log(later, sv.load_model(folder.path / "model.toml"))
    assert log.times[0] == np.datetime64("2025-02-01T10") and log.measurements[::3, 0].tolist() == [1.234, 2]
    assert proposal(command, folder, "y\n1\n3\n")[0]["dynamics"]["step"] == "row"


@pytest.mark.parametrize(
    ("names", "row", "time", "step"),
    [
        ("Date,Time (ms)", lambda k: f"2025-04-07 10:00:{k // 4:02},{250 * k}", "Time (ms)", 0.25),
        ("Date,t", lambda k: f"2025-04-07 10:00:{int(1.5 * k):02},{1.5 * k}", "t", 1.5),
        ("Date,Time", lambda k: f"07.04.2025,10:00:{k:02}", ["Date", "Time"], 1),
        ("lap time,Time (s)", lambda k: f"{k % 7 / 10},{k}", "Time (s)", 1),
        ("sec,nanosec", lambda k: f"{1700000000 + k // 10},{k % 10 * 10**8}", ["sec", "nanosec"], 0.1),
        ("tv_sec,tv_usec", lambda k: f"{k // 2},{k % 2 * 500000}", ["tv_sec", "tv_usec"], 0.5),
        ("year,month,day", lambda k: f"2025,1,{k + 1}", ["year", "month", "day"], 86400),
        ("date,time", lambda k: f"20250407,{k // 6}{k % 6}0", ["date", "time"], 600),
        ("date", lambda k: f"{2025101 + k}", "date", 86400),
        ("Time[s],t-Step[s],Line", lambda k: f"{k},{k % 20},{3 + k // 20}", "Time[s]", 1),
        ("X_Value,X_Value", lambda k: f"{k / 2},{k / 2}", 1, 0.5),
        ("time", lambda k: f"10:00:{k // 10:02}", None, "row"),
    ],
)
def test_the_finest_clock_is_the_time_and_no_clock_is_measured(command, folder, names, row, time, step):
    model, _, log = proposal(
        command, folder, f"{names},y\n" + "".join(f"{row(k)},{k * k % 7}\n" for k in range(30))
    )
    assert (model["log"].get("time"), model["dynamics"]["step"], measured(model)) == (time, step, ["y"])
    assert len(log) == 30


@pytest.mark.parametrize(
    ("log", "key", "value", "rows"),
    [
        ("1000,97\n1100,90\n1200,95\n", "separator", ",", 3),
        ("t (ms),y\n0,1\n5,3\n", "time_unit", "ms", 2),
        ("time,y\n115958,1\n115959,3\n120000,2\n", "time_format", "%H%M%S", 3),
        ("y,z\n1,2\n\n3,5\n\n2,1\n", "empty_rows", "skip", 3),
        ("y,z\n1,2\n,\n3,5\n", "empty_rows", "missing", 3),
        ("2,2\ny,z\n1,2\n3,5\n", "header_line", 2, 2),
        ("y\n5\n+9.9E+37\n6\n-9.9E+37\n5\n", "missing", [9.9e37, -9.9e37], 5),
    ],
)
def test_a_choice_is_written_and_said(command, folder, log, key, value, rows):
    model, err, read = proposal(command, folder, log)
    assert model["log"][key] == value and key in err and len(read) == rows
    assert np.nanmax(np.abs(read.measurements)) < 1e4


def test_a_scope_has_its_settings_beside_the_names(command, folder):
    head = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-3e-04,1e-06\n"
    model, _, log = proposal(command, folder, head + "".join(f"{k},{k % 5},{k % 3},\n" for k in range(9)))
    assert measured(model) == ["CH1", "CH2"] and len(log) == 9


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ('<?xml version="1.0"?>\n<gpx version="1.1">\n<trk>\n', "GPX"),
        ('\ufeff<?xml version="1.0"?>\n<kml>\n', "XML"),
        ("<!DOCTYPE html>\n<table>", "HTML"),
        ('{"t": 0, "y": 1}\r\n{"t": 1, "y": 2}\r\n', "JSON Lines"),
        ('[\n  {"t": 0, "y": 1}\n]', "JSON"),
        ('{\n  "t": [0, 1]\n}', "JSON"),
        ("4,A*3C\n$GNRMC,123519,A,4807.038,N,01131.000,E*6A\n", "NMEA"),
    ],
)
def test_other_formats_are_named_with_the_way_in(command, folder, log, name):
    status, _, err = command("init", folder.write("log", log))
    assert status == 2 and name in err and "pandas." in err


def test_a_change_of_the_clocks_needs_its_flag(command, folder):
    hours = "01:40", "01:50", "03:00", "03:10"
    log = "t,y\n" + "".join(f"2025-03-30 {hour},{k * k}\n" for k, hour in enumerate(hours))
    status, _, err = command("init", folder.write("log.txt", log))
    assert status == 2 and "time_zone" in err
    assert proposal(command, folder, log, "--time-zone", "Europe/Berlin")[0]["dynamics"]["step"] == 600


def test_a_format_is_stated_only_if_it_reads_the_last_stamp_too(command, folder):
    rows = "".join(f"07.04.2025 10:{k // 60:02}:{k % 60:02},{k % 7}\n" for k in range(700))
    assert len(proposal(command, folder, f"t,y\n{rows}07.04.2025 10:11:40.5,1\n")[2]) == 701


def test_a_column_whose_first_cell_is_bad_is_not_left_out_in_silence(command, folder):
    model, err, _ = proposal(command, folder, "t (min),y,z\n0,#DIV/0!,1\n0.5,2,5\n1,4,2\n")
    assert measured(model) == ["z"] and "Column 'y' was left out" in err and model["dynamics"]["step"] == 30


def test_a_first_row_with_a_word_is_no_header_of_one_column(command, folder):
    assert measured(proposal(command, folder, "t,y\nERR,1\n1,2\n2,7\n5,1\n")[0]) == ["y"]


def test_stamps_that_only_a_discrete_model_bears_give_one(command, folder):
    savemat(
        path := folder.path / "log.mat", {"t": np.float32(9000 + np.arange(30) / 3), "y": np.sin(range(30))}
    )
    assert tomllib.loads(command("init", path).out)["dynamics"]["step"] == 0.3333


def test_a_comma_before_a_space_is_no_decimal_mark_and_a_remark_is_no_step(command, folder):
    model, _, log = proposal(command, folder, "n, y\ns, V\n1, 59\n2, 6.25\n# lid opened, 5\n3, 39\n")
    assert measured(model) == ["y"] and log.measurements.ravel().tolist() == [59, 6.25, 39]
