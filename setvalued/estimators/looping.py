"""Hand many steps of a recursion to the compiled loop, and take its memory back."""

from __future__ import annotations

import numpy as np

from setvalued.bounding.bounder import Bounder, is_long
from setvalued.bounding.kernels.layout import WITHIN
from setvalued.bounding.links import set_link
from setvalued.bounding.quadratic.series import Series, new_series
from setvalued.bounding.rows import Readings, RowMaker, Rows
from setvalued.estimators.batches import Batch, Stacked
from setvalued.estimators.history import History, Past, Shape, boxed
from setvalued.sets import Box, Ellipsoid, Set
from setvalued.sets.box import trusted_box


def compiled_steps(
    shape: Shape, maker: RowMaker, bounder: Bounder, memory: History, readings: Readings, rows: Rows
) -> tuple[History, Batch] | None:
    """Return the memory after as many of the rows as the loop can do, and their estimates, or None."""
    window, size = len(memory), len(memory[0].lower)
    unknowns = max([rows.unknowns, *(past.row.unknowns for past in memory[1:] if past.row)])
    if window != shape.window or readings.first < window:
        return None
    if shape.windowed and is_long(window, unknowns, size, shape.uncertain):
        return None
    series = _seeded(shape, memory, rows)
    stop = bounder.bound_series(series, shape.goal, unknowns)
    if stop == window:
        return None
    done = slice(window, stop)
    batch = Stacked(
        readings.first,
        series.hulls[done],
        series.boxes[done],
        series.centers[done],
        series.shapes[done],
        "newton",
    )
    for place in range(max(len(batch) - window, 0), len(batch)):
        estimate, cut = batch[place], series.cut_limits[window + place].copy()
        known: tuple[Set, ...] = () if np.isnan(cut[0, 0]) else (trusted_box(*cut),)
        known = (shape.limits,) if isinstance(shape.limits, Ellipsoid) else known
        row = maker.row(readings.at(place)).within(*known)
        row = boxed(row, trusted_box(estimate.lower, estimate.upper)) if shape.windowed else row
        memory = (*memory[1:], Past(estimate.sets + known, estimate.lower, estimate.upper, row))
    return memory, batch


def _seeded(shape: Shape, memory: History, rows: Rows) -> Series:
    """Return a series that begins with the steps of the memory, and goes on with the rows."""
    goal, limits = shape.goal, shape.limits
    boxes, ellipsoids = goal.sides + goal.boxed * len(goal.weights), (not goal.boxed) * len(goal.weights)
    earlier = [np.zeros(0), *(past.row.links for past in memory[1:] if past.row)]
    ends = np.cumsum(list(map(len, earlier)))
    series = new_series(len(memory) + len(rows.ends), len(memory[0].lower), boxes, ellipsoids)._replace(
        window=len(memory),
        links=np.concatenate([*earlier, rows.links]),
        ends=np.concatenate([ends, ends[-1] + rows.ends]),
        limit_link=set_link(WITHIN, limits) if isinstance(limits, Ellipsoid) else np.zeros(0),
    )
    if limits is not None:
        series.limits[:] = limits.lower, limits.upper
    for k, past in enumerate(memory):
        series.hulls[k] = past.lower, past.upper
        for i, region in enumerate(past.held):
            if isinstance(region, Box):
                (series.boxes[k, i] if i < boxes else series.cut_limits[k])[:] = region.lower, region.upper
            elif i < boxes + ellipsoids:
                series.centers[k, i - boxes], series.shapes[k, i - boxes] = region.center, region.shape_matrix
    return series
