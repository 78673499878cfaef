import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from tests.files.samples import CONTINUOUS, READINGS, TIMES

HEADER = ["time", "inner (°C)", "outer"]
TABLE = [HEADER, *([time, *row] for time, row in zip(TIMES, READINGS, strict=True))]
Y = np.array(READINGS)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder.path / "log.xlsx")
    return folder.path / "log.xlsx"


def matfile(folder, variables, **options):
    savemat(folder.path / "log.mat", variables, **options)
    return folder.path / "log.mat"


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": TABLE},
        {"data": [["Tank 3"], [], HEADER, ["s", "°C", "°C"], *TABLE[1:3], [], *TABLE[3:]]},
        {"data": [[], *([None, *row] for row in TABLE)]},
        {"data": [[str(cell).replace(".", ",") for cell in row] for row in TABLE]},
        {"notes": [["time", "who"], [1, "x"]], "data": TABLE, "empty": []},
    ],
    ids=["plain", "titles and gaps", "offset", "numbers as text", "among other sheets"],
)
def test_workbooks(folder, sheets):
    log = folder.read(workbook(folder, **sheets))
    assert (log.measurements.tolist(), log.times) == (READINGS, TIMES)


def test_dates_and_empty_cells_in_a_workbook(folder):
    start = datetime.datetime(2025, 4, 7)
    rows = [HEADER, [start, 1, None], [start + datetime.timedelta(seconds=1.5), "#N/A", 2]]
    log = folder.read(workbook(folder, data=rows), dynamics=CONTINUOUS)
    assert log.times == (np.datetime64("2025-04-07"), np.datetime64("2025-04-07T00:00:01.5"))
    np.testing.assert_array_equal(log.measurements, [[1, np.nan], [np.nan, 2]])


def test_two_sheets_that_fit_need_a_choice(folder):
    path = workbook(folder, monday=TABLE, tuesday=TABLE[:3])
    assert "'monday', 'tuesday'" in folder.refusal(path)
    assert len(folder.read(path, log='sheet = "Tuesday"')) == 2
    assert "Did you mean 'tuesday'?" in folder.refusal(path, log='sheet = "tusday"')


def test_a_wrong_stated_size_does_not_cut_a_sheet_short(folder):
    with zipfile.ZipFile(workbook(folder, data=TABLE)) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    assert any(b"A1:C5" in part for part in parts.values())
    with zipfile.ZipFile(folder.path / "short.xlsx", "w") as target:
        for name, part in parts.items():
            target.writestr(name, part.replace(b"A1:C5", b"A1:C2"))
    assert len(folder.read(folder.path / "short.xlsx")) == 4


def test_bad_cell_in_a_workbook(folder):
    assert "log.xlsx, row 6, column 'outer'" in folder.refusal(workbook(folder, data=[*TABLE, [2, 1, "x"]]))


@pytest.mark.parametrize(
    ("variables", "first", "second", "options"),
    [
        ({"a": Y[:, 0], "b": Y[:, 1], "rate": 2.0, "note": "tank"}, "a", "b", {}),
        ({"a": Y[:, 0], "b": Y[:, 1]}, "a", "b", {"do_compression": True, "oned_as": "column"}),
        ({"a": Y[:, 0], "b": Y[:, 1]}, "a", "b", {"format": "4"}),
        ({"y": Y}, "y(:,1)", "y(:, 2)", {}),
        ({"y": Y.T}, "y(1,:)", "y(2,:)", {}),
        ({"run": {"a": Y[:, 0], "deep": {"b": Y[:, 1]}}}, "a", "run.deep.b", {}),
        ({"rows": np.array(list(map(tuple, Y)), dtype=[("a", "O"), ("b", "O")])}, "rows.a", "rows.b", {}),
    ],
    ids=["vectors", "compressed", "version 4", "matrix", "wide matrix", "struct", "struct array"],
)
def test_mat_files(folder, variables, first, second, options):
    path = matfile(folder, {"time": np.array(TIMES), **variables}, **options)
    log = folder.read(path, first=f'"{first}"', second=f'"{second}"')
    assert (log.measurements.tolist(), log.times) == (READINGS, TIMES)


def test_nanoseconds_in_a_mat_file_stay_exact(folder):
    stamps = 1734501485464849980 + np.arange(4)
    path = matfile(folder, {"time": stamps, "outer": Y[:, 1]})
    assert folder.read(path, first='"outer"').times == tuple(stamps.tolist())


def test_faults_of_mat_files(folder):
    path = matfile(folder, {"time": [1, 2, 3], "outer": [1, 2], "z": [1j, 2j]})
    assert "'time' has 3 values, but 'outer' has 2" in folder.refusal(path, first='"outer"')
    assert "Did you mean 'outer'?" in folder.refusal(path, first='"outter"')
    assert "no column 'z'" in folder.refusal(path, first='"z"')
    assert "-v7" in folder.refusal(b"MATLAB 7.3 MAT-file".ljust(512))


def test_truncated_files(folder):
    for path in workbook(folder, data=TABLE), matfile(folder, {"time": np.arange(99.0)}, do_compression=True):
        path.write_bytes(path.read_bytes()[:-60])
        assert "is damaged" in folder.refusal(path)
