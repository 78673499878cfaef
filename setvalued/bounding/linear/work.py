"""The solver's memory. Every lane has its own direction and its own row, on one tape."""

from __future__ import annotations

from typing import NamedTuple

from setvalued.bounding.linear.lanes import Plain, Table
from setvalued.bounding.linear.tape import Whole

#: What is kept for each unknown z. UP and DOWN are the multipliers of z ≤ 1 and of −z ≤ 1. A ball has one
#: multiplier (t, w) with ‖w‖ ≤ t: its w is in UP, and its t in DOWN of its first unknown.
#: The filter takes z to have a MEAN and a VARIANCE, and returns the SLOPE of the bound in z.
#: LIVE is 0 in lanes whose window ends before z. TILT belongs to a barrier's curvature.
VALUE, UP, DOWN, VARIANCE, MEAN, SLOPE, AIM_UP, AIM_DOWN, TILT, LIVE, FIELDS = range(11)
#: A step takes the place of what it was computed from.
CHANGE, CHANGE_UP, CHANGE_DOWN = MEAN, AIM_UP, AIM_DOWN


class Work(NamedTuple):
    """`stride` is the room in each vector, and in each row of `L` and `W`."""

    tape: Plain
    plan: Whole
    singles: Whole
    balls: Whole
    stride: int
    unknowns: Table
    stores: Table
    direction: Table
    pull: Table  # how far the direction moves the filter's mean, where later rows are used too
    rows: Table  # the row to bound, and the last row to use
    L: Table
    W: Table
    D: Table
    x: Table
    y: Table
