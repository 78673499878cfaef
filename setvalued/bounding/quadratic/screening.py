"""Many sensors at the cost of a few.

A sensor's unknowns touch only the state, and at the optimum most sensors have multipliers of zero. So
solve with a few, test the others at the dual solution with their own unknowns at zero, add those that it
violates most, and repeat. When none is violated, the solution is that of the whole program.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import in_place, inlined, kernel
from setvalued.bounding.kernels.dense import absolute_sum
from setvalued.bounding.quadratic.lifting import BOUND, SQUARE
from setvalued.bounding.quadratic.newton import ACCEPTABLE, BARRIER, CAREFUL, PLAIN, newton
from setvalued.bounding.quadratic.projection import (
    SOLVED,
    STALLED,
    Projected,
    admissible_multipliers,
    structure,
)

Indices = NDArray[np.int64]


@kernel
def _optional(projected: Projected) -> Array:
    """Mark the measuring links whose remaining unknowns appear in no other link's bounds, nor in C."""
    rows, squares, C = projected.rows, projected.squares, projected.C
    optional = np.zeros(projected.bounds[-1].link + 1)
    for bound in projected.bounds:
        optional[bound.link] = bound.measures
    for k, origin in enumerate(projected.origins):
        link = squares[origin].link
        for i in range(len(rows)):
            if rows[i, 1 + k] != 0 and squares[i].link != link:
                optional[link] = 0
        for j in range(len(C)):
            if C[j, 1 + k] != 0:
                optional[link] = 0
    return optional


@kernel
def _without(
    projected: Projected, targets: Array, left_out: Array, bound_places: Indices, row_places: Indices
) -> tuple[Projected, Array]:
    """Return the program without some links. Write the new place of each bound and row, or −1."""
    status, all_rows, all_squares, all_bounds, C, errors, origins, _, center, _ = projected
    squares, bounds = np.zeros(len(all_squares), SQUARE), np.zeros(len(all_bounds), BOUND)
    count = height = size = 0
    for j in range(len(bounds)):
        bounds[count], bound_places[j] = all_bounds[j], -1
        if not left_out[all_bounds[j].link]:
            bound_places[j], count = count, count + 1
    for i in range(len(squares)):
        squares[height], row_places[i] = all_squares[i], -1
        if not left_out[all_squares[i].link]:
            squares[height].owner = bound_places[all_squares[i].owner]
            row_places[i], height = height, height + 1
    columns = np.zeros(1 + len(origins), np.int64)
    for k in range(len(origins)):
        if row_places[origins[k]] >= 0:
            size += 1
            columns[size] = 1 + k
    rows, fewer = np.zeros((height, 1 + size)), np.zeros((len(targets), size))
    for i in range(len(squares)):
        for k in range(1 + size if row_places[i] >= 0 else 0):
            rows[row_places[i], k] = all_rows[i, columns[k]]
    for c in range(len(targets)):
        for k in range(size):
            fewer[c, k] = targets[c, columns[1 + k] - 1]
    part = Projected(status, rows, squares[:height], bounds[:count], C, errors, origins, False, center, False)
    return part, fewer


@kernel
def _violations(projected: Projected, row_places: Indices, U: Array, spread: Array, links: int) -> Array:
    """Return by how much the dual solution violates each link that was left out.

    Every unknown has a row of its own among the bounds, so U and `spread` hold the unknowns' moments.
    """
    squares, bounds, origins = projected.squares, projected.bounds, projected.origins
    excess, worst, values = np.zeros(len(bounds)), np.zeros(links), np.zeros(len(U))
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
            excess[squares[i].owner] += squares[i].weight * square
    for j in range(len(excess)):
        if not bounds[j].free:
            worst[bounds[j].link] = max(worst[bounds[j].link], excess[j] - bounds[j].limit)
    return worst


@in_place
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


@inlined
def propose(projected: Projected, targets: Array, start: Array, iterations: int) -> tuple[int, Array]:
    """Return a status and multipliers for one program."""
    left_out = _optional(projected) if projected.crowded else start[:0]
    batch = 2 * len(projected.C) + 2
    bound_places, row_places = np.zeros(len(start), np.int64), np.zeros(len(projected.rows), np.int64)
    while True:
        part, fewer, begin, screening = projected, targets, start, absolute_sum(left_out) > 0
        if screening:
            part, fewer = _without(projected, targets, left_out, bound_places, row_places)
            begin = admissible_multipliers(part)
        # An ellipsoid's trace term is itself a barrier in most directions, and doing without is cheaper.
        convex, free = structure(part.bounds)
        manner = BARRIER if not convex and (len(targets) == 1 or free > 0) else PLAIN
        found, lowest = begin, math.inf
        while True:
            status, objective, attempt, U, spread = newton(part, fewer, begin, manner, iterations)
            # Rounding can hide that a solve is done. Two different paths that end at one value show it.
            if status == STALLED and abs(objective - lowest) < ACCEPTABLE * min(abs(lowest), 1.0):
                status = SOLVED
            if objective < lowest:
                found, lowest = attempt, objective
            if status != STALLED or manner == CAREFUL:
                break
            manner += 1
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
