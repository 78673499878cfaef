"""Many steps without leaving compiled code: the sets of earlier steps start each new chain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import keep_compact, kernel
from setvalued.bounding.kernels.layout import MOVE, WITHIN, write_box, write_ellipsoid
from setvalued.bounding.kernels.rounding import axis_corners
from setvalued.bounding.quadratic.programs import Answers


class Series(NamedTuple):
    """Steps, of which the first `window` are done, with room for the answers of the others."""

    window: int
    links: Array
    ends: NDArray[np.intp]  # per step: where its links end
    limits: Array  # the corners of a box that the state never leaves
    limit_link: Array  # empty, or the link of an ellipsoid that it never leaves
    hulls: Array
    boxes: Array  # the box of sides, or else boxes in the place of the ellipsoids
    centers: Array
    shapes: Array
    cut_limits: Array  # per step: the box of limits that joined its premises, or NaN


def new_series(steps: int, size: int, boxes: int, ellipsoids: int) -> Series:
    """Return a series with no links and no limits."""
    return Series(
        0,
        np.zeros(0),
        np.zeros(steps, np.intp),
        np.outer([-np.inf, np.inf], np.ones(size)),
        np.zeros(0),
        np.zeros((steps, 2, size)),
        np.zeros((steps, boxes, 2, size)),
        np.zeros((steps, ellipsoids, size)),
        np.zeros((steps, ellipsoids, size, size)),
        np.full((steps, 2, size), np.nan),
    )


#: With this, a chain is solved once, as it stands.
NO_SERIES = new_series(0, 0, 0, 0)


@kernel
def assemble(chain: Array, series: Series, step: int) -> int:
    """Write the chain of one step, as `Premises.chain` would. Return its length."""
    keep_compact()
    first, at = step - series.window, 0
    for b in range(series.boxes.shape[1]):
        at = write_box(
            chain, at, WITHIN if at else MOVE, series.boxes[first, b, 0], series.boxes[first, b, 1]
        )
    for e in range(series.centers.shape[1]):
        at = write_ellipsoid(
            chain, at, WITHIN if at else MOVE, series.centers[first, e], series.shapes[first, e]
        )
    for k in range(first, step + 1):
        if k > first:
            at = _append(chain, at, series.links[series.ends[k - 1] : series.ends[k]])
        box = series.hulls[k] if first < k < step else series.cut_limits[k]
        if not np.isnan(box[0, 0]):
            at = write_box(chain, at, WITHIN, box[0], box[1])
        at = _append(chain, at, series.limit_link)
    return at


@kernel
def _append(chain: Array, at: int, links: Array) -> int:
    for i in range(len(links)):
        chain[at + i] = links[i]
    return at + len(links)


@kernel
def keep(answers: Answers, series: Series, step: int) -> int:
    """Keep one step's answers. Return 1 if it is done, 0 to solve it again with limits, or −1 if none fit."""
    keep_compact()
    cut, hull = series.cut_limits[step], series.hulls[step]
    again, limits = False, series.limits if np.isnan(cut[0, 0]) else cut
    first_try = np.isnan(cut[0, 0]) and not len(series.limit_link)
    for j in range(hull.shape[1]):
        hull[0, j], hull[1, j] = max(answers.hull[0, j], limits[0, j]), min(answers.hull[1, j], limits[1, j])
        if hull[0, j] > hull[1, j]:
            return -1
        again |= first_try and (hull[0, j] > answers.hull[0, j] or hull[1, j] < answers.hull[1, j])
    for j in range(hull.shape[1]):
        if again:
            cut[0, j], cut[1, j] = hull[0, j], hull[1, j]
        for b in range(series.boxes.shape[1]):
            box = series.boxes[step, b]
            if answers.sides.shape[1]:
                box[0, j], box[1, j] = answers.sides[0, j], answers.sides[1, j]
            else:
                box[0, j], box[1, j] = axis_corners(answers.centers[b, j], answers.shapes[b, j, j])
        for e in range(series.centers.shape[1]):
            series.centers[step, e, j] = answers.centers[e, j]
            for k in range(hull.shape[1]):
                series.shapes[step, e, j, k] = answers.shapes[e, j, k]
    return 0 if again else 1
