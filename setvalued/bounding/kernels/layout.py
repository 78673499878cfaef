"""A link: one piece of a lifted set, packed in a flat array so that a chain of them is one concatenation.

A link brings unknowns u of its own and computes ``output = matrix · [1; x; u]`` from the current state x.
Each unknown adds its square to one bound. Rows of `matrix` below the outputs add further signed squares.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import compiled, kernel
from setvalued.bounding.kernels.dense import cholesky
from setvalued.bounding.kernels.rounding import middle_and_radius

MOVE = 0  # The state becomes output + values.
OBSERVE = 1  # output = values. NaN drops an equation, and all NaN drops the link.
WITHIN = 2  # The same, for a set that holds the state.
MARK = 3  # The current state is the one to bound. Without a mark, the last one is.

#: The group of a bound that says ``Σ squares ≤ 1``. Bounds of model error say ``Σ ± squares ≤ 0``.
BALL = -1
HEADER = 8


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
    leaks: Array  # empty, or per output and state: the further rounding error for each unit of that state


def new_link(kind: int, size: int, outputs: int, unknowns: int, rows: int, bounds: int) -> Array:
    """Return a link of zeros for a state of length `size`, with `rows` rows below the outputs."""
    tables = 2 * outputs + unknowns + 3 * rows + 3 * bounds
    packed = np.zeros(HEADER + tables + (outputs + rows) * (1 + size + unknowns))
    packed[:5] = kind, outputs, unknowns, rows, bounds
    return packed


def count_unknowns(packed: Array) -> int:
    """Return how many unknowns and further rows one link has. It has no more bounds than that."""
    return int(packed[2] + packed[3])


def with_leaks(packed: Array, leaks: Array) -> Array:
    """Return the link of a matrix whose entries on the state are known only to within `leaks`."""
    longer = np.concatenate([packed, leaks.ravel()])
    longer[7] = leaks.size
    return longer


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
    leaks = groups + 3 * bounds
    end = leaks + int(chain[at + 7])
    return Link(
        int(chain[at]),
        end,
        int(chain[at + 5]),
        chain[at + 6],
        chain[values:errors],
        chain[errors:matrix],
        chain[matrix:owners].reshape((outputs + rows, 1 + size + unknowns)),
        chain[owners:weights],
        chain[weights:groups],
        chain[groups : groups + bounds],
        chain[groups + bounds : groups + 2 * bounds],
        chain[groups + 2 * bounds : leaks],
        chain[leaks:end],
    )


@kernel
def set_link_length(size: int, bounds: int) -> int:
    """Return the length of the link of a box, which has `size` bounds, or of an ellipsoid, which has one."""
    return HEADER + 3 * size + 3 * bounds + size * (1 + 2 * size)


@kernel
def _begin_set(chain: Array, at: int, kind: int, size: int, bounds: int) -> Link:
    """Write the link ``x = center + E u``, which defines the state or restricts it, but for center and E."""
    for i in range(at, at + set_link_length(size, bounds)):
        chain[i] = 0.0
    chain[at], chain[at + 1], chain[at + 2], chain[at + 4] = (
        float(kind),
        float(size),
        float(size),
        float(bounds),
    )
    link = open_link(chain, at, size)
    for j in range(bounds):
        link.groups[j], link.starts[j] = BALL, 1.0
    for i in range(size):
        link.owners[i], link.matrix[i, 1 + i] = min(i, bounds - 1), 0.0 if kind == MOVE else -1.0
    return link


@kernel
def write_box(chain: Array, at: int, kind: int, lower: Array, upper: Array) -> int:
    """Write the link of a box, with one bound for each coordinate. Return where it ends."""
    size = len(lower)
    link = _begin_set(chain, at, kind, size, size)
    for i in range(size):
        link.matrix[i, 0], link.matrix[i, 1 + size + i] = middle_and_radius(lower[i], upper[i])
    return link.end


@kernel
def write_ellipsoid(chain: Array, at: int, kind: int, center: Array, shape_matrix: Array) -> int:
    """Write the link of an ellipsoid, with one bound and a factor ``E E' ⪰ shape_matrix``. Return its end.

    The factor is that of ``shape_matrix + margin · its diagonal``. The margin exceeds the backward error
    of the factorization, and lets a flat ellipsoid through without a decision about its rank.
    """
    size = len(center)
    link = _begin_set(chain, at, kind, size, 1)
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
    return link.end


write_box_link, write_ellipsoid_link = compiled(write_box), compiled(write_ellipsoid)
