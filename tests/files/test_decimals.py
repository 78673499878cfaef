"""Decimal text in and out, checked in rational arithmetic."""

import csv
import io
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

import setvalued as sv
from setvalued.files import ordering
from setvalued.files.results import ResultWriter
from tests.files.samples import model_text

ONE_STATE = """
initial = {initial}
dynamics = {{ transition = [[1]], {dynamics} }}
sensors = [{{ columns = ["y"], observation = [[1]], {sensor} }}]
"""


def load(folder, initial="{ radius = [1e20] }", dynamics="noise = { radius = [1] }", sensor='name = "y"'):
    return sv.load_model(folder.model(ONE_STATE.format(initial=initial, dynamics=dynamics, sensor=sensor)))


def assert_just_outside(box, lower, upper):
    (low,), (high,) = box.lower.tolist(), box.upper.tolist()
    assert low <= lower < math.nextafter(low, math.inf)
    assert high >= upper > math.nextafter(high, -math.inf)


@pytest.mark.parametrize(
    ("readings", "offset"),
    [
        (["1000000000.1", "1000000000.3"], "1_000_000_000"),
        (["1000000000.1", "1000000000.3"], "1_000_000_000.2"),
        (["9007199254740993", "9007199254740995"], "9007199254740991"),
        (["1734501485464849981", "1734501485464849999"], "first"),
        (["5000000.123456789012345", "5000000.1"], "first"),
        (["1e-400", "1e300"], "0.1"),
    ],
)
def test_an_offset_is_subtracted_before_rounding(folder, readings, offset):
    log = "time,outer\n" + "".join(f"{k},{reading}\n" for k, reading in enumerate(readings))
    stated = '"first"' if offset == "first" else f"[{offset}]"
    origin = Fraction(readings[0] if offset == "first" else offset)
    got = folder.read(log, first='"time"', sensor=f"offset = {stated}").measurements[:, 1]
    assert got.tolist() == [float(Fraction(reading) - origin) for reading in readings]


def test_the_first_reading_is_the_earliest_that_is_not_missing(folder, monkeypatch):
    monkeypatch.setattr(ordering, "SORTED_AT_ONCE", 2)
    log = "time;outer\n3;1.000.000.000,3\n1;-999\n2;1.000.000.000,1\n"
    parts = {"first": '"time"', "sensor": 'offset = "first"', "log": 'time = "time"\nmissing = [-999]'}
    np.testing.assert_array_equal(folder.read(log, sort=True, **parts).measurements[:, 1], [np.nan, 0, 0.2])


def test_an_offset_that_overflows(folder):
    log = "time,outer\n0,1.7e308\n"
    assert "line 2: a reading less" in folder.refusal(log, first='"time"', sensor="offset = [-1.7e308]")


@pytest.mark.parametrize(
    ("center", "radius"),
    [("1000000000.1", "1e-9"), ("1000000000.1", "1000000000"), ("9007199254740993", "0"), ("0.1", "0.7")],
)
def test_center_and_radius_are_added_before_rounding(folder, center, radius):
    box = f"{{ center = [{center}], radius = {radius} }}"
    file = load(folder, box, f"noise = {box}, state_bounds = {box}", f"noise = {box}")
    for got in file.initial, file.model.noise, file.model.state_bounds, file.model.sensors[0].noise:
        assert_just_outside(got, Fraction(center) - Fraction(radius), Fraction(center) + Fraction(radius))


def test_corners(folder):
    long = "{ lower = [0.09999999999999999999], upper = [9007199254740993] }"
    file = load(folder, "{ lower = 0.1, upper = 0.3 }", f"state_bounds = {long}", "noise = { radius = 0.3 }")
    assert_just_outside(file.initial, Fraction("0.1"), Fraction("0.3"))
    assert_just_outside(file.model.state_bounds, Fraction("0.09999999999999999999"), 2**53 + 1)
    assert file.model.sensors[0].noise == sv.Box(-0.3, 0.3)  # as in Python, so that saved states fit both


def test_a_model_file_can_be_pickled(folder):
    file = sv.load_model(folder.model(model_text(log="missing = [-9.9]", sensor="offset = 0.1")))
    assert pickle.loads(pickle.dumps(file)).layout == file.layout


@pytest.mark.parametrize("method", ["window", "centralized", "distributed"])
@pytest.mark.parametrize("truth", ["0.1", "0.3", "1000000000.1", "9007199254740993"])
@pytest.mark.parametrize("error", ["0", "0.3"])
def test_the_bounds_allow_for_the_rounding_of_readings_and_of_noise_bounds(folder, method, truth, error):
    """The state lies on the very edge of what the decimal numbers allow."""
    sensor = f"noise = {{ radius = [{error}] }}" if float(error) else 'name = "exact"'
    file = load(folder, f"{{ center = [{truth}], radius = [16] }}", sensor=sensor)
    readings = [Fraction(truth) + sign * Fraction(error) for sign in (1, -1)]
    text = "y\n" + "".join(f"{int(reading * 10)}e-1\n" for reading in readings)
    log = sv.read_log(folder.write("log.csv", text), file)
    bounds = getattr(sv, f"{method.capitalize()}Estimator")(file.model, file.initial).run(log.measurements)
    assert bounds.lower.max().item() <= Fraction(truth) <= bounds.upper.min().item()


def test_a_table_holds_as_decimals_and_reads_back_exactly():
    random = np.random.default_rng(0).integers(2**64, size=1000, dtype=np.uint64).view(np.float64)
    special = [0, 0.1, 0.3, -0.3, 1e23, 2.0**60, 5e-324, 1.7976931348623157e308, 2.0**-1022, 1023.9]
    values = np.concatenate([random[np.isfinite(random)], special])
    stream = io.StringIO()
    writer = ResultWriter(stream, ["x"], False)
    writer.write(0, [], np.stack([values, values], axis=1)[..., None], values.tolist(), [()] * len(values))
    for x, row in zip(values.tolist(), csv.DictReader(io.StringIO(stream.getvalue())), strict=True):
        assert float(row["x_lower"]) == float(row["x_upper"]) == float(row["error_bound"]) == x
        assert Fraction(row["x_lower"]) <= x <= min(Fraction(row["x_upper"]), Fraction(row["error_bound"]))
