"""Rebuild a set from multipliers. This, and no solver, is what the guarantee rests on.

Every feasible ξ has ``ξ' (Σ θ_j Q_j) ξ ≤ 0``. With ``A = L L'`` and ``g = L⁻¹ b`` that reads
``‖L'z + g‖² ≤ ρ = g'g − c``. Since ``|z_i| ≤ 1``, each rounding error is a known amount added to ρ.

The programs of one projected set are numbered: first the lower and the upper side of each state, then the
ellipsoids.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.numerics.compiling import inlined, kernel
from setvalued.numerics.dense import absolute_sum, multiply, power_of_two_above, solve_lower, square_sum
from setvalued.numerics.intervals import add_outward, axis_corners
from setvalued.solvers.s_procedure.lifting import Projected, factor_weighted_sum

#: The least share by which an ellipsoid grows to take in the rounding of its center.
LEAST_GROWTH = 1e-10


@kernel
def complete_square(
    projected: Projected, multipliers: Array, tilt: Array
) -> tuple[float, Array, Array, Array]:
    """Return ρ, L, g and each row's reach in ``‖L'z + g‖² ≤ ρ − 2 tilt'z``.

    ρ is NaN if the multipliers are not admissible. With no tilt, ``ρ < 0`` proves that the set is empty.
    """
    admissible, L, top = factor_weighted_sum(projected, multipliers)
    size = len(L)
    g, reach = np.empty((1, size)), np.zeros(size)
    for k in range(size):
        g[0, k] = top[1 + k] - tilt[k]
    solve_lower(L, g)
    for i in range(size):
        reach[i] += abs(g[0, i])
        for k in range(i + 1):
            reach[k] += abs(L[i, k])
    # Twice the backward error of the factorization: once for A, and once more for a scaling S inside it
    # that is positive definite only to within that error.
    rounding = abs(top[0])
    for k in range(size):
        rounding += 2 * reach[k] * reach[k]
    rounding *= (size + 4) * EPSILON
    for j in range(len(multipliers)):
        admissible = admissible and (multipliers[j] >= 0 or projected.bounds[j].free)
        rounding += abs(multipliers[j]) * projected.bounds[j].slack
    rho = (square_sum(g) - top[0]) + rounding
    return rho if admissible and abs(rho) < math.inf else math.nan, L, g[0], reach


@kernel
def side_from_multipliers(projected: Projected, multipliers: Array, j: int, scale: float) -> float:
    """Return the upper bound on state j that the multipliers prove, or the lower if `scale` is negative.

    `scale` is a power of two, and the multipliers are those of the objective ``x_j / scale``.
    """
    row = projected.C[j]
    tilt = np.empty(len(row) - 1)
    for k in range(len(tilt)):
        tilt[k] = 0.5 * row[1 + k] / scale
    offset = scale * complete_square(projected, multipliers, tilt)[0]
    margin = projected.errors[j] + 2 * EPSILON * (abs(row[0]) + abs(offset))
    return add_outward(
        projected.center[j], row[0] + offset + math.copysign(margin, scale), math.copysign(1, scale)
    )


@kernel
def ellipsoid_from_multipliers(
    projected: Projected, multipliers: Array, weights: Array, center: Array, shape: Array
) -> float:
    """Write the ellipsoid that the multipliers prove to `center` and `shape`, and return ρ.

    They are ``c0 − C1 A⁻¹ b`` and ``ρ C1 A⁻¹ C1'``, widened for rounding in the way that costs the least
    under `weights`. Nothing is written unless ``ρ ≥ 0``.
    """
    C = projected.C
    states, size = C.shape[0], C.shape[1] - 1
    rho, L, g, reach = complete_square(projected, multipliers, np.zeros(size))
    if not rho >= 0:
        return rho
    Y, blur = np.empty((states, size)), np.empty(states)
    for j in range(states):
        for k in range(size):
            Y[j, k] = C[j, 1 + k]
    solve_lower(L, Y)
    multiply(Y, Y.T, shape)
    unit = (size + 4) * EPSILON
    width = error = 0.0
    for j in range(states):
        shift = magnitude = 0.0
        for k in range(size):
            shift += Y[j, k] * g[k]
            magnitude += abs(Y[j, k]) * reach[k]
        center[j] = projected.center[j] + (C[j, 0] - shift)
        placing = EPSILON * (abs(center[j]) + abs(C[j, 0]))
        blur[j] = states * (projected.errors[j] + unit * magnitude + placing) ** 2
        width, error = width + weights[j] * rho * shape[j, j], error + weights[j] * blur[j]
    # For any η > 0, the sum of two ellipsoids lies in that of (1 + η) P1 + (1 + 1/η) P2.
    eta = max(math.sqrt(error / width), LEAST_GROWTH) if width > error else 1.0
    for j in range(states):
        for k in range(j):
            shape[j, k] = shape[k, j] = (1 + eta) * rho * shape[j, k]
        shape[j, j] = ((1 + eta) * rho * shape[j, j] + (1 + 1 / eta) * blur[j]) * (1 + 2 * states * unit)
    return rho


@kernel
def proves_empty(projected: Projected, multipliers: Array) -> bool:
    """Tell whether the multipliers give ρ < 0."""
    return complete_square(projected, multipliers, np.zeros(projected.rows.shape[1] - 1))[0] < 0


class Answers(NamedTuple):
    """The answers. `multipliers` are in the model's units, and scaled to ρ = 1 for an ellipsoid."""

    stalled: Array  # 1 for each program that Newton has not solved
    multipliers: Array
    sides: Array  # lower and upper, or no columns
    centers: Array
    shapes: Array
    hull: Array  # the corners of a box around the intersection of all the answers


