"""Many steps of a constant model without leaving compiled code: each step's sets start the next chain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import kernel
from setvalued.bounding.kernels.layout import fill_box, fill_ellipsoid, open_link
from setvalued.bounding.quadratic.programs import Answers


class Series(NamedTuple):
    """Where a measurement stands in the chain, a measurement per step, and room for each step's answers."""

    slots: NDArray[np.intp]
    measurements: Array
    hulls: Array
    centers: Array
    shapes: Array


def new_series(measurements: Array, size: int, ellipsoids: int) -> Series:
    """Return a series whose slots are still to be set."""
    steps = len(measurements)
    room = (
        np.zeros((steps, 2, size)),
        np.zeros((steps, ellipsoids, size)),
        np.zeros((steps, ellipsoids, size, size)),
    )
    return Series(np.zeros(0, np.intp), measurements, *room)


#: With this, a chain is solved once, as it stands.
NO_SERIES = new_series(np.zeros((0, 0)), 0, 0)


@kernel
def carry_over(chain: Array, answers: Answers, series: Series, step: int) -> None:
    """Keep the answers of one step. Then turn the chain, which begins with such sets, into the next one's."""
    size, at = answers.hull.shape[1], 0
    for j in range(size):
        series.hulls[step, 0, j], series.hulls[step, 1, j] = answers.hull[0, j], answers.hull[1, j]
        for e in range(len(answers.centers)):
            series.centers[step, e, j] = answers.centers[e, j]
            for k in range(size):
                series.shapes[step, e, j, k] = answers.shapes[e, j, k]
    if answers.sides.shape[1]:
        fill_box(chain, answers.sides[0], answers.sides[1])
        at = open_link(chain, at, size).end
    for e in range(len(answers.centers)):
        fill_ellipsoid(chain[at:], answers.centers[e], answers.shapes[e])
        at = open_link(chain, at, size).end
    if step + 1 < len(series.measurements):
        for i in range(len(series.slots)):
            chain[series.slots[i]] = series.measurements[step + 1, i]
