import datetime
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import setvalued as sv
from setvalued.models.stamps import as_seconds, as_stamps, elapsed, plain_gaps

EPOCH_NS = 1_744_026_016_000_000_000
DATES = ["2025-04-07T23:59:59", "2025-04-08T00:00:00.5"]
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("times", "unit", "seconds"),
    [
        ([1, 2.5], "s", 1.5),
        (np.array([[1], [2.5]], dtype=np.float32), "s", 1.5),
        ([Fraction(1, 3), Fraction(11, 6)], "s", 1.5),
        ([Decimal("1744026016.000000001"), Decimal("1744026016.000000002")], "s", 1e-9),
        (
            1 + np.arange(2, dtype=np.longdouble) * np.finfo(np.longdouble).eps,
            "s",
            float(np.finfo(np.longdouble).eps),
        ),
        ([[0.5], [2**53 + 1]], "s", float(Fraction(2**54 + 1, 2))),
        (range(0, 3000, 1500), "ms", 1.5),
        (np.array([EPOCH_NS, EPOCH_NS + 1]), "ns", 1e-9),
        (np.array([EPOCH_NS, EPOCH_NS + 1], dtype=np.uint64), "ns", 1e-9),
        (pd.DataFrame({"t": [EPOCH_NS, EPOCH_NS + 1]}), "ns", 1e-9),
        (pd.to_datetime([EPOCH_NS, EPOCH_NS + 1]), "s", 1e-9),
        (DATES, "ns", 1.5),
        (np.array(DATES, dtype="datetime64[ms]"), "s", 1.5),
        (np.array(["2024-02", "2024-03"], dtype="datetime64[M]"), "s", 29 * 86400),
        (list(map(datetime.datetime.fromisoformat, DATES)), "s", 1.5),
        (pd.Series(np.array(DATES, dtype="datetime64[us]")).dt.tz_localize(BERLIN), "s", 1.5),
        ([datetime.datetime(2025, 3, 30, hour, tzinfo=BERLIN) for hour in (1, 3)], "s", 3600),
        (["2025-04-07T12:00:00+02:00", "2025-04-07T10:00:01Z"], "s", 1),
        (["2025-04-07T12:00:00.000000001", "2025-04-07T12:00:00.000001000"], "s", 999e-9),
        ([datetime.date(2025, 1, 1), datetime.date(2025, 1, 2)], "s", 86400),
        ([datetime.timedelta(0), datetime.timedelta(minutes=1)], "s", 60),
        (pd.to_timedelta([0, 1500], unit="ms"), "s", 1.5),
    ],
)
def test_gaps_are_exact(times, unit, seconds):
    before, now = (as_seconds(stamp, unit) for stamp in as_stamps(times, 2))
    assert elapsed(before, now, 1) == seconds


@pytest.mark.parametrize(
    "stamp",
    [
        np.nan,
        np.inf,
        Decimal("NaN"),
        pd.NaT,
        np.datetime64("NaT", "s"),
        np.timedelta64(1, "M"),
        None,
        "noon",
        1j,
        [1, 2],
    ],
)
def test_what_is_no_time_is_refused(stamp):
    with pytest.raises(sv.ModelError, match="time is"):
        as_seconds(stamp, "s")


@pytest.mark.parametrize(
    ("unit", "stamps"),
    [
        ("s", [0.1, 0.3, 0.3, 1e9 + 0.7]),
        ("ms", [1_700_000_000_001, 1_700_000_000_004, 1_700_000_007_011]),
        ("ns", [2**61, 2**61 + 1, 2**61 + 10**15 + 7]),
        ("s", list(np.datetime64("2025-01-01", "us") + np.array([0, 333, 1_000_007]))),
    ],
)
def test_all_the_gaps_at_once_equal_each_in_fractions(unit, stamps):
    seconds = [as_seconds(stamp, unit) for stamp in stamps]
    assert plain_gaps(stamps, unit).tolist() == [float(b - a) for a, b in pairwise(seconds)]
    assert plain_gaps(stamps[::-1], unit) is None


@pytest.mark.parametrize("kind", [sv.WindowEstimator, sv.DistributedEstimator])
def test_the_kind_of_stamp_outlasts_a_reload(kind):
    model = sv.ContinuousModel(0, [sv.Sensor(1, noise=sv.Box(-1, 1))], noise=sv.Box(-1, 1))
    estimator = kind(model, sv.Box(0, 10))
    estimator.step(5, time="2025-04-07T12:00:00+02:00")
    resumed = kind.from_json(estimator.to_json(), model)
    with pytest.raises(sv.ModelError, match="Use one kind"):
        resumed.step(None, time="2025-04-07T12:00:01")
    assert resumed.step(None, time="2025-04-07T10:00:01Z").upper[0] == pytest.approx(7, abs=1e-3)
