"""The rule for time in logs. The oracles are the log that has every row, and the stamps in UTC."""

import datetime
import random
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import setvalued as sv
from setvalued.cli import main
from setvalued.models.stamps import as_seconds
from tests.files.samples import CONTINUOUS, DISCRETE, LABELLED, model_text
from tests.files.test_packed_logs import matfile
from tests.files.timing.test_series_of_stamps import gaps, text

START = datetime.datetime(2025, 1, 31, 23, 59, 50)
SPELLINGS = {
    "seconds": (lambda t: f"{t:.2f}", ""),
    "epoch": (lambda t: str(1_734_501_485 * 10**9 + round(t * 1e9)), 'time_unit = "ns"'),
    "minutes": (lambda t: f"{t / 60:.6f}", 'time_unit = "min"'),
    "dates": (lambda t: str(START + datetime.timedelta(seconds=t)), ""),
    "times of day": (lambda t: str((START + datetime.timedelta(seconds=t)).time()), ""),
    "digits": (lambda t: f"{START + datetime.timedelta(seconds=t):%H%M%S.%f}", 'time_format = "%H%M%S.%f"'),
}
DRIVEN = f"{DISCRETE}\ninput_gain = [[1.0]]"


@pytest.mark.parametrize("step", ["", "step = 2"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_rows_that_are_lost_become_steps_without_readings(folder, spelling, step):
    spell, key = SPELLINGS[spelling]
    for rng in map(random.Random, range(5)):
        kept = [k for k in range(60) if k < 8 or k == 59 or rng.random() < 0.8]
        rows = "".join(f"{spell(2 * k + rng.uniform(0, 0.2))},{20 + k / 99},20\n" for k in kept)
        log = folder.read(
            f"time,inner (°C),outer\n{rows}", dynamics=f"{DISCRETE}\n{step}", log=f"time = 1\n{key}"
        )
        np.testing.assert_array_equal(
            log.measurements[:, 0], [20 + k / 99 if k in kept else np.nan for k in range(60)]
        )
        assert f"skip {60 - len(kept)} steps" in "".join(log.notes)
        estimator = sv.WindowEstimator(log.model, sv.Box(0, 99))
        assert estimator.run(log.measurements, times=log.times)[-1].step == 59


def test_the_table_and_its_proof_have_the_skipped_steps(folder, capsys):
    model, proof, table = folder.model(), folder.path / "proof.json", folder.path / "table.csv"
    whole = folder.write("whole.csv", text("0|0.5|1|1.5|2|2.5|3").replace("1.5,20,20\n2,20,20", "1.5,,\n2,,"))
    log = folder.write("log.csv", text("0|0.5|1|2.5|3"))
    assert main(["run", str(model), str(whole), "--proof", str(proof)]) == 0
    right = capsys.readouterr().out
    assert main(["run", str(model), str(log), "--proof", str(proof), "-o", str(table)]) == 0
    assert table.read_text() == right
    assert main(["verify", str(proof), "--log", str(log), "--table", str(table)]) == 0
    assert main(["check", str(model), str(log)]) == main(["compare", str(model), str(log)]) == 0
    folder.write("log.csv", text("0|0.5|1|3|3.5"))
    assert main(["verify", str(proof), "--log", str(log)]) == 1


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        ("0|1|2|3|4.5", "line 6 comes 1.5 steps"),
        ("0|1|2|3|60.4", "line 6 comes 57.4 steps"),
        ("0|1|1|2", "line 4 has the stamp of the row before"),
        ("0|1|2|1e7", "line 5 .* limit of 100,000"),
        ("0|1||9", "line 5 .* one for each row"),
        ("0|1|2|lap 4", "line 5, column 'time'"),
    ],
)
def test_other_gaps_are_refused_with_the_line_to_add(folder, stamps, cause):
    with pytest.raises(sv.FileError, match=f'{cause}.*step = "row" in \\[dynamics\\]'):
        folder.read(text(stamps))
    assert len(folder.read(text(stamps), dynamics=LABELLED)) == stamps.count("|") + 1


def test_a_gap_needs_its_inputs(folder):
    keys = 'time = "time"\ninputs = ["outer"]'
    assert "line 5 comes after 2 steps without a row" in folder.refusal(
        text("0|1|2|5"), dynamics=DRIVEN, log=keys
    )
    held = folder.read(text("0|1|2|5"), dynamics=DRIVEN, log=f"{keys}\nhold_inputs = true")
    assert held.inputs.ravel().tolist() == [20] * 6


@pytest.mark.parametrize("word", ["ERR", "NaN", "-999"])
def test_an_input_that_is_marked_as_unknown_is_not_held(folder, word):
    keys = 'inputs = ["u"]\nhold_inputs = true\nmissing = ["ERR", -999]'
    content = f"u,inner (°C),outer\n1,2,3\n,2,3\n{word},2,3\n"
    assert len(folder.read(content, dynamics=DRIVEN, log=keys)) == 3
    assert "line 4: the input 'u' is missing" in folder.refusal(content + ",2,3\n", dynamics=DRIVEN, log=keys)


