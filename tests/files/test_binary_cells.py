"""What .xlsx and .mat files store is not always what was meant."""

import datetime
import re
import zipfile
from fractions import Fraction

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from setvalued.models.stamps import as_seconds
from tests.files.samples import CONTINUOUS
from tests.files.test_packed_logs import HEADER, matfile, workbook

NOON = datetime.datetime(2025, 4, 7, 12)
ONE_COLUMN = {"first": '"outer"'}


def since_first(log):
    return [as_seconds(stamp, "s") - as_seconds(log.times[0], "s") for stamp in log.times]


def edited(path, *changes):
    """Apply regular expressions to a workbook's XML, to store it as another program would."""
    with zipfile.ZipFile(path) as source:
        parts = {name: source.read(name).decode() for name in source.namelist()}
    with zipfile.ZipFile(path, "w") as target:
        for name, part in parts.items():
            for pattern, replacement in changes:
                part = re.sub(pattern, replacement, part)
            target.writestr(name, part)
    return path


def stamped(folder, stamps, **settings):
    book = openpyxl.Workbook()
    for name, value in settings.items():
        setattr(book, name, value)
    for row in [HEADER, *([stamp, 1, 2] for stamp in stamps)]:
        book.active.append(row)
    book.save(folder.path / "log.xlsx")
    return folder.path / "log.xlsx"


@pytest.mark.parametrize("form", ["date", "1904", "15 digits", "time of day", "duration"])
def test_stamps_between_milliseconds(folder, form):
    stamps = [NOON + datetime.timedelta(microseconds=2500 * k) for k in range(40)]
    settings = {"1904": {"epoch": CALENDAR_MAC_1904}}.get(form, {})
    cells = {
        "time of day": [stamp.time() for stamp in stamps],
        "duration": [stamp - NOON + datetime.timedelta(hours=30) for stamp in stamps],
    }.get(form, stamps)
    path = stamped(folder, cells, **settings)
    if form == "15 digits":
        edited(path, (r"45754\.\d+", lambda serial: f"{float(serial[0]):.15g}"))
    log = folder.read(path, dynamics=CONTINUOUS)
    assert since_first(log) == [Fraction(k, 400) for k in range(40)] and log.notes == ()
    assert log.times[0] == {"time of day": 43200, "duration": 108000}.get(form, np.datetime64(NOON))


def test_iso_cells_are_cut_to_milliseconds_and_so_refused_at_a_high_rate(folder):
    for seconds in 2.5, 0.0025:
        path = stamped(
            folder, [NOON + datetime.timedelta(seconds=seconds * k) for k in range(9)], iso_dates=True
        )
        if seconds > 1:
            assert since_first(folder.read(path, dynamics=CONTINUOUS))[-1] == 20
        else:
            assert "too coarse" in folder.refusal(path, dynamics=CONTINUOUS)


def test_stamps_finer_than_a_workbook_holds_are_noted(folder):
    micros = np.cumsum(np.random.default_rng(0).integers(100, 9000, 200)).tolist()
    path = stamped(folder, [NOON + datetime.timedelta(microseconds=count) for count in micros])
    log = folder.read(path, dynamics=CONTINUOUS)
    got = [(as_seconds(stamp, "s") - as_seconds(NOON, "s")) * 10**6 for stamp in log.times]
    assert max(abs(a - b) for a, b in zip(got, micros, strict=True)) <= 1
    assert "holds its stamps only to about" in log.notes[0]


@pytest.mark.parametrize(
    ("stored", "calculation", "read"),
    [
        ("0", 'fullCalcOnLoad="1"', None),
        ("0", 'calcMode="manual" calcOnSave="0"', None),
        ("", "", None),
        ("7", 'fullCalcOnLoad="true"', None),
        ("0", 'calcId="191029"', 0),
        ("7", "", 7),
    ],
)
def test_a_formula_gives_its_saved_value_or_is_refused(folder, stored, calculation, read):
    path = workbook(folder, data=[HEADER, [0, 0, 1], [], [1, 0, "=B2*2"], [2, 0, 5]])
    edited(
        path, (r"</f><v ?(/>|></v>)", f"</f><v>{stored}</v>"), ("<calcPr[^>]*>", f"<calcPr {calculation}/>")
    )
    if read is None:
        assert "row 4, column 'outer': '=B2*2' is a formula without a saved value" in folder.refusal(path)
    else:
        assert folder.read(path).measurements[:, 1].tolist() == [1, read, 5]


