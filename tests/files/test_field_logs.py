import bz2
import gzip
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import setvalued as sv
from setvalued import limits
from setvalued.files.decimals import outward_texts
from tests.files.samples import CONTINUOUS, DISCRETE, LOG, READINGS, model_text

ROWS = [f"{k},{a},{b}" for k, (a, b) in enumerate(READINGS)]
LABVIEW = (
    "LabVIEW Measurement\t\nDecimal_Separator\t,\n***End_of_Header***\nX_Value\tinner (°C)\touter\tComment\n"
)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(LOG.encode()),
        bz2.compress(LOG.encode()),
        LOG.replace("inner (°C)", '"inner\n(°C)"'),
        LABVIEW + "\n".join(ROWS).replace(",", "\t").replace(".", ",") + "\tdoor opened",
        *("Booting\n" + "".join(f"inner (°C):{a}{mark}outer: {b}\n" for a, b in READINGS) for mark in ",\t "),
        "".join(f"12:00:01.5 -> outer={b} inner (°C)={a}\n" for a, b in READINGS),
        "".join(
            f"inner (°C):{a},{name}:{b}\n"
            for (a, b), name in zip(READINGS, ["OUTER", "outer"] * 2, strict=True)
        ),
    ],
    ids=range(9),
)
def test_forms_of_a_log(folder, content):
    assert folder.read(content, log="").measurements.tolist() == READINGS


def test_limits_are_named(folder, monkeypatch):
    assert "limit of 500 title rows" in folder.refusal("a title\n" * 700 + LOG)
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1000)
    assert "250 times" in folder.refusal(gzip.compress(LOG.encode() + b" " * 200_000))


def test_durations_from_pandas_need_their_unit(folder):
    path = folder.path / "log.xlsx"
    pd.DataFrame({"time": pd.to_timedelta([0, 6], "h"), "inner (°C)": 20, "outer": 20}).to_excel(
        path, index=False
    )
    assert "time_unit" in folder.refusal(path, dynamics=CONTINUOUS)
    assert folder.read(path, dynamics=CONTINUOUS + '\ntime_unit = "d"').times == (0, 21600)


def test_where_makes_one_step_of_each_stamp(folder):
    model = model_text(first='"v"', second='"v"', sensor="where = { id = 2 }")
    file = sv.load_model(folder.model(model.replace('name = "inner"', 'where = { id = "1" }')))
    log = sv.read_log(folder.write("log.csv", "time,id,v\n0,1,5\n0,2,6\n1,12,low\n1,2,7\n"), file)
    np.testing.assert_array_equal(log.measurements, [[5, 6], [np.nan, 7]])
    with pytest.raises(sv.FileError, match="second value"):
        sv.read_log(folder.write("log.csv", "time,id,v\n0,1,5\n0,1,6\n"), file)


def test_held_inputs(folder):
    content, dynamics = "u,inner (°C),outer\n1,2,3\n,2,3\n4,2,3\n,2,3\n", DISCRETE + "\ninput_gain = [[1]]"
    log = folder.read(content, dynamics=dynamics, log='inputs = ["u"]\nhold_inputs = true')
    assert log.inputs.ravel().tolist() == [1, 1, 4, 4]
    assert "hold_inputs" in folder.refusal(content, dynamics=dynamics, log='inputs = ["u"]')


def test_a_bound_for_each_row(folder):
    file = sv.load_model(folder.model(model_text(log="").replace("[0.5]", '["error"]')))
    log = sv.read_log(folder.write("log.csv", "inner (°C),error,outer\n20,2,\n,,NaN\n21,0.125,\n"), file)
    bounds = sv.WindowEstimator(log.model, file.initial).run(log.measurements)
    np.testing.assert_allclose(bounds.upper.ravel(), [22, 22.25, 21.125])
    with pytest.raises(sv.ModelError, match="read_log"):
        sv.WindowEstimator(file.model, file.initial).run(log.measurements)
    with pytest.raises(sv.FileError, match="'error' is missing"):
        sv.read_log(folder.write("log.csv", "inner (°C),error,outer\n20,,20\n"), file)


@pytest.mark.parametrize("side", [-1, 1])
def test_bounds_in_bulk_are_outward_and_read_back(side):
    rng = np.random.default_rng(0)
    edges = np.concatenate([10.0 ** np.arange(-6, 18), 2.0 ** np.arange(-20, 60), np.arange(300) / 10])
    values = [edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf), 10 ** rng.uniform(-6, 17, 5000)]
    bounds = np.concatenate([*values, -np.concatenate(values)])
    for bound, text in zip(bounds.tolist(), outward_texts(bounds, side), strict=True):
        assert float(text) == bound and Decimal(text).compare(Decimal(bound)) != -side


@pytest.mark.parametrize("log", ['time = "X_Value"', "time = 1"])
def test_decimal_commas_do_not_split_rows_that_have_the_headers_separator(folder, log):
    head = LABVIEW.replace("inner (°C)\t", "")
    content = head + "".join(f"{k},5\t{k * k},25\n" for k in range(4))
    parts = {"first": '"outer"', "log": log}
    assert folder.read(content, **parts).measurements[:, 0].tolist() == [0.25, 1.25, 4.25, 9.25]
    assert "has 2 cells" in folder.refusal(content[content.index("X_") :].replace("Comment", "z"), **parts)


@pytest.mark.parametrize("last", ["Mittelwert,20,20", "Ø,20,20", ",,\n,20,20", "\n,20,20"])
def test_a_summary_below_the_stamps_is_no_step(folder, last):
    assert "line" in folder.refusal(f"{LOG}{last}\n")
    assert len(folder.read(f"{LOG},20,20\n")) == 5
