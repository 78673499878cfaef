import math
import random

import numpy as np
import pytest

from tests.files.samples import LOG, READINGS, TIMES

HEADER, BODY = LOG.split("\n", 1)
GERMAN = LOG.replace(",", ";").replace(".", ",")
QUOTED = "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in LOG.splitlines())

SAME_LOG = {
    "semicolons": LOG.replace(",", ";"),
    "tabs": LOG.replace(",", "\t"),
    "bars": LOG.replace(",", " | "),
    "spaces": LOG.replace(",", " "),
    "aligned spaces": LOG.replace(",", "     "),
    "spaces after commas": LOG.replace(",", ", "),
    "spaces in the header, tabs in the rows": HEADER.replace(",", " ") + "\n" + BODY.replace(",", "\t"),
    "decimal commas": GERMAN,
    "decimal commas with tabs": GERMAN.replace(";", "\t"),
    "decimal commas with spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": QUOTED.replace(".", ","),
    "quoted": QUOTED,
    "separator line": "sep=;\n" + GERMAN,
    "windows line ends": LOG.replace("\n", "\r\n"),
    "old mac line ends": LOG.replace("\n", "\r"),
    "no last line end": LOG.rstrip(),
    "trailing separators": LOG.replace("\n", ",\n"),
    "trailing separators in the rows only": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "title rows": "Tank 3, morning run\n\nSerial,1234,B\nRate,2,Hz\n" + LOG,
    "a title that begins with a date": "2025-04-07 tank 3\n" + LOG,
    "commented header": "# made by a logger\n# " + LOG,
    "commented header with spaces": "% " + LOG.replace(",", " "),
    "a comment that lists the columns": '# columns: time, inner (°C), outer, "unit\n' + LOG,
    "comments between rows": LOG.replace("\n1,", '\n# lid "opened\n1,'),
    "units row": f"{HEADER}\ns,°C,°C\n{BODY}",
    "units row of dashes": f"{HEADER}\n-,-,-\n{BODY}",
    "group row": ",tank,tank\n" + LOG,
    "empty rows": LOG.replace("\n1,", "\n\n   \n,,\n1,") + "\n,,\n",
    "other case and spacing": " TIME ,Inner(°c),OUTER\n" + BODY,
    "other characters": "time,inner （℃）,outer\n" + BODY,
    "a note of two lines": LOG.replace("\n", ",\n")
    .replace("outer,", "outer,note")
    .replace("20,\n", '20,"a,\nb"\n'),
    "exponents": LOG.replace("19.75", "1.975E+01").replace("0.5,", "5e-1,"),
}
ENCODINGS = ["utf-8-sig", "utf-16", "utf-32", "cp1252"]


@pytest.mark.parametrize("text", SAME_LOG.values(), ids=SAME_LOG)
def test_variant_gives_the_clean_result(folder, text):
    log = folder.read(text)
    assert log.measurements.tolist() == READINGS
    assert log.times == TIMES


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(folder, encoding):
    assert folder.read(LOG.encode(encoding)).measurements.tolist() == READINGS


def test_the_encoding_is_told_whatever_the_names_and_the_length(folder):
    rng = random.Random(0)
    for _ in range(60):
        name = "".join(rng.choices("°µéÖß²€–±ÃÂ aC", k=rng.randint(1, 4))).strip() + "x"
        note = "," + "é" * rng.randint(0, 90)  # These fall on the end of the bytes that are looked at.
        text = f"{name},outer,note\r\n" + f"1.5,2.5{note}\r\n" * rng.choice([1, 3, 900])
        log = folder.read(text.encode(rng.choice(["utf-8", *ENCODINGS])), first=f'"{name}"', log="")
        assert log.measurements[-1].tolist() == [1.5, 2.5]


def test_stray_bytes_in_a_title(folder):
    text = b"\x81\xff\x90 boot\n" + LOG.replace("°", "").encode()
    assert folder.read(text, first='"inner (C)"').measurements.tolist() == READINGS


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("датчик", "cp1251"), ("温度", "gbk"), ("čidlo", "cp1250"), ("°C", "cp850"), ("°C", "utf-16-le")],
)
def test_any_other_encoding_must_be_named(folder, name, encoding):
    text = LOG.replace("inner (°C)", name).encode(encoding)
    assert "encoding = " in folder.refusal(text, first=f'"{name}"')
    log = folder.read(text, first=f'"{name}"', log=f'encoding = "{encoding}"')
    assert log.measurements.tolist() == READINGS


