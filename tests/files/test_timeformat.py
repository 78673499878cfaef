import time

import numpy as np
import pytest

from tests.files.samples import CONTINUOUS
from tests.files.test_clock import log_with


def stated(pattern):
    return {"dynamics": CONTINUOUS, "log": f'time = "time"\ntime_format = "{pattern}"'}


@pytest.fixture(params=["UTC0", "CET-1CEST,M3.5.0,M10.5.0/3"], autouse=True)
def local_zone(request, monkeypatch):
    reload = getattr(time, "tzset", lambda: None)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", request.param)
        reload()
        yield
    reload()


@pytest.mark.parametrize(
    ("pattern", "stamps", "gap"),
    [
        ("%H:%M %Z", ["01:30 UTC", "02:30 gmt"], 3600),
        ("%H:%M %z (%Z)", ["01:30 +0200 (CEST)", "02:30 +0100 (CET)"], 7200),
        ("%H:%M %Z%z", ["01:30 GMT+0200", "02:30 GMT+0100"], 7200),
        ("%H:%M %%Z", ["01:30 %Z", "02:30 %Z"], 3600),
        ("%I:%M %p", ["11:30 AM", "01:30 PM"], 7200),
        ("%H:%M %p", ["11:30 AM", "13:30 PM"], 7200),
        ("%a %b %d %H:%M", ["Mon Apr 7 10:00", "Tue Apr 8 11:00"], 90000),
        ("%Y %W %a", ["2025 14 Mon", "2025 15 Tue"], 8 * 86400),
    ],
)
def test_gaps(folder, pattern, stamps, gap):
    first, second = folder.read(log_with(stamps), **stated(pattern)).times
    assert second - first == np.timedelta64(gap, "s")


@pytest.mark.parametrize(
    ("pattern", "stamps", "cause"),
    [
        ("%H:%M %Z", ["01:30 CEST", "02:30 CET"], "names the zone 'CEST'"),
        ("%H:%M %Z", ["01:30"], "does not follow"),
        ("%H:%M %p", ["01:00 AM", "02:00 PM"], "Write %I"),
        ("%a %H:%M", ["Mon 10:00", "Tue 11:00"], "weekday"),
        ("%Y %W", ["2025 14", "2025 15"], "week"),
        ("%b %d", ["Feb 28", "Mar 1"], "no year"),
    ],
)
@pytest.mark.filterwarnings("ignore:Parsing dates")
def test_a_part_that_would_be_dropped_is_refused(folder, pattern, stamps, cause):
    assert cause in folder.refusal(log_with(stamps), **stated(pattern))


@pytest.mark.parametrize("pattern", ["%d%m%Y", "%m%d%Y", "%d%m%y", "%y%m%d"])
def test_dates_that_have_lost_their_leading_zero(folder, pattern):
    days = np.arange("2001-01-01", "2001-12-31", dtype="M8[D]")
    stamps = [int(day.strftime(pattern)) for day in days.tolist()]
    assert folder.read(log_with(stamps), **stated(pattern)).times == tuple(days)