def test_the_step_is_that_of_the_log_and_not_of_a_second_file(folder):
    folder.write("other.csv", "time,outer\n0.5,5\n1.5,6\n")
    assert "other.csv, line 2 comes 0.5 steps" in folder.refusal(text("0|1|2"), sensor='file = "other.csv"')
    assert (
        len(folder.read(text("0|1|2"), sensor='file = "other.csv"', dynamics=f"{DISCRETE}\nstep = 0.5")) == 5
    )


def test_a_number_that_no_file_has_is_a_step_too(folder):
    folder.write("other.csv", "n,outer\n1,5\n6,6\n")
    assert len(folder.read(text("1|2|3|6", "n"), sensor='file = "other.csv"', log='pair_by = "n"')) == 6


def test_the_model_of_a_file_keeps_its_step_in_python(folder):
    file = sv.load_model(folder.model(dynamics=f'{DISCRETE}\nstep = 0.1\ntime_unit = "ms"'))
    assert sv.WindowEstimator(file.model, file.initial).run(np.full((2, 2), 20), times=[0, 500])[-1].step == 5


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("minutes", [1, 20, 60])
@pytest.mark.parametrize(
    ("zone", "change"),
    [
        ("Europe/Berlin", "2025-03-30T01:00Z"),
        ("Europe/Berlin", "2025-10-26T01:00Z"),
        ("America/Chicago", "2022-11-06T07:00Z"),
        ("Pacific/Auckland", "2023-09-23T14:00Z"),
    ],
)
def test_a_change_of_the_clocks_needs_the_zone(folder, zone, change, minutes, order):
    count = 150 // minutes
    utc = [
        datetime.datetime.fromisoformat(change) + datetime.timedelta(minutes=minutes * k)
        for k in range(-count, count)
    ]
    stamps = "|".join(f"{time.astimezone(ZoneInfo(zone)):%d.%m.%Y %H:%M}" for time in utc[::order])
    for dynamics in DISCRETE, CONTINUOUS:
        for sort in False, True:
            message = folder.refusal(text(stamps), dynamics=dynamics, sort=sort)
            assert "time_zone = " in message or order < 0
    assert gaps(folder, stamps, f'time_zone = "{zone}"') == [60 * minutes] * (2 * count - 1)


def test_local_times_that_no_zone_can_settle(folder):
    keys = {"dynamics": CONTINUOUS, "log": 'time = 1\ntime_zone = "Europe/Berlin"'}
    assert "clocks skip" in folder.refusal(text("2025-03-30 02:30"), **keys)
    assert "came twice" in folder.refusal(text("2025-10-26 01:00|2025-10-26 02:30|2025-10-26 04:00"), **keys)


def test_an_hour_that_is_really_lost_on_that_night(folder):
    stamps = "2025-03-30 01:58|2025-03-30 01:59|2025-03-30 03:00"
    model = folder.model(dynamics=CONTINUOUS, log='time = 1\ntime_zone = "UTC"')
    assert main(["run", str(model), str(log := folder.write("log.csv", text(stamps)))]) == 0
    assert main(["check", str(model), str(log)]) == 0
    assert as_seconds(sv.read_log(log, sv.load_model(model)).times[-1], "s") % 86400 == 3 * 3600


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize("stamps", ["13:00:00|13:00:01|00:00:00|13:00:03", "23:30:00|23:30:01|00:00:00"])
def test_a_stray_time_adds_no_day(folder, stamps, sort):
    assert "could be a stray" in folder.refusal(text(stamps), dynamics=CONTINUOUS, sort=sort)


@pytest.mark.parametrize(("dynamics", "hertz"), [(CONTINUOUS, 1e4), (CONTINUOUS, 300), (DISCRETE, 1e4)])
def test_serial_days_are_too_coarse_for_a_high_rate(folder, dynamics, hertz):
    path = matfile(folder, {"time": 739_000 + np.arange(9) / hertz / 86400, "outer": np.zeros(9)})
    assert "too coarse" in folder.refusal(path, dynamics=f'{dynamics}\ntime_unit = "d"', first='"outer"')


def test_digits_that_carry_only_after_the_first_rows(folder):
    stamps = "|".join([*(f"{115950 + k / 100:.2f}" for k in range(1000)), "120000.00"])
    assert "%H%M%S.%f" in folder.refusal(text(stamps))
    assert set(map(float, gaps(folder, stamps, 'time_format = "%H%M%S.%f"'))) == {0.01}


