import datetime
import os
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pandas
import pytest
from matplotlib import dates
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import setvalued as sv
from setvalued.plotting.styles import METHOD_STYLES
from setvalued.plotting.timeline import MAX_POINTS, Timeline
from tests.plotting.figures import assert_readable, legend_labels, render


def band(rows=5, size=1, **options):
    center = np.arange(rows * size, dtype=float).reshape(rows, size)
    return sv.Trajectory.from_bounds(center - 1, center + 2, **options)


def corners(axes):
    return axes.collections[0].get_paths()[0].vertices


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label)


def test_bands_truth_and_misses_are_where_the_numbers_say():
    trajectory = band(size=2, states=["p", "v"])
    truth = trajectory.center.copy()
    truth[[1, 3], 0], truth[2, 1] = np.nan, 99
    figure = trajectory.plot(truth)
    assert_readable(figure)
    first, second = figure.axes
    assert [first.get_ylabel(), second.get_ylabel()] == ["p", "v"]
    sides = trajectory.lower[:, 1], trajectory.upper[:, 1]
    assert set(map(tuple, corners(second))) == {point for side in sides for point in enumerate(side)}
    assert line(first, "truth").get_markevery() == [True, False, True, False, True]
    assert line(second, "truth outside the bounds").get_xydata().tolist() == [[2, 99]]
    assert "truth" not in legend_labels(trajectory.plot(truth * np.nan))
    assert set(corners(trajectory.plot(relative=True).axes[0])[:, 1]) == {-1.5, 1.5}


DAYS = [datetime.datetime(2025, 4, day) for day in range(1, 6)]


@pytest.mark.parametrize(
    ("times", "label", "last"),
    [
        (None, "step", 4),
        ([0.5, 1, Fraction(3, 2), 2, 3], "time", 3),
        (DAYS, "time", dates.date2num(DAYS[-1])),
        ([day.isoformat() for day in DAYS], "time", dates.date2num(DAYS[-1])),
        (np.array(DAYS, dtype="datetime64[ns]"), "time", dates.date2num(DAYS[-1])),
        (pandas.DatetimeIndex(DAYS, tz="UTC"), "time (UTC)", dates.date2num(DAYS[-1])),
        (np.arange(5).astype("timedelta64[m]"), "time (s)", 240),
        (np.arange(5).astype("datetime64[ns]"), "seconds after 1970-01-01T00:00:00.000000000", 4e-9),
        ([10**18 + k for k in range(5)], f"time after {10**18}", 4),
        ([10**30 + k for k in range(5)], f"time after {10**30}", 4),
        (list("abcde"), "step", 4),
        ([0, 1, np.nan, 3, 4], "step", 4),
        ([4, 3, 2, 1, 0], "step", 4),
    ],
)
def test_stamps(times, label, last):
    (axes,) = band(times=times).plot().axes
    assert (axes.get_xlabel(), corners(axes)[:, 0].max()) == (label, last)


def test_a_million_rows_keep_their_spikes():
    values = np.zeros(1_000_000)
    values[[123_457, 999_999]], values[5:9] = [7, -3], np.nan
    timeline = Timeline(range(len(values)), None)
    positions, curve = timeline.curve(values)
    assert len(curve) <= 2 * MAX_POINTS and (curve.max(), curve.min()) == (7, -3)
    positions, lower, upper = timeline.band(values - 1, values + 1)
    rows = np.arange(9, len(values))
    assert (np.interp(rows, positions, lower) <= values[9:] - 1).all()
    assert (np.interp(rows, positions, upper) >= values[9:] + 1).all()


def test_one_miss_in_a_long_series_is_marked():
    trajectory = band(3 * MAX_POINTS)
    truth = np.full(len(trajectory), np.nan)
    truth[5000] = -7
    (axes,) = trajectory.plot(truth).axes
    assert line(axes, "truth outside the bounds").get_xydata().tolist() == [[5000, -7]]
    assert any(line(axes, "truth").get_markevery())


def test_many_states_and_a_choice_of_them():
    trajectory = band(size=50)
    figure = trajectory.plot()
    assert len(figure.axes) == 36 and "36 of 50" in figure.get_suptitle()
    assert [axes.get_ylabel() for axes in trajectory.plot(states=["x50", 2]).axes] == ["x50", "x3"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [0, 1, 5])
def test_names_stay_text(rows):
    names = [r"$\nonsense{$", "_cost in $"]
    figure = band(rows, 2, states=names).plot(label="$x^^$")
    render(figure)
    assert [axes.get_ylabel() for axes in figure.axes] == names and "$x^^$" in legend_labels(figure)


def test_trajectories_share_a_users_axes():
    figure = Figure()
    panels = figure.subplots(2)
    assert band(size=2).plot(axes=panels, label="one") is figure
    band(size=2).plot(axes=panels, label="two")
    assert legend_labels(figure) == ["one", "two"]
    assert len({str(each.get_linestyle()) for each in panels[1].collections}) == 2
    assert not any(each.get_hatch() for each in panels[1].collections)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_on_a_users_axes_covers_no_band(layout):
    axes = Figure(layout=layout).subplots()
    trajectory = band(size=1)
    for label in ("one", "two", "three"):
        trajectory.plot(axes=axes, label=label)
    axes.figure.draw_without_rendering()
    assert not axes.get_legend().get_window_extent().overlaps(axes.dataLim.transformed(axes.transData))


@pytest.mark.parametrize(
    "labels", [("kalman", "window"), ("mine", "yours"), ("window", "centralized", "mine")]
)
def test_a_label_has_one_colour_over_time_and_in_the_plane(labels):
    over_time, plane = Figure().subplots(2)
    for label in labels:
        band(size=1).plot(axes=over_time, label=label)
    sv.plotting.plot_sets(dict.fromkeys(labels, sv.Box([0, 0], [1, 1])), axes=plane)
    colors = [to_hex(each.get_edgecolor()[0]) for each in over_time.collections]
    assert colors == [to_hex(line.get_color()) for line in plane.lines] and len(set(colors)) == len(labels)
    for label, color in zip(labels, colors, strict=True):
        assert label not in METHOD_STYLES or color == to_hex(METHOD_STYLES[label][0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": np.zeros((4, 2))}, "truth has 4 rows"),
        ({"states": "speed"}, "no state 'speed'"),
        ({"states": []}, "states is empty"),
        ({"axes": Figure().subplots()}, "2 are needed"),
        ({"axes": "left"}, "must be Matplotlib axes"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sv.ModelError, match=message):
        band(size=2).plot(**options)


def test_loading_display_and_pyplot():
    code = """
import sys
import setvalued as sv
assert "matplotlib" not in sys.modules
trajectory = sv.Trajectory.from_bounds([0, 1], [1, 2])
figure = sv.plotting.plot_bounds(trajectory)
assert figure._repr_png_().startswith(b"\\x89PNG") and "matplotlib.pyplot" not in sys.modules
figure.show()
from matplotlib import pyplot
assert pyplot.gcf() is figure
assert trajectory.plot() is pyplot.gcf()
"""
    headless = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code], env=headless | {"MPLBACKEND": "Agg"}, check=True
    )