def test_lines_count_everything_in_the_file(folder):
    assert folder.read("title\n\n" + LOG.replace("\n1,", "\n\n1,")).lines == (4, 5, 7, 8)


@pytest.mark.parametrize(
    "word", ["", " ", "NaN", "nan", "NA", "n/a", "#N/A", "null", "None", "-", "?", "<NA>"]
)
def test_missing_values(folder, word):
    expected = np.array(READINGS)
    expected[1, 0] = math.nan
    np.testing.assert_array_equal(folder.read(LOG.replace("19.75", word)).measurements, expected)


def test_a_spreadsheet_error_in_the_first_column_is_no_comment(folder):
    log = folder.read("inner (°C),outer\n1,2\n#N/A,3\n4,5\n", log="")
    np.testing.assert_array_equal(log.measurements, [[1, 2], [math.nan, 3], [4, 5]])
    assert "line 3" in folder.refusal("inner (°C),outer\n1,2\n#DIV/0!,3\n4,5\n", log="")


def test_the_users_own_missing_values(folder):
    log = folder.read(LOG.replace("19.75", "-999.0").replace("20.5", "err"), log='missing = [-999, "ERR"]')
    assert np.argwhere(np.isnan(log.measurements)).tolist() == [[1, 0], [3, 1]]


@pytest.mark.parametrize("cell", ["warm", "inf", "1e999", "19.75 °C", "1_9", "0x13", "10²", "1.2.3", "5%"])
def test_bad_cells_are_named(folder, cell):
    message = folder.refusal(LOG.replace("19.75", cell))
    assert f"log.csv, line 3, column 'inner (°C)': {cell!r}" in message


def test_a_first_row_of_errors_is_not_taken_for_units(folder):
    assert "line 2" in folder.refusal("inner (°C),outer\nERR,ERR\n1,2\n3,4\n", log="")
    assert "empty_rows" in folder.refusal("inner (°C),outer,n\n-,-,-\n1,2,3\n", log="")


@pytest.mark.parametrize(
    ("cells", "setting", "values"),
    [
        (["1,234.5", "999"], "", [1234.5, 999]),
        (["1.234,5", "1 234,5"], "", [1234.5, 1234.5]),
        (["1,234", "0,5"], "", [1.234, 0.5]),
        (["1.234", "−2"], "", [1.234, -2]),
        (["1,234", "2"], 'decimal = "."', [1234, 2]),
        (["1,234", "2"], 'decimal = ","', [1.234, 2]),
        (["1.234", "0,5"], 'decimal = ","', [1234, 0.5]),
    ],
)
def test_grouped_digits(folder, cells, setting, values):
    text = "inner (°C)\touter\n" + "".join(f"{cell}\t1\n" for cell in cells)
    assert folder.read(text, log=setting).measurements[:, 0].tolist() == values


@pytest.mark.parametrize("cells", [["1,234", "2"], ["1.234", "0,5"], ["1,234", "0.5"], ["0.5", "0,5"]])
def test_an_unclear_decimal_mark_is_refused(folder, cells):
    text = "inner (°C)\touter\n" + "".join(f"{cell}\t1\n" for cell in cells)
    assert "decimal" in folder.refusal(text, log="")


def test_a_decimal_mark_that_changes_late_is_refused(folder):
    text = "inner (°C);outer\n" + "1.234;1\n" * 700 + "999,5;1\n"
    assert "line 702" in folder.refusal(text, log="")


def test_an_unused_column_does_not_set_the_decimal_mark(folder):
    assert folder.read("firmware;inner (°C);outer\n1.2;0,5;1\n", log="").measurements.tolist() == [[0.5, 1]]


def test_one_column_with_decimal_commas_is_not_split(folder):
    text = "Room temperature\n19,5\n20,25\n"
    log = folder.read(text, first='"room temperature"', second='"room temperature"', log="")
    assert log.measurements[:, 0].tolist() == [19.5, 20.25]
    assert "line 2" in folder.refusal(text, first='"Room"', second='"Room"', log="")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LOG.replace(".", ","), "line 2 has 5 cells, but the header has 3. Decimal commas"),
        (LOG + "2,19", "line 6 has 2 cells"),
        (LOG.replace(",", " ").replace("19.75", ""), "line 3 has 2 cells"),
        (LOG + "Total,78.875,80.25\n", "line 6 is a summary row"),
        (LOG + LOG, "line 6 repeats the header"),
        (LOG.replace("19.75", '"19.75'), "line 3 opens a quote"),
        (LOG + "\0\0\0", "line 6 has zero bytes"),
        (HEADER, "no rows of data"),
        ("", "is empty"),
        (LOG.replace("outer", "outter"), "no column 'outer'. Did you mean 'outter'?"),
        (LOG.replace("\n", ",1\n").replace("outer,1", "outer,outer"), "column 3 or column 4"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
    ],
)
def test_broken_logs_name_the_cause(folder, text, cause):
    assert cause in folder.refusal(text)


