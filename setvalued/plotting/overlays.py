"""What is drawn over a band of bounds: the readings, and the limits of requirements."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from setvalued.arrays import Array
from setvalued.models.requirement import UNDECIDED, VIOLATED, Requirement
from setvalued.plotting.canvas import BLACK, ORANGE, PLAIN, wrapped
from setvalued.plotting.timeline import Timeline

#: A limit further from the band than this many times the band's whole range is named, and not drawn.
FAR_LIMIT = 4
#: The marker, colour and height in the panel of the rows with each verdict.
_MARKS = {UNDECIDED: ("undecided", "|", BLACK, 0.07), VIOLATED: ("violated", "s", ORANGE, 0.02)}


def draw_readings(axes: Axes, timeline: Timeline, readings: Array) -> None:
    """Draw a dot for each reading, ``(steps, sensors)``. A long series keeps each group's extremes."""
    for values in readings.T:
        if not np.isnan(values).all():
            size = 4 if len(values) < 200 else 1.6
            axes.plot(*timeline.curve(values), ".", color=BLACK, ms=size, mew=0, label="readings", zorder=2.1)


def draw_requirement(
    axes: Axes, timeline: Timeline, requirement: Requirement, lower: Array, upper: Array, origin: Array | None
) -> None:
    """Draw the limits on a quantity with these bounds, and mark the rows where they are not proven."""
    if not len(lower):
        return
    reach = FAR_LIMIT * (upper.max() - lower.min())
    for limit, sign in ((requirement.lower, "≥"), (requirement.upper, "≤")):
        if limit is None:
            continue
        level, words = float(limit), f"{wrapped(requirement.name, 60)}: {sign} {limit}"
        text = {"fontsize": "small", "color": BLACK, "ha": "right", "textcoords": "offset points", **PLAIN}
        text["bbox"] = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
        if origin is not None:  # The limit moves as the center does, and may leave the panel.
            curve = timeline.curve(level - origin)
            axes.plot(*curve, color=ORANGE, ls="-.", lw=1.2, label="required limit", scaley=False)
            axes.set_ylim(1.1 * (lower - origin).min() or -1, 1.1 * (upper - origin).max() or 1)
        elif lower.min() - reach <= level <= upper.max() + reach:
            axes.axhline(level, color=ORANGE, ls="-.", lw=1.2, label="required limit")
            axes.annotate(
                words, (1, level), (-4, 2), xycoords=axes.get_yaxis_transform(), va="bottom", **text
            )
            axes.margins(y=0.16)
        else:
            above = level > upper.max()
            earlier = sum(note.get_gid() == f"far {above}" for note in axes.texts)
            shift = (-4, -3 - 11 * earlier if above else 14 + 11 * earlier)
            text |= {"xycoords": "axes fraction", "va": "top" if above else "bottom", "gid": f"far {above}"}
            axes.annotate(f"{words}, far {'above' if above else 'below'}", (1, int(above)), shift, **text)
    codes = requirement.judge(lower, upper)
    for code, (label, marker, color, height) in _MARKS.items():
        rows = timeline.thinned(np.flatnonzero(codes == code))
        if len(rows):
            style: dict[str, Any] = {
                "color": color,
                "ms": 5,
                "label": label,
                "transform": axes.get_xaxis_transform(),
            }
            axes.plot(timeline.at(rows), np.full(len(rows), height), marker, **style)