def test_two_sensors_of_one_state_cannot_both_count_from_their_first_reading(folder):
    both = model_text(sensor='offset = "first"').replace('name = "inner"', 'offset = "first"')
    assert "two origins" in folder.refusal(text=both)


@pytest.mark.parametrize("step", ["", "step = 1"])
@pytest.mark.parametrize("seed", range(4))
def test_a_long_gap_is_counted_rightly_or_refused(folder, seed, step):
    rng, counted = random.Random(seed), 0
    for _ in range(15):
        rows, lost, rate = rng.choice([8, 30, 200]), rng.choice([3, 50, 400]), rng.uniform(0.993, 1.007)
        jitter = rng.choice([0.001, 0.1]) if not step else 0.001
        kept = [*range(rows), *range(rows + lost, rows + lost + 3)]
        stamps = "|".join(f"{rate * k + rng.uniform(-jitter, jitter):.4f}" for k in kept)
        try:
            assert len(folder.read(text(stamps), dynamics=f"{DISCRETE}\n{step}")) == kept[-1] + 1
            counted += 1
        except sv.FileError:
            assert lost > 3 or rows < 30
    assert counted


def test_rows_that_come_one_by_one_cannot_drift_to_another_rate(folder):
    file = sv.load_model(folder.model())
    times, saved = np.cumsum([1.0] * 500 + [1.2] * 200).tolist(), folder.path / "state.json"
    estimator = sv.WindowEstimator(file.model, file.initial, window=1)
    with pytest.raises(sv.ModelError, match="apart on average"):
        for k, time in enumerate(times):
            estimator.step([20, 20], time=time)
            if k > 490 and k % 20 == 0:
                estimator.save(saved)
                estimator = sv.WindowEstimator.load(saved, file.model)


@pytest.mark.parametrize("spell", ["07.04.2025 11:{:02}".format, str, lambda k: f"{1.7e9 + 1e4 * k:.5E}"])
def test_stamps_that_have_lost_their_last_digits_are_refused(folder, spell):
    stamps = "|".join(spell(k // 6) for k in range(30))
    assert "mostly repeat" in folder.refusal(text(stamps), dynamics=CONTINUOUS)
    turns = "".join(f"{spell(k // 2)},{'20,' if k % 2 else ',20'}\n" for k in range(30))
    assert len(folder.read(f"time,inner (°C),outer\n{turns}", dynamics=CONTINUOUS)) == 30


@pytest.mark.parametrize("origin", [45_746, 739_706])
def test_serial_days_show_a_change_of_the_clocks_too(folder, origin):
    stamps = "|".join(str(origin + minute / 1440) for minute in (117, 118, 119, 180, 181))
    keys = 'time_unit = "d"\n'
    assert "time_zone = " in folder.refusal(text(stamps), dynamics=CONTINUOUS, log=f"time = 1\n{keys}")
    assert list(map(round, gaps(folder, stamps, keys + 'time_zone = "Europe/Berlin"'))) == [60] * 4


@pytest.mark.parametrize("hour", [0, 1, 2])
def test_times_of_day_that_leap_an_hour_at_night(folder, hour):
    stamps = f"{hour}:58:00|{hour}:59:00|{hour + 2}:00:00"
    for key in "", 'time_zone = "Europe/Berlin"':
        assert '"UTC"' in folder.refusal(text(stamps), dynamics=CONTINUOUS, log=f"time = 1\n{key}")
    assert gaps(folder, stamps, 'time_zone = "UTC"') == gaps(folder, "9:58:00|9:59:00|11:00:00") == [60, 3660]


@pytest.mark.parametrize("sort", [False, True])
@pytest.mark.parametrize("minutes", [7, 60])
def test_a_clock_of_twelve_hours_is_never_sorted(folder, sort, minutes):
    times = (START + datetime.timedelta(hours=2, minutes=minutes * k) for k in range(1200 // minutes))
    stamps = "|".join(f"{time:%Y-%m-%d %I:%M:%S}" for time in times)
    assert "AM and PM" in folder.refusal(text(stamps), dynamics=CONTINUOUS, sort=sort)


@pytest.mark.parametrize("pattern", ["%y%m%d", "%d%m%Y", "%m%d%Y", "%d%m%y", "%Y%m"])
def test_digits_under_the_name_of_a_date_are_no_seconds(folder, pattern):
    stamps = "|".join(f"{START + datetime.timedelta(days=31 * k):{pattern}}" for k in range(3))
    assert "time_format" in folder.refusal(text(stamps, "Date"), dynamics=CONTINUOUS, log="time = 1")


@pytest.mark.parametrize("form", ["7. 4. 2025 9:00:0{}", "2025. 04. 07. 9:00:0{}", "9:00:0{}\u202fAM"])
def test_spaces_that_a_locale_puts_into_stamps(folder, form):
    assert gaps(folder, "|".join(map(form.format, (1, 2, 5)))) == [1, 3]
