"""The horizontal axis of a series: its stamps as plottable values, and its rows thinned to the pixels."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from setvalued.arrays import Array
from setvalued.errors import ModelError
from setvalued.models.stamps import as_seconds

#: A longer series is drawn as this many groups of rows, each with its extremes.
MAX_POINTS = 4000
#: Stamps are counted from the first if they span less than this share of their size.
NARROW_SPAN = 1e-4
#: A band breaks at a gap of more than this many times the usual one.
LONG_GAP = 3


class Timeline:
    """Where each row goes. Rows whose stamps cannot be read, or run backwards, go by their step."""

    def __init__(self, steps: Sequence[int], times: Sequence[Any] | None) -> None:
        self._steps, self._times = steps, times
        self.starts = np.arange(0, len(steps), max(-(-len(steps) // MAX_POINTS), 1))
        self._reading: _Reading | None = None
        if times is not None and len(times):
            try:
                self._reading = _choose_reading(times[0], times[-1])
                if (np.diff(self.at(self.starts)) < 0).any():
                    self._reading = None
            except (ModelError, OverflowError):
                self._reading = None
        self.positions = self.at(self.starts)

    def at(self, rows: NDArray[np.intp]) -> NDArray[Any]:
        """Return the positions of some rows."""
        if self._reading is None or self._times is None:
            return np.array([self._steps[k] for k in rows], dtype=float)
        seconds = [as_seconds(self._times[k], "s") - self._reading.origin for k in rows]
        if self._reading.dated:
            return np.array([round(s * 10**6) for s in seconds], dtype="datetime64[us]")
        return np.array(seconds, dtype=float)

    def thinned(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the first of these rows in each group."""
        return rows[np.unique(np.searchsorted(self.starts, rows, "right"), return_index=True)[1]]

    def band(self, lower: Array, upper: Array) -> tuple[NDArray[Any], Array, Array]:
        """Return positions and a band that covers the band of every row."""
        if len(self.starts) == len(self._steps):
            return self.positions, lower, upper
        least, most = np.fmin.reduceat(lower, self.starts), np.fmax.reduceat(upper, self.starts)
        return self._ends(), least.repeat(2), most.repeat(2)

    def breaks(self) -> NDArray[np.intp]:
        """Return the places in a band that come after a long gap, within which no bound is known."""
        if self._reading is None:
            return np.zeros(0, dtype=np.intp)
        gaps = np.diff(self.positions).astype(float)
        usual = np.sort(gaps[gaps > 0])
        long = (
            np.flatnonzero(gaps > LONG_GAP * usual[(len(usual) - 1) // 2])
            if len(usual)
            else np.flatnonzero(usual)
        )
        if len(self.starts) == len(self._steps):
            return long + 1
        return 2 * long + 1 + (np.diff(self._ends()).astype(float)[2 * long] < gaps[long] / 2)

    def curve(self, values: Array) -> tuple[NDArray[Any], Array]:
        """Return positions and a curve that keeps every spike."""
        positions, least, most = self.band(values, values)
        return positions, np.where(np.arange(len(least)) % 2, most, least)

    def _ends(self) -> NDArray[Any]:
        last = self.at(np.append(self.starts[1:], len(self._steps)) - 1)
        return np.column_stack([self.positions, last]).ravel()

    def label(self, axes: Axes, name: str | None = None) -> None:
        """Name the axis and choose its ticks. A `name` is for stamps that are plain numbers."""
        label = "step" if self._reading is None else self._reading.label
        if name and (label == "time" or label.startswith("time after")):
            label = name + label.removeprefix("time")
        axes.set_xlabel(label, parse_math=False)
        if self._reading is None:
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        elif self._reading.dated:
            locator = dates.AutoDateLocator(minticks=3, maxticks=8, tz=self._reading.zone)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=self._reading.zone))


class _Reading(NamedTuple):
    label: str
    origin: Any = 0
    dated: bool = False
    zone: datetime.tzinfo | None = None


def _choose_reading(first: Any, last: Any) -> _Reading:
    start, end = as_seconds(first, "s"), as_seconds(last, "s")
    if isinstance(first, str):
        first = datetime.datetime.fromisoformat(first)
    if isinstance(first, datetime.date | np.datetime64):
        if 0 < end - start < 1:  # Matplotlib's dates resolve no finer than microseconds.
            return _Reading(f"seconds after {first}", start)
        zone = getattr(first, "tzinfo", None)
        return _Reading("time" if zone is None else f"time ({zone})", dated=True, zone=zone)
    if isinstance(first, datetime.timedelta | np.timedelta64):
        return _Reading("time (s)")
    if end - start < NARROW_SPAN * start:
        return _Reading(f"time after {first if isinstance(first, Integral) else float(first)}", start)
    return _Reading("time")
