"""The curved band of states that one reading allows, for a model of two states. It is drawn from a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from setvalued.arrays import Array
from setvalued.models.model import AnySensor
from setvalued.models.stage import Stage

GRID = 300


def draw_band(
    axes: Axes,
    sensor: AnySensor,
    stage: Stage,
    values: Array,
    u: Any,
    view: Array,
    pair: list[int],
    **style: Any,
) -> None:
    """Shade, within the rectangle `view`, where each measured value is within its noise of the sensor's."""
    grid = np.array(np.meshgrid(*np.linspace(view[0], view[2], GRID).T))
    x = grid[np.argsort(pair)]
    curved = sensor.graph.evaluate(x, u) if sensor.graph else [0.0] * len(values)
    for j in np.flatnonzero(np.isfinite(values) & (stage.uncertainty is None)):
        above, below = (sum(n.support(side * stage.noise_gain[j]) for n in stage.noises) for side in (1, -1))
        off = values[j] - curved[j] - np.tensordot(stage.matrix[j], x, 1) - (above - below) / 2
        reach = (above + below) / 2
        if sensor.period is not None and (period := sensor.period[j]):
            off -= period * np.round(off / period)
            off[np.abs(off) > period / 4 + reach / 2] = np.nan  # No contour may follow the jump.
        if np.isfinite(off).any():
            if reach:
                axes.contourf(*grid, off, [-reach, reach], colors=[style["facecolor"]])
            axes.contour(
                *grid, off, sorted({-reach, reach}), colors=[style["edgecolor"]], linestyles=[style["ls"]]
            )
            axes.fill([], [], **style)
