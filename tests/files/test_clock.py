import pickle
import random
from fractions import Fraction

import numpy as np
import pytest

import setvalued as sv
from setvalued.files import ordering
from setvalued.models.continuous import durations_of
from setvalued.models.stamps import as_seconds
from tests.files.samples import CONTINUOUS, LABELLED


def log_with(stamps, name="time", separator=";"):
    rows = [[name, "inner (°C)", "outer"], *([stamp, k, 0] for k, stamp in enumerate(stamps))]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("stamps", "unit", "gap"),
    [
        (["0.25", "1.5"], None, "1.25"),
        (["-1,5", "0"], None, "1.5"),
        (["1000000.1", "1000000.1000001"], None, "1e-7"),
        (["0.1", "0.3"], "ms", "0.0002"),
        (["0.00001", "0.00003"], "d", "1.728"),
        (["23:59:59.1", "23:59:59.100001"], None, "1e-6"),
        (["2025-04-07 12:00:00.0000000004", "2025-04-07 12:00:00.0000000006"], None, "2e-10"),
        (["1500-01-01 12:00:00", "1500-01-01 12:00:00.000000001"], None, "1e-9"),
        (["1744015216.000000001", "1744015216.1"], None, "0.099999999"),
        (["1734501485464849980", "1734501485464849981"], "ns", "1e-9"),
        (["1.7345014855003267e+18", "1.7345014856253268e+18"], "ns", "0.1250001"),
        (["1000", "1500"], "ms", "0.5"),
        (["1", "2.5"], "min", "90"),
        (["45754.25", "45754.5"], "d", "21600"),
        (["11:40:16", "11:41:00,5"], None, "44.5"),
        (["11:59:59 AM", "12:00:01 PM"], None, "2"),
        (["2025-04-07 23:59:59", "2025-04-08T00:00:00.000000001"], None, "1.000000001"),
        (["2025-03-30T01:30:00+01:00", "2025-03-30T03:30:00+02:00"], None, "3600"),
        (["2025-03-30T01:30:00Z", "2025-03-29T22:00:00-0430"], None, "3600"),
        (["2024/02/28", "2024/03/01"], None, "172800"),
        (["07.04.2025 11:40", "08.04.2025 11:40"], None, "86400"),
        (["30/04/2025 11:40:16", "01/05/2025 11:40:16"], None, "86400"),
        (["4/30/2025 1:00 PM", "5/1/2025 12:00 AM"], None, "39600"),
        (["30-Apr-2025 11:40:16", "May 1, 2025 11:40:16"], None, "86400"),
        (["1500-01-01", "1500-01-02"], None, "86400"),
    ],
)
def test_gaps_are_exact(folder, stamps, unit, gap):
    dynamics = CONTINUOUS + (f'\ntime_unit = "{unit}"' if unit else "")
    times = folder.read(log_with(stamps), dynamics=dynamics).times
    first, second = (as_seconds(stamp, unit if unit in ("ms", "ns") else "s") for stamp in times)
    assert second - first == Fraction(gap)


def test_decimal_stamps_serve_as_floats_and_stay_exact(folder):
    times = pickle.loads(pickle.dumps(folder.read(log_with(["0.1", "0.3"]), dynamics=CONTINUOUS).times))
    assert times == (0.1, 0.3) and np.array(times).dtype == float
    model = sv.load_model(folder.path / "model.toml").model
    for given in times, [[stamp] for stamp in times]:
        assert durations_of(model, given, 2) == [0.2]


def test_dates_keep_their_place_in_the_calendar(folder):
    text = log_with(["2025-04-07 11:40:16"], separator=" ").replace("inner (°C)", "inner(°C)")
    assert folder.read(text).times == (np.datetime64("2025-04-07T11:40:16"),)


def test_date_and_time_in_two_columns(folder):
    text = "day,clock,inner (°C),outer\n07.04.2025,11:40:16,1,2\n"
    assert folder.read(text, log='time = ["day", "clock"]').times == (np.datetime64("2025-04-07T11:40:16"),)


def test_stated_format(folder):
    log = folder.read(log_with(["01/02/2025"]), dynamics=CONTINUOUS, log='time = 1\ntime_format = "%d/%m/%Y"')
    assert log.times == (np.datetime64("2025-02-01"),)


@pytest.mark.parametrize(
    ("stamps", "name", "cause"),
    [
        (["01/02/2025 10:00:00"], "time", 'time_format = "%d/%m/%Y %H:%M:%S"'),
        (["12:30"], "time", "minutes or seconds"),
        (["1734501485464849980"], "time", 'time_unit = "ns"'),
        (["45754.48"], "time", 'time_unit = "d"'),
        (["0"], "Time (ms)", 'time_unit = "ms"'),
        (["0", ""], "time", "line 3"),
        (["0", "soon"], "time", "is not a time"),
        (["0", "1e99999999"], "time", "is not a time"),
        (["0", "1e-99999999"], "time", "too small"),
        (["0", "1e308"], "time", "too large"),
        (["2025-02-30"], "time", "is not a date"),
        (["0", "2025-04-07"], "time", "one kind"),
        (["2025-04-07T10:00", "2025-04-07T11:00Z"], "time", "time zone"),
    ],
)
def test_unclear_stamps_are_refused(folder, stamps, name, cause):
    assert cause in folder.refusal(log_with(stamps, name), dynamics=CONTINUOUS, log=f'time = "{name}"')


def test_a_discrete_model_takes_words_as_labels_and_other_text_if_told_to(folder):
    assert len(folder.read(log_with(["morning", "noon"]).replace("\n", "\n\n"))) == 2
    text = log_with(["morning", "01/02/2025", "9", "3"])
    assert 'step = "row"' in folder.refusal(text)
    log = folder.read(text, dynamics=LABELLED)
    assert (len(log), log.times) == (4, None)


def test_backwards_time_names_the_line_and_the_option(folder):
    text, parts = log_with([0, 2, 2, 1]), {"dynamics": CONTINUOUS}
    message = folder.refusal(text, **parts)
    assert "line 5: time runs backwards" in message and "--sort" in message
    for log in folder.read(text, sort=True, **parts), folder.read(text, log="time = 1\nsort = true", **parts):
        assert log.lines == (2, 5, 3, 4)


def test_a_long_log_is_sorted_stably_through_a_file(folder, monkeypatch):
    monkeypatch.setattr(ordering, "SORTED_AT_ONCE", 120)
    stamps = random.Random(0).choices(range(200), k=500)
    log = folder.read(log_with(stamps), sort=True, dynamics=LABELLED)
    assert log.measurements[:, 0].tolist() == np.argsort(stamps, kind="stable").tolist()


def test_sorting_needs_a_time(folder):
    assert "time column" in folder.refusal(log="sort = true")
