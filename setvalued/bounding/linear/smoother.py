"""The linear solve of the interior-point method: a Kalman filter, and a Bryson–Frazier pass back.

The covariance is kept as ``L D L'`` with a unit lower triangle, after Bierman (1977) and Thornton (1976),
since the variances of one iteration span thirty orders of magnitude.
"""

from __future__ import annotations

from setvalued.bounding.kernels.compiling import in_place
from setvalued.bounding.linear.lanes import Lanes, Plain, Table, everywhere, if_less, in_any_lane, past, root
from setvalued.bounding.linear.tape import (
    BEFORE,
    BODY,
    COEFFICIENTS,
    GAINS,
    INPUTS,
    INVERSE,
    KIND,
    LOOSE,
    MIDDLE,
    MOTION,
    MULTIPLIER,
    NOISES,
    OUTPUTS,
    READING,
    STEP,
    STORE,
    UNKNOWN,
    WEIGHTED,
)
from setvalued.bounding.linear.work import FIELDS, LIVE, MEAN, SLOPE, TILT, VARIANCE, Work

#: Keeps a variance that has died out from being zero.
LEAST_VARIANCE = 1e-280


@in_place
def find_gains(work: Work) -> None:
    """Run the filter's covariances through the tape, and store each reading's gain."""
    L, W, D, weights, stride = work.L, work.W, work.D, work.x, work.stride
    for i in range(stride * (stride + 1)):  # D and then L. The first motion multiplies them by zero.
        D[i] = 0.0
    for o in range(len(work.plan)):
        line = work.plan[o]
        body, z = past(work.tape, line[BODY]), past(work.unknowns, FIELDS * line[UNKNOWN])
        inputs, outputs, noises = line[INPUTS], line[OUTPUTS], line[NOISES]
        if line[KIND] == MOTION:
            columns = inputs + noises
            for i in range(outputs):
                for j in range(inputs):
                    total = everywhere(body[i * columns + j])
                    for k in range(j + 1, inputs):
                        total += body[i * columns + k] * L[k * stride + j]
                    W[i * stride + j] = total
                for j in range(inputs, columns):
                    W[i * stride + j] = body[i * columns + j]
            for j in range(inputs):
                weights[j] = D[j]
            for c in range(noises):
                weights[inputs + c] = z[FIELDS * c + VARIANCE]
                size = body[outputs * (columns + 2) + c]
                if size > 1:
                    _flatten(past(W, inputs + c), outputs, stride, past(z, FIELDS * c), int(size))
            _orthogonalize(W, weights, outputs, columns, stride, L, D, work.y)
        elif line[KIND] == READING:
            _update(body, z[VARIANCE], outputs, inputs, stride, L, D, past(work.stores, line[STORE]))
        elif in_any_lane(_bounded_early(work, line[STEP])):
            here = _bounded_early(work, line[STEP])
            for j in range(inputs):
                total = work.direction[j]
                for i in range(j + 1, inputs):
                    total += L[i * stride + j] * work.direction[i]
                total *= D[j]
                weights[j] = total
                for k in range(j):
                    total += L[j * stride + k] * weights[k]
                work.pull[j] = if_less(0.0, here, total, work.pull[j])


@in_place
def _bounded_early(work: Work, row: int) -> Lanes:
    """Return a positive number in the lanes that bound this row, and use later ones too."""
    return if_less(abs(work.rows[0] - row), 0.5, work.rows[1] - row, 0.0)


@in_place
def _flatten(W: Table, rows: int, stride: int, z: Table, size: int) -> None:
    """Multiply a ball's columns by the root of ``I − 2 v v' / (1 + 2 v'v)``, with v its tilt."""
    square = everywhere(1.0)
    for c in range(size):
        square += 2.0 * z[FIELDS * c + TILT] * z[FIELDS * c + TILT]
    share = 2.0 / (square + root(square))
    for i in range(rows):
        along = everywhere(0.0)
        for c in range(size):
            along += W[i * stride + c] * z[FIELDS * c + TILT]
        for c in range(size):
            W[i * stride + c] -= share * along * z[FIELDS * c + TILT]


@in_place
def _orthogonalize(
    W: Table, weights: Table, rows: int, columns: int, stride: int, L: Table, D: Table, scaled: Table
) -> None:
    """Factor ``W diag(weights) W'`` by Gram–Schmidt on the rows of W."""
    for i in range(rows):
        square = everywhere(LEAST_VARIANCE)
        for c in range(columns):
            scaled[c] = W[i * stride + c] * weights[c]
            square += scaled[c] * W[i * stride + c]
        D[i], inverse = square, 1.0 / square
        for j in range(i + 1, rows):
            share = everywhere(0.0)
            for c in range(columns):
                share += W[j * stride + c] * scaled[c]
            share *= inverse
            L[j * stride + i] = share
            for c in range(columns):
                W[j * stride + c] -= share * W[i * stride + c]