def test_two_stray_quotes_do_not_swallow_the_rows_between_them(folder):
    text = 'inner (°C),outer,note\n1,2,"\n3,4,\n5,6,"\n7,8,\n'
    assert "line 2 opens a quote" in folder.refusal(text, log="")


@pytest.mark.parametrize("row", ["# 1,19.625,19.5", "% 1,19.625,19.5", ",,", ""])
def test_a_row_that_is_blanked_or_commented_out_is_a_step_or_refused(folder, row):
    text = LOG.replace("1,19.625,19.5", row) + "2,20,20\n"
    assert np.isnan(folder.read(text).measurements[:, 0]).tolist() == [False, False, True, False, False]
    assert "line 4 has no values" in folder.refusal(text, log="")
    assert [len(folder.read(text, log=f'empty_rows = "{rule}"')) for rule in ("missing", "skip")] == [5, 4]


def test_absent_file(folder):
    assert "nowhere.csv: cannot be read" in folder.refusal(folder.path / "nowhere.csv")


def test_names_that_differ_only_in_case(folder):
    parts = {"first": '"T"', "second": '"p"', "log": 'time = "t"'}
    assert folder.read("t,T,p\n0,5,6\n", **parts).measurements.tolist() == [[5, 6]]
    assert "both match" in folder.refusal("T,p\n5,6\n", **parts)


@pytest.mark.parametrize("text", [LOG, BODY, BODY.replace(",", " "), "# no names here at all\n" + BODY])
def test_columns_by_number(folder, text):
    assert folder.read(text, first="2", second="3", log="time = 1").measurements.tolist() == READINGS


def test_stated_dialect(folder):
    text = "inner (°C)~outer\n1~2\n" + LOG.replace(",", "~")
    settings = 'separator = "~"\nheader_line = 3\nencoding = "cp437"'
    assert folder.read(text.encode("cp437"), log=settings).measurements.tolist() == READINGS
    assert len(folder.read(BODY, first="2", second="3", log="header_line = 0")) == 4


def test_an_empty_row_is_a_step_where_the_log_has_only_readings(folder):
    text = "inner (°C),outer\n,\n1,2\n,\n3,4\n,\n"
    log = folder.read(text, log="")
    np.testing.assert_array_equal(log.measurements[:, 0], [math.nan, 1, math.nan, 3])
    assert "line 2 has no values" in log.notes[0]
    assert len(folder.read(text, log='empty_rows = "skip"')) == 2


def test_a_blank_line_in_one_column_is_ambiguous(folder):
    parts = {"first": '"y"', "second": '"y"'}
    assert "line 3 has no values" in folder.refusal("y\n1\n\n2\n", log="", **parts)
    assert len(folder.read("y\n1\n\n2\n\n", log='empty_rows = "missing"', **parts)) == 3
    assert len(folder.read('y\n1\n""\n2\n\n', log="", **parts)) == 3


def test_a_column_without_values_gets_a_note(folder):
    assert "'outer' has no values" in folder.read("time,inner (°C),outer\n0,1,\n1,2,\n").notes[0]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("y:nan\ny:nan\ny:1\ny:2\ny:3\n", [math.nan, math.nan, 1, 2, 3]),
        ("y:1\n# y:2\ny:3\ny:4\n", [1, math.nan, 3, 4]),
        ("y,scale\nNaN,C\n2,C\n3,C\n", [math.nan, 2, 3]),
        ("unit,y\nV,\nV,2\nV,3\n", [math.nan, 2, 3]),
        ("site,state,y\na,on,1\n#a,on,2\na,off,3\n", [1, math.nan, 3]),
    ],
)
def test_a_row_without_a_reading_is_not_taken_for_a_title_units_or_a_remark(folder, text, values):
    log = folder.read(text, first='"y"', second='"y"', log='empty_rows = "missing"')
    np.testing.assert_array_equal(log.measurements[:, 0], values)