def new_answers(size: int, bounds: int, sides: bool, ellipsoids: int) -> Answers:
    """Return room for the answers, with at most so many bounds."""
    programs = 2 * size * sides + ellipsoids
    return Answers(
        np.zeros(programs),
        np.zeros((programs, bounds)),
        np.zeros((2, size * sides)),
        np.zeros((ellipsoids, size)),
        np.zeros((ellipsoids, size, size)),
        np.zeros((2, size)),
    )


@kernel
def side_scale(projected: Projected, program: int) -> float:
    """Return the power of two that brings a side's objective to order one, negated for a lower side."""
    j = program // 2
    norm = math.sqrt(square_sum(projected.C[j : j + 1, 1:]))
    return power_of_two_above(max(0.5 * norm, projected.errors[j])) * (1.0 if program % 2 else -1.0)


@kernel
def ellipsoid_weights(projected: Projected, answers: Answers, weights: Array, relative: bool) -> Array:
    """Return the weights of an ellipsoid. Relative ones count each state in units of its own width."""
    scaled = weights.copy()
    if relative:
        for j in range(len(weights)):
            width = absolute_sum(projected.C[j, 1:])
            if answers.sides.shape[1]:
                width = max(answers.sides[1, j] - answers.sides[0, j], 1e-4 * width)
            scaled[j] /= max(width, 1e3 * projected.errors[j]) ** 2
    return scaled


@kernel
def ellipsoid_scale(projected: Projected, weights: Array) -> float:
    """Return the number that brings an ellipsoid's objective to order one."""
    total = 0.0
    for j in range(len(weights)):
        total += weights[j] * (square_sum(projected.C[j : j + 1, 1:]) + projected.errors[j] ** 2)
    return total


