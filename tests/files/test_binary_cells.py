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


@pytest.mark.parametrize("form", ["date", "1904", "iso", "15 digits", "time of day", "duration"])
def test_stamps_between_milliseconds(folder, form):
    stamps = [NOON + datetime.timedelta(microseconds=2500 * k) for k in range(40)]
    settings = {"1904": {"epoch": CALENDAR_MAC_1904}, "iso": {"iso_dates": True}}.get(form, {})
    cells = {
        "time of day": [stamp.time() for stamp in stamps],
        "duration": [stamp - NOON + datetime.timedelta(hours=30) for stamp in stamps],
    }.get(form, stamps)
    path = stamped(folder, cells, **settings)
    if form == "15 digits":
        edited(path, (r"45754\.\d+", lambda serial: f"{float(serial[0]):.15g}"))
    if form == "iso":
        full = iter(stamps)
        edited(path, (r"2025-04-07T[\d:.]+", lambda _: next(full).isoformat()))
    log = folder.read(path, dynamics=CONTINUOUS)
    assert since_first(log) == [Fraction(k, 400) for k in range(40)] and log.notes == ()
    assert log.times[0] == {"time of day": 43200, "duration": 108000}.get(form, np.datetime64(NOON))


def test_stamps_finer_than_a_workbook_holds_are_noted(folder):
    micros = np.cumsum(np.random.default_rng(0).integers(100, 9000, 200)).tolist()
    path = stamped(folder, [NOON + datetime.timedelta(microseconds=count) for count in micros])
    log = folder.read(path, dynamics=CONTINUOUS)
    got = [(as_seconds(stamp, "s") - as_seconds(NOON, "s")) * 10**6 for stamp in log.times]
    assert max(abs(a - b) for a, b in zip(got, micros, strict=True)) <= 1
    assert "holds its stamps only to about" in log.notes[0]


@pytest.mark.parametrize(
    ("stored", "calculation", "read", "note"),
    [
        ("0", 'fullCalcOnLoad="1"', np.nan, "C2 was never computed"),
        ("0", 'calcMode="manual" calcOnSave="0"', np.nan, "C2 was never computed"),
        ("", "", np.nan, "C2 was never computed"),
        ("7", 'fullCalcOnLoad="true"', 7, "C2 may be out of date"),
        ("0", 'calcId="191029"', 0, None),
    ],
)
def test_formulas(folder, stored, calculation, read, note):
    path = workbook(folder, data=[HEADER, [0, 0, "=B2*2"], [1, 0, 5]])
    edited(
        path, (r"</f><v ?(/>|></v>)", f"</f><v>{stored}</v>"), ("<calcPr[^>]*>", f"<calcPr {calculation}/>")
    )
    log = folder.read(path)
    np.testing.assert_array_equal(log.measurements, [[0, read], [0, 5]])
    assert [note in text for text in log.notes] == [True] * bool(note)


def test_a_row_of_uncomputed_formulas_is_still_a_step(folder):
    path = workbook(folder, data=[["outer"], [1], ["=A2"], [3]])
    log = folder.read(edited(path, (r"</f><v ?(/>|></v>)", "</f><v>0</v>")), log="", **ONE_COLUMN)
    np.testing.assert_array_equal(log.measurements[:, 0], [1, np.nan, 3])


def test_cells_as_other_programs_store_them(folder):
    rich = '<c t="inlineStr"><is><r><t>out</t></r><r><t>er</t></r><rPh><t>x</t></rPh></is></c>'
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
    with pytest.raises(ValueError, match="single precision"):
        read_stamps(folder, np.float32(start + gap * np.arange(5)))


def test_rounded_stamps_are_noted_where_it_could_matter(folder):
    thirds = np.arange(9) / 3
    assert read_stamps(folder, thirds).notes == ()
    for times in np.float32(thirds), 1_744_026_016 + thirds:
        assert "only to about 2e-07 s" in read_stamps(folder, times).notes[0]