@pytest.mark.parametrize(
    ("end", "filler"), [("</cellStyleXfs>", "<xf/>"), ("</sheetData>", "<x/>"), ("</sheets>", "<x/>")]
)
def test_a_workbook_that_would_fill_the_memory_is_refused(folder, end, filler):
    path = edited(workbook(folder, data=[HEADER, [0, 1, 2]]), (end, filler * 1_600_000 + end))
    assert "past the size limit of 3 MB" in folder.refusal(path)


def test_cells_as_other_programs_store_them(folder):
    rich = '<c t="inlineStr"><is><r><t>out</t></r><r><t>er</t></r><rPh sb="0" eb="1"><t>x</t></rPh></is></c>'
    changes = (r'<c r="C1".*?</c>', rich), (r'<(c|row) r="\w+"', r"<\1"), (">7.5<", ">1000000000.0999999999<")
    path = edited(workbook(folder, data=[HEADER, [0, True, 7.5]]), *changes)
    assert folder.read(path, sensor="offset = 1e9").measurements.tolist() == [[1, 0.1]]


@pytest.mark.parametrize(
    ("values", "listed"),
    [
        (np.float32([20, -999.9]), "-999.9"),
        (np.float32([20, -999.9]), '"-999.9"'),
        (np.float32([20, 99999999]), "99999999, 1e300"),
        (np.float32([20, 3.4028235e38]), "3.4028235e38"),
        (np.array([np.float32(20), np.float32(9.96921e36)], dtype=object), "9.96921e36"),
        (np.int64([20, 2**63 - 1]), "9223372036854775807"),
        (np.float64([20, -999.9]), '"-999.9"'),
    ],
)
def test_sentinels_match_as_they_are_stored(folder, values, listed):
    log = folder.read(matfile(folder, {"outer": values}), log=f"missing = [{listed}]", **ONE_COLUMN)
    np.testing.assert_array_equal(log.measurements[:, 0], [20, np.nan])


def test_a_double_near_a_sentinel_and_a_single_reading_stay_as_they_are(folder):
    for values in np.float64([-999.900024, -999.9000244140625]), np.float32([20.1, -999.8999]):
        log = folder.read(matfile(folder, {"outer": values}), log="missing = [-999.9]", **ONE_COLUMN)
        assert log.measurements[:, 0].tolist() == values.tolist()


def read_stamps(folder, times):
    path = matfile(folder, {"time": times, "outer": np.zeros(len(times))})
    return folder.read(path, dynamics=CONTINUOUS, **ONE_COLUMN)


@pytest.mark.parametrize("start", [0, 100])
def test_single_stamps_give_back_their_decimals(folder, start):
    log = read_stamps(folder, np.float32(start + 0.0025 * np.arange(50)))
    assert since_first(log) == [Fraction(k, 400) for k in range(50)] and log.notes == ()


@pytest.mark.parametrize(("start", "gap"), [(3600, 0.0025), (1_744_026_016, 1), (1e7, 0.3)])
def test_coarse_single_stamps_are_refused(folder, start, gap):
    with pytest.raises(ValueError, match="too coarse"):
        read_stamps(folder, np.float32(start + gap * np.arange(5)))


def test_rounded_stamps_are_noted_where_it_could_matter(folder):
    thirds = np.arange(9) / 3
    assert read_stamps(folder, thirds).notes == ()
    for times in np.float32(thirds), 1_744_026_016 + thirds:
        assert "only to about 2e-07 s" in read_stamps(folder, times).notes[0]


def test_date_cells_need_not_follow_the_format_of_text(folder):
    log = folder.read(stamped(folder, [NOON, "08.04.2025"]), log='time = 1\ntime_format = "%d.%m.%Y"')
    assert since_first(log) == [0, 43200]