@kernel
def program_targets(
    projected: Projected, answers: Answers, program: int, weights: Array, relative: bool
) -> Array:
    """Return a program's targets, as `newton` defines them, scaled to order one."""
    C, first = projected.C, 2 * answers.sides.shape[1]
    targets = np.zeros((1 if program < first else 1 + len(C), C.shape[1] - 1))
    if program < first:
        scale = 0.5 / side_scale(projected, program)
        for k in range(targets.shape[1]):
            targets[0, k] = scale * C[program // 2, 1 + k]
        return targets
    scaled = ellipsoid_weights(projected, answers, weights[program - first], relative)
    total = ellipsoid_scale(projected, scaled)
    for j in range(len(C)):
        scale = math.sqrt(scaled[j]) / math.sqrt(total)
        for k in range(targets.shape[1]):
            targets[1 + j, k] = scale * C[j, 1 + k]
    return targets


@inlined
def rebuild(
    projected: Projected, answers: Answers, program: int, weights: Array, relative: bool, multipliers: Array
) -> float:
    """Write what the multipliers prove to `answers`, and return the program's objective.

    It is NaN if they are not admissible. An ellipsoid's is −∞ if they prove that the set is empty.
    """
    first = 2 * answers.sides.shape[1]
    if program < first:
        scale = side_scale(projected, program)
        side = side_from_multipliers(projected, multipliers, program // 2, scale)
        answers.sides[program % 2, program // 2] = side
        objective, scale = side if scale > 0 else -side, abs(scale)
    else:
        center, shape = answers.centers[program - first], answers.shapes[program - first]
        scaled = ellipsoid_weights(projected, answers, weights[program - first], relative)
        rho = ellipsoid_from_multipliers(projected, multipliers, scaled, center, shape)
        if not rho >= 0:
            return -math.inf if rho < 0 else math.nan
        objective, scale = 0.0, 1.0 / rho
        for j in range(len(center)):
            objective += scaled[j] * shape[j, j]
    for j in range(len(multipliers)):
        answers.multipliers[program, j] = multipliers[j] * scale * projected.bounds[j].unit
    return objective if abs(objective) < math.inf else math.nan


def scaled_multipliers(projected: Projected, answers: Answers, program: int) -> Array:
    """Return the multipliers of an answer as a proposal that would give it again."""
    scale = abs(side_scale(projected, program)) if program < 2 * answers.sides.shape[1] else 1.0
    return answers.multipliers[program, : len(projected.bounds)] / projected.bounds["unit"] / scale


@kernel
def adopt(
    projected: Projected,
    answers: Answers,
    program: int,
    weights: Array,
    relative: bool,
    proposal: Array,
    start: Array,
    accurate: bool,
) -> float:
    """Like `rebuild`, for any proposal at all: it is blended with the admissible `start` as far as helps.

    An `accurate` proposal is blended no further than it takes to make it admissible.
    """
    multipliers, blend = proposal.copy(), np.empty(len(start))
    for j in range(len(start)):
        if not abs(multipliers[j]) < 1e100 or (multipliers[j] < 0 and not projected.bounds[j].free):
            multipliers[j] = 0.0
    unit = max(absolute_sum(multipliers), 1e-3) / absolute_sum(start)
    share, best, lowest = 0.0, 0.0, math.inf
    while True:
        last = share > 1e4
        for j in range(len(start)):
            blend[j] = multipliers[j] + (best if last else share) * unit * start[j]
        objective = rebuild(projected, answers, program, weights, relative, blend)
        if last or objective == -math.inf or (accurate and not math.isnan(objective)):
            return objective
        if objective < lowest:
            best, lowest = share, objective
        share = max(3 * share, 1e-16)


@kernel
def intersect(answers: Answers) -> bool:
    """Fill in the hull. Return False if its corners cross, which proves the set empty."""
    crossed = 0
    for j in range(answers.hull.shape[1]):
        lower, upper = -math.inf, math.inf
        if answers.sides.shape[1]:
            lower, upper = answers.sides[0, j], answers.sides[1, j]
        for e in range(len(answers.centers)):
            least, most = axis_corners(answers.centers[e, j], answers.shapes[e, j, j])
            lower, upper = max(lower, least), min(upper, most)
        answers.hull[0, j], answers.hull[1, j] = lower, upper
        crossed += lower > upper
    return crossed == 0
