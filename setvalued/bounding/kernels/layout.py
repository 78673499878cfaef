"""A link: one piece of a lifted set, packed in a flat array so that a chain of them is one concatenation.

A link brings unknowns u of its own and computes ``output = matrix · [1; x; u]`` from the current state x.
Each unknown adds its square to one bound. Rows of `matrix` below the outputs add further signed squares.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array, frozen
from setvalued.bounding.kernels.compiling import compiled, kernel
from setvalued.bounding.kernels.dense import cholesky

MOVE = 0  # The state becomes output + values.
OBSERVE = 1  # output = values. NaN drops an equation, and all NaN drops the link.
MARK = 2  # The current state is the one to bound. Without a mark, the last one is.

#: The group of a bound that says ``Σ squares ≤ 1``. Bounds of model error say ``Σ ± squares ≤ 0``.
BALL = -1
HEADER = 7


class Link(NamedTuple):
    """Views into a packed link."""

    kind: int
    end: int  # where the next link begins
    signals: int  # so many rows after the outputs are the entries of q
    gain: float  # within a group, ‖p‖ and ‖q‖ are at most gain · ‖q without its feedthrough‖
    values: Array  # per output
    errors: Array  # per row of the matrix: the most that rounding has already changed it by
    matrix: Array
    owners: Array  # per unknown, then per further row: the bound that its square belongs to
    weights: Array  # per further row: the factor of its square
    groups: Array  # per bound: BALL, or the number of the block of p that is scaled as one
    starts: Array  # per bound: a multiplier that makes the link's own block positive definite
    free: Array  # per bound: 1 if its multiplier may be negative


def new_link(kind: int, size: int, outputs: int, unknowns: int, rows: int, bounds: int) -> Array:
    """Return a link of zeros for a state of length `size`, with `rows` rows below the outputs."""
    tables = 2 * outputs + unknowns + 3 * rows + 3 * bounds
    packed = np.zeros(HEADER + tables + (outputs + rows) * (1 + size + unknowns))
    packed[:5] = kind, outputs, unknowns, rows, bounds
    return packed


def set_signals(packed: Array, signals: int, gain: float) -> None:
    """Record the two header fields that only a link with model error needs."""
    packed[5], packed[6] = signals, gain


@kernel
def open_link(chain: Array, at: int, size: int) -> Link:
    """Return the link that begins at position `at`. Its values come first, then their errors."""
    outputs, unknowns = int(chain[at + 1]), int(chain[at + 2])
    rows, bounds = int(chain[at + 3]), int(chain[at + 4])
    values = at + HEADER
    errors = values + outputs
    matrix = errors + outputs + rows
    owners = matrix + (outputs + rows) * (1 + size + unknowns)
    weights = owners + unknowns + rows
    groups = weights + rows
    return Link(
        int(chain[at]),
        groups + 3 * bounds,
        int(chain[at + 5]),
        chain[at + 6],
        chain[values:errors],
        chain[errors:matrix],
        chain[matrix:owners].reshape((outputs + rows, 1 + size + unknowns)),
        chain[owners:weights],
        chain[weights:groups],
        chain[groups : groups + bounds],
        chain[groups + bounds : groups + 2 * bounds],
        chain[groups + 2 * bounds : groups + 3 * bounds],
    )


@cache
def blank_set_link(kind: int, size: int, bounds: int) -> Array:
    """Return the link ``x = center + E u``, which defines the state or restricts it, to copy and fill in."""
    packed = new_link(kind, size, size, size, 0, bounds)
    link = open_link(packed, 0, size)
    link.groups[:], link.starts[:], link.owners[:] = BALL, 1, np.arange(size) % bounds
    if kind == OBSERVE:
        link.matrix[:, 1 : 1 + size] = -np.eye(size)
    return frozen(packed)


@kernel
def fill_box(packed: Array, lower: Array, upper: Array) -> None:
    """Fill in the link of a box: one bound for each coordinate."""
    size = len(lower)
    link = open_link(packed, 0, size)
    for i in range(size):
        center = 0.5 * lower[i] + 0.5 * upper[i]
        link.matrix[i, 0] = center
        link.matrix[i, 1 + size + i] = max(upper[i] - center, center - lower[i]) * (1 + 2 * EPSILON)


@kernel
def fill_ellipsoid(packed: Array, center: Array, shape_matrix: Array) -> None:
    """Fill in the link of an ellipsoid: one bound, and a factor with ``E E' ⪰ shape_matrix``.

    The factor is that of ``shape_matrix + margin · its diagonal``. The margin exceeds the backward error
    of the factorization, and lets a flat ellipsoid through without a decision about its rank.
    """
    size = len(center)
    link = open_link(packed, 0, size)
    E = np.empty((size, size))
    margin = (size + 2) * (size + 2) * EPSILON
    while margin < math.inf:
        for i in range(size):
            for j in range(i):
                E[i, j] = shape_matrix[i, j]
            E[i, i] = shape_matrix[i, i] * (1 + margin) if shape_matrix[i, i] > 0 else 1.0
        if cholesky(E):
            break
        margin *= 8
    for i in range(size):
        link.matrix[i, 0] = center[i]
        for j in range(i + 1):
            entry = E[i, j] if shape_matrix[i, i] > 0 else 0.0
            link.matrix[i, 1 + size + j] = entry if margin < math.inf else math.nan


fill_box_link, fill_ellipsoid_link = compiled(fill_box), compiled(fill_ellipsoid)
