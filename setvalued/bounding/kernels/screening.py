"""Many sensors at the cost of a few.

A sensor's unknowns touch only the state, and at the optimum most sensors have multipliers of zero. So
solve with a few, test the others at the dual solution with their own unknowns at zero, add those that it
violates most, and repeat. When none is violated, the solution is that of the whole program.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import kernel
from setvalued.bounding.kernels.dense import absolute_sum
from setvalued.bounding.kernels.lifting import new_bounds
from setvalued.bounding.kernels.newton import ACCEPTABLE, newton
from setvalued.bounding.kernels.projection import SOLVED, STALLED, Projected, admissible_multipliers

Indices = NDArray[np.int64]


@kernel
def _optional(projected: Projected) -> Array:
    """Mark the measuring links whose remaining unknowns appear in no other link's bounds, nor in C."""
    bounds, rows = projected.bounds, projected.rows
    optional = np.zeros(bounds.links[-1] + 1)
    if not projected.crowded:
        return optional
    for j in range(len(bounds.links)):
        optional[bounds.links[j]] = bounds.measures[j]
    for k in range(len(projected.origins)):
        link = bounds.links[bounds.owners[projected.origins[k]]]
        for i in range(len(rows)):
            if rows[i, 1 + k] != 0 and bounds.links[bounds.owners[i]] != link:
                optional[link] = 0
        for j in range(len(projected.C)):
            if projected.C[j, 1 + k] != 0:
                optional[link] = 0
    return optional


@kernel
def _kept(left_out: Array, links: Indices, owners: Indices) -> tuple[Indices, int]:
    """Number the items whose bound stays, and give −1 to the others. Also return how many stay."""
    places, count = np.empty(len(owners), np.int64), 0
    for i in range(len(owners)):
        places[i] = -1 if left_out[links[owners[i]]] else count
        count += places[i] >= 0
    return places, count


@kernel
def _without(
    projected: Projected, targets: Array, left_out: Array
) -> tuple[Projected, Array, Indices, Indices]:
    """Return the program without some links, and the new place of each bound and of each row."""
    old = projected.bounds
    bound_places, count = _kept(left_out, old.links, np.arange(len(old.links)))
    row_places, height = _kept(left_out, old.links, old.owners)
    columns, size = np.zeros(1 + len(projected.origins), np.int64), 0
    for k in range(len(projected.origins)):
        if row_places[projected.origins[k]] >= 0:
            size += 1
            columns[size] = 1 + k
    bounds, slack = new_bounds(height, count), np.zeros(count)
    for j in range(len(old.links)):
        place = bound_places[j]
        if place >= 0:
            bounds.limits[place], bounds.free[place], slack[place] = (
                old.limits[j],
                old.free[j],
                projected.slack[j],
            )
            bounds.starts[place], bounds.depths[place] = old.starts[j], old.depths[j]
    rows, fewer = np.zeros((height, 1 + size)), np.zeros((len(targets), size))
    for i in range(len(old.owners)):
        place = row_places[i]
        if place >= 0:
            bounds.owners[place], bounds.weights[place] = bound_places[old.owners[i]], old.weights[i]
            for k in range(1 + size):
                rows[place, k] = projected.rows[i, columns[k]]
    for c in range(len(targets)):
        for k in range(size):
            fewer[c, k] = targets[c, columns[1 + k] - 1]
    part = Projected(
        projected.status, rows, bounds, slack, projected.C, projected.errors, projected.origins, False
    )
    return part, fewer, bound_places, row_places


@kernel
def _violations(projected: Projected, row_places: Indices, U: Array, spread: Array, links: int) -> Array:
    """Return by how much the dual solution violates each link that was left out.

    Every unknown has a row of its own among the bounds, so U and `spread` hold the unknowns' moments.
    """
    bounds, origins = projected.bounds, projected.origins
    excess, worst, values = np.zeros(len(bounds.limits)), np.zeros(links), np.zeros(len(U))
    for i in range(len(row_places)):
        if row_places[i] < 0:
            row, square = projected.rows[i], 0.0
            for c in range(len(U)):
                values[c] = 0.0 if c else row[0]
            for k in range(len(origins)):
                a = row_places[origins[k]]
                if row[1 + k] != 0 and a >= 0:
                    for c in range(len(U)):
                        values[c] += row[1 + k] * U[c, a]
                    for m in range(len(origins)):
                        b = row_places[origins[m]]
                        if b >= 0:
                            square += row[1 + k] * row[1 + m] * spread[a, b]
            for c in range(len(U)):
                square += values[c] * values[c]
            excess[bounds.owners[i]] += bounds.weights[i] * square
    for j in range(len(excess)):
        if not bounds.free[j]:
            worst[bounds.links[j]] = max(worst[bounds.links[j]], excess[j] - bounds.limits[j])
    return worst


@kernel
def _admit(worst: Array, left_out: Array, most: int) -> int:
    """Bring back up to `most` links, the most violated first. Return how many."""
    for count in range(most):
        link = 0
        for other in range(len(worst)):
            if worst[other] > worst[link]:
                link = other
        if not worst[link] > 0.1 * ACCEPTABLE:
            return count
        worst[link] = left_out[link] = 0
    return most


@kernel
def propose(projected: Projected, targets: Array, start: Array, iterations: int) -> tuple[int, Array]:
    """Return a status and multipliers for one program."""
    left_out, batch = _optional(projected), 2 * len(projected.C) + 2
    part, fewer, begin = projected, targets, start
    bound_places = row_places = projected.origins
    while True:
        screening = absolute_sum(left_out) > 0
        if screening:
            part, fewer, bound_places, row_places = _without(projected, targets, left_out)
            begin = admissible_multipliers(part)
        else:
            part, fewer, begin = projected, targets, start
        # An ellipsoid's trace term is itself a barrier in most directions, and doing without is cheaper.
        convex = absolute_sum(part.bounds.limits) == len(begin)
        barrier = not convex and (len(targets) == 1 or absolute_sum(part.bounds.free) > 0)
        while True:
            status, found, U, spread = newton(part, fewer, begin, barrier, iterations)
            if status != STALLED or barrier:
                break
            barrier = True
        if not screening:
            return status, found
        worst = _violations(projected, row_places, U, spread, len(left_out))
        if status != SOLVED or not _admit(worst, left_out, batch):
            # A trace of the start keeps A positive definite in the unknowns that were left out.
            multipliers, trace = start.copy(), 1e-14 * absolute_sum(found)
            for j in range(len(start)):
                multipliers[j] = trace * start[j] + (found[bound_places[j]] if bound_places[j] >= 0 else 0.0)
            return status, multipliers
        batch += batch // 2