@in_place
def _update(
    body: Plain, variance: Lanes, used: int, size: int, stride: int, L: Table, D: Table, store: Table
) -> None:
    """Take in one reading, whose coefficients past the first `used` are zero."""
    h, gains = past(body, COEFFICIENTS), past(store, GAINS)
    spread = body[LOOSE] * body[LOOSE] * variance + LEAST_VARIANCE
    inverse = 1.0 / spread
    for i in range(used, size):
        gains[i] = 0.0
    for j in range(used - 1, -1, -1):
        f = everywhere(h[j])
        for i in range(j + 1, used):
            f += h[i] * L[i * stride + j]
        v, pull, before = D[j] * f, f * inverse, spread
        spread = spread + f * v
        inverse = 1.0 / spread
        D[j] *= before * inverse
        gains[j] = v
        for i in range(j + 1, size):
            entry = L[i * stride + j]
            L[i * stride + j] = entry - pull * gains[i]
            gains[i] += entry * v
    store[INVERSE] = inverse
    for i in range(size):
        gains[i] *= inverse


@in_place
def find_innovations(work: Work) -> None:
    """Run the filter's means through the tape, and store each innovation over its variance."""
    x, moved = work.x, work.y
    for j in range(work.stride):
        x[j] = 0.0
    for o in range(len(work.plan)):
        line = work.plan[o]
        body, z = past(work.tape, line[BODY]), past(work.unknowns, FIELDS * line[UNKNOWN])
        inputs, outputs, noises = line[INPUTS], line[OUTPUTS], line[NOISES]
        if line[KIND] == MOTION:
            columns = inputs + noises
            for c in range(noises):
                x[inputs + c] = z[FIELDS * c + MEAN]
            for i in range(outputs):
                total = everywhere(body[outputs * columns + i])
                for j in range(columns):
                    total += body[i * columns + j] * x[j]
                moved[i] = total
            x, moved = moved, x
        elif line[KIND] == READING:
            store, innovation = past(work.stores, line[STORE]), body[MIDDLE] - body[LOOSE] * z[MEAN]
            for j in range(outputs):
                innovation -= body[COEFFICIENTS + j] * x[j]
            store[WEIGHTED] = innovation * store[INVERSE]
            for j in range(inputs):
                x[j] += store[GAINS + j] * innovation
        elif in_any_lane(_bounded_early(work, line[STEP])):
            here = _bounded_early(work, line[STEP])
            for j in range(inputs):
                x[j] += if_less(0.0, here, work.pull[j], 0.0)


@in_place
def find_slopes(work: Work) -> Lanes:
    """Take a costate back from the direction. Store the multipliers and slopes, and return the constant.

    The bound is that constant, plus the most that the slopes make of the unknowns.
    """
    p, earlier, constant = work.x, work.y, everywhere(0.0)
    for j in range(work.stride):
        p[j] = 0.0
    for o in range(len(work.plan) - 1, -1, -1):
        line = work.plan[o]
        body, z = past(work.tape, line[BODY]), past(work.unknowns, FIELDS * line[UNKNOWN])
        inputs, outputs, noises = line[INPUTS], line[OUTPUTS], line[NOISES]
        if line[KIND] == MOTION:
            columns = inputs + noises
            for i in range(outputs):
                constant += body[outputs * columns + i] * p[i]
            for j in range(columns):
                total = everywhere(0.0)
                for i in range(outputs):
                    total += body[i * columns + j] * p[i]
                if j < inputs:
                    earlier[j] = total
                else:
                    z[FIELDS * (j - inputs) + SLOPE] = total
            for j in range(inputs, line[BEFORE]):
                earlier[j] = 0.0
            p, earlier = earlier, p
        elif line[KIND] == READING:
            store = past(work.stores, line[STORE])
            multiplier = -store[WEIGHTED]
            for j in range(inputs):
                multiplier += store[GAINS + j] * p[j]
            multiplier = if_less(0.0, z[LIVE], multiplier, 0.0)
            for j in range(outputs):
                p[j] -= body[COEFFICIENTS + j] * multiplier
            store[MULTIPLIER], z[SLOPE] = multiplier, -body[LOOSE] * multiplier
            constant += body[MIDDLE] * multiplier
        else:
            here = if_less(abs(work.rows[0] - line[STEP]), 0.5, 1.0, 0.0)
            for j in range(inputs):
                p[j] += here * work.direction[j]
    return constant
