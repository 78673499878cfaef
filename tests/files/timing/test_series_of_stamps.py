import numpy as np
import pytest

import setvalued as sv
from setvalued.models.stamps import as_seconds
from tests.files.samples import CONTINUOUS, DISCRETE


def text(stamps, header="time"):
    return f"{header},inner (°C),outer\n" + "".join(f"{stamp},20,20\n" for stamp in stamps.split("|"))


def gaps(folder, stamps, keys="", header="time", time='"time"', **options):
    log = folder.read(text(stamps, header), dynamics=CONTINUOUS, log=f"time = {time}\n{keys}", **options)
    return np.diff([as_seconds(stamp, "s") for stamp in log.times]).tolist()


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize(
    ("stamps", "pattern", "right"),
    [
        ("23:59:40|23:59:50|00:00:00|00:00:10", "", [10, 10, 10]),
        ("00:00:10|00:00:00|23:59:50|23:59:40", "", [10, 10, 10]),
        ("11:59 PM|12:01 AM", "", [120]),
        ("06:00:00|20:00:00", "", [50400]),
        ("2350|0|10|130", "%H%M", [600, 600, 4800]),
        ("235959.5|0.5|1", "%H%M%S.%f", [1, 0.5]),
        ("115950|115960|115970|115980", "", [10, 10, 10]),
        ("07/04/2025|08/04/2025|13/04/2025", "", [86400, 432000]),
        ("30|20|5", "", [15, 10]),
        ("0 days 23:59:59.500000|1 days 00:00:01|3 days 00:00:01", "", [1.5, 172800]),
        ("2025043023|2025050100", "%Y%m%d%H", [3600]),
    ],
)
def test_gaps(folder, stamps, pattern, right, sort):
    assert gaps(folder, stamps, f'time_format = "{pattern}"' * bool(pattern), sort=sort) == right


def test_a_late_row_shows_that_the_day_is_first(folder):
    assert gaps(folder, "01/04/2025|" * 700 + "13/04/2025")[-1] == 12 * 86400


def test_time_in_five_columns(folder):
    assert gaps(folder, "2024,2,28,23,5|2024,3,1,0,0", "", "y,m,d,h,n", "[1, 2, 3, 4, 5]") == [86400 + 3300]


@pytest.mark.parametrize(
    "stamps",
    [
        "5|0|1|2|3|4",
        "4|0|1|2|3|5",
        "0|2|1|3|4|5",
        "4|5|0|1|2|3",
        "0|1|3|2|4|5",
        "3|4|5|0|1|2",
        "1|2|3|4|0|5",
        "0|1|4|5|2|3",
    ],
)
def test_rows_that_changed_places_sort(folder, stamps):
    assert gaps(folder, stamps, sort=True) == [1] * 5


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize(
    "stamps",
    [
        "12|22|32|42|11|21|31",
        "900|910|920|930|2|12",
        "65000|65500|464|964",
        "1000|2000|1001|2001|3001",
        "530|10|20|30",
        "2025-04-07 10:00:00|2025-04-07 10:00:10|1970-01-01 00:00:05|1970-01-01 00:00:15",
        "16:00:00|16:10:00|16:20:00|09:00:00|09:10:00",
        "|".join(f"2025-10-26 02:{minute}:00" for minute in ("30", "40", "50", "00", "10")),
    ],
)
def test_a_restart_is_never_sorted(folder, stamps, sort):
    message = folder.refusal(text(stamps), dynamics=CONTINUOUS, sort=sort)
    assert "restarts" in message or "time_zone" in message


@pytest.mark.parametrize(
    "stamps",
    [
        "2025043023",
        "250407115958",
        "20250407115930",
        "202504071157",
        "20250407",
        "2025101",
        "20250407110203000",
        "95958|95959|100000",
        "1158|1159|1200",
    ],
)
def test_bare_digits_need_a_format(folder, stamps):
    assert "time_format" in folder.refusal(text(stamps), dynamics=CONTINUOUS)


def test_serial_dates_that_begin_at_midnight(folder):
    assert 'time_unit = "d"' in folder.refusal(text("45760|45760|45760.25"), dynamics=CONTINUOUS)
    assert gaps(folder, "45760|45761|45761.5") == [1, 0.5]


def test_short_dates_are_not_taken_for_milliseconds(folder):
    stamps = "250407115958|250407115959|250407120000"
    assert "%y%m%d%H%M%S" in folder.refusal(text(stamps), dynamics=CONTINUOUS)


def test_a_restart_among_rows_of_several_sensors(tmp_path):
    sensors = "".join(
        f'[[sensors]]\ncolumns = ["y"]\nobservation = [[1]]\nwhere = {{ s = "{name}" }}\n' for name in "ab"
    )
    head = 'initial = { radius = [9] }\ndynamics = { transition = [[1]] }\nlog = { time = "t" }\n'
    (tmp_path / "m.toml").write_text(head + sensors)

    def read(rows):
        (tmp_path / "l.csv").write_text("t,s,y\n" + "".join(f"{t},{s},1\n" for t, s in rows))
        return sv.read_log(tmp_path / "l.csv", sv.load_model(tmp_path / "m.toml"), sort=True)

    with pytest.raises(sv.FileError, match="restarts"):
        read((t, s) for t in (10, 20, 30, 40, 9, 19, 29) for s in "xaby")
    assert read((t, s) for s in "xyab" for t in (10, 20, 30, 40)).times == (10, 20, 30, 40)
    assert read((t, s) for t in (40, 30, 20, 10) for s in "xyab").times == (10, 20, 30, 40)


def test_a_stated_step(folder):
    stated = f'{DISCRETE}\nstep = 0.1\ntime_unit = "ms"'
    assert len(folder.read(text("0|103|198|301"), dynamics=stated)) == 4
    for stamps in ("0|100|250", "0|50|100", "0|120|240|360|480"):
        assert "step of 0.1 (as stated)" in folder.refusal(text(stamps), dynamics=stated)
