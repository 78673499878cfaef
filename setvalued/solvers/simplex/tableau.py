"""Eliminate the states from centered stages, which leaves a constrained zonotope (Scott et al., 2016).

With z the start and all the noises since, each in [−1, 1], the state and the readings are

    δ = constant + generators · z + e,        |rows · z − middle| ≤ reach.

So a side is a linear program whose size does not depend on the number of states. A reading that the row's
box implies is left out.

The rounding e obeys ``e ← F e + ε``. Boxes would wrap it, and grow without end. So `squares` is kept above
``Σ Φ diag(ε²) Φ'``, and by Cauchy and Schwarz ``|a'e|² ≤ terms · a' squares a``, for so many terms ε.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.numerics.compiling import in_place, kernel
from setvalued.numerics.intervals import LARGEST, SMALLEST
from setvalued.solvers.riccati.stages import (
    COEFFICIENTS,
    FACTOR,
    HEADER,
    INPUTS,
    KIND,
    LOOSE,
    MIDDLE,
    MOTION,
    NOISES,
    OUTPUTS,
    REACH,
    READING,
    SLOT,
    Whole,
    body_length,
)

#: What is counted: the entries of z, the readings, the rows of the log, and the terms of e. Then the unknowns
#: and readings of the arrival set, the slots that a proof has for the rows so far, and the current half.
UNKNOWNS, READINGS, AGE, TERMS, FIRST_UNKNOWNS, FIRST_READINGS, SLOTS, HALF = range(8)
#: Last come the unknowns, readings and states that a row has found no room for.
WANTED, COUNTS = 8, 11
#: For each reading, after MIDDLE, REACH and LOOSE: its row's 1-norm, its slot and factor in a proof, and how
#: many times wider than the set it and those just before it are.
NORM, PLACE, MULTIPLE, COARSENESS, LIMITS = range(3, 8)
#: For each state: its constant, the 1-norm of its generators, a bound on its e, and its row's center.
#: The first also has the sum of the 1-norms that all generators had when they were new.
CONSTANT, RADIUS, ERROR, CENTER, BORN, FIELDS = range(6)
#: Smaller generators become zero, since subnormal numbers are slow. `SMALLEST` covers them.
NEGLIGIBLE = 1e-150
#: So many generators are moved at a time, which stay in the cache.
TILE = 256
#: BLAS is faster from so many states on, if this share of the transition's entries are not zero.
DENSE_STATES, DENSE_SHARE = 16, 0.3


class Tableau(NamedTuple):
    """The first five arrays only ever gain entries. The last three have two halves, which take turns."""

    rows: Array
    columns: Array  # the transpose, for the simplex method reads both
    limits: Array
    row_ends: Whole  # per reading: the unknowns that there were
    column_starts: Whole  # per unknown: the readings that there were, and the size of a ball that it begins
    counts: Whole
    generators: Array
    states: Array
    squares: Array


@in_place
def add_multiples(weights: Array, lines: Whole, count: int, matrix: Array, start: int, out: Array) -> None:
    """Add multiples of some lines of a matrix to `out`, which stands for their entries from `start` on."""
    stop = start + len(out)
    for k in range(0, count - 3, 4):
        a, b = matrix[lines[k], start:stop], matrix[lines[k + 1], start:stop]
        c, d = matrix[lines[k + 2], start:stop], matrix[lines[k + 3], start:stop]
        u, v, w, x = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for j in range(len(out)):
            out[j] += u * a[j] + v * b[j] + w * c[j] + x * d[j]
    for k in range(count - count % 4, count):
        a, u = matrix[lines[k], start:stop], weights[k]
        for j in range(len(out)):
            out[j] += u * a[j]


class Sparse(NamedTuple):
    """Room for the entries of a vector that are not zero, and for a `dense` matrix with two tiles."""

    values: Array
    places: Whole
    dense: Array


@in_place
def _product(vector: Array, matrix: Array, sparse: Sparse, start: int, out: Array) -> None:
    """Write ``vector' matrix`` from a column on, at a cost in proportion to the vector's nonzero entries."""
    count = 0
    for j in range(len(vector)):
        if vector[j] != 0.0:
            sparse.values[count], sparse.places[count] = vector[j], j
            count += 1
    for j in range(len(out)):
        out[j] = 0.0
    add_multiples(sparse.values, sparse.places, count, matrix, start, out)


@kernel
def _dense_products(matrix: Array, inputs: int, source: Array, count: int, room: Array, out: Array) -> None:
    """BLAS takes only arrays without gaps, and copies cost little beside the product."""
    outputs = len(matrix)
    own, room = room[: outputs * inputs].reshape(outputs, inputs), room[outputs * inputs :]
    _copy(matrix, 0, own, 0, inputs, outputs)
    for start in range(0, count, TILE):
        width = min(TILE, count - start)
        before = room[: inputs * width].reshape(inputs, width)
        after = room[inputs * width : (inputs + outputs) * width].reshape(outputs, width)
        _copy(source, start, before, 0, width, inputs)
        np.dot(own, before, after)
        _copy(after, 0, out, start, width, outputs)


@in_place
def _copy(source: Array, first: int, out: Array, start: int, width: int, lines: int) -> None:
    for i in range(lines):
        old, new = source[i, first : first + width], out[i, start : start + width]
        for j in range(width):
            new[j] = old[j]


@in_place
def _products(matrix: Array, inputs: int, source: Array, count: int, sparse: Sparse, out: Array) -> None:
    """Write the product of a matrix's first columns with the first `count` columns of `source`."""
    entries = 0
    for i in range(len(matrix) if inputs >= DENSE_STATES else 0):
        for j in range(inputs):
            entries += matrix[i, j] != 0.0
    if entries > DENSE_SHARE * inputs * len(matrix):
        _dense_products(matrix, inputs, source, count, sparse.dense, out)
        return
    for start in range(0, count, TILE):
        for i in range(len(matrix)):
            _product(matrix[i, :inputs], source, sparse, start, out[i, start : min(start + TILE, count)])


@in_place
def along(tableau: Tableau, h: Array, sparse: Sparse, out: Array) -> tuple[float, float, float]:
    """Write the generators of ``h'δ``. Return its constant, a bound on their 1-norm, and its rounding."""
    half = tableau.counts[HALF]
    _product(h, tableau.generators[half], sparse, 0, out)
    constant = norm = size = error = 0.0
    for j in range(len(h)):
        state = tableau.states[half, j]
        constant, norm = constant + h[j] * state[CONSTANT], norm + abs(h[j]) * state[RADIUS]
        size, error = size + abs(h[j] * state[CONSTANT]), error + abs(h[j]) * state[ERROR]
    return constant, norm, (error + (len(h) + 2) * EPSILON * (size + norm)) * (1 + 1e-9)


@in_place
def growth(tableau: Tableau, size: int) -> float:
    """Return how many times the motions have magnified the generators. Readings must cancel that much."""
    states, total = tableau.states[tableau.counts[HALF]], 0.0
    for j in range(size):
        total += states[j, RADIUS]
    return total / (states[0, BORN] + 1e-100)


@in_place
def _move(tableau: Tableau, body: Array, inputs: int, outputs: int, noises: int, sparse: Sparse) -> None:
    counts, width = tableau.counts, inputs + noises
    old, new, count = counts[HALF], 1 - counts[HALF], counts[UNKNOWNS]
    before, after, squares = tableau.states[old], tableau.states[new], tableau.squares[old]
    turned, matrix = tableau.squares[new], body[: outputs * width].reshape(outputs, width)
    _products(matrix, inputs, squares, inputs, sparse, turned)
    for i in range(outputs):
        for j in range(inputs):
            squares[j, i] = turned[i, j]
    for j in range(inputs):  # From here on it is the root of the diagonal.
        before[j, ERROR] /= math.sqrt(max(counts[TERMS], 1))
    counts[TERMS] += outputs
    _products(matrix, inputs, squares, outputs, sparse, turned)
    _products(matrix, inputs, tableau.generators[old], count, sparse, tableau.generators[new])
    after[0, BORN] = before[0, BORN]
    for i in range(outputs):
        row, line = matrix[i], tableau.generators[new, i, : count + noises]
        for c in range(noises):
            line[count + c] = row[inputs + c]
            after[0, BORN] += abs(row[inputs + c])
        radius = 0.0
        for j in range(len(line)):
            line[j] = 0.0 if abs(line[j]) < NEGLIGIBLE else line[j]
            radius += abs(line[j])
        constant, spread = body[outputs * width + i], 0.0
        size = abs(constant)
        for j in range(inputs):
            constant += row[j] * before[j, CONSTANT]
            size += abs(row[j]) * (abs(before[j, CONSTANT]) + before[j, RADIUS])
            spread += abs(row[j]) * before[j, ERROR]
        error = (body[outputs * (width + 1) + i] + (inputs + 2) * EPSILON * size) * (1 + 1e-9) + SMALLEST
        turned[i, i] += error * error + outputs * (2 * inputs + 4) * EPSILON * spread * spread
        for j in range(i):
            turned[j, i] = turned[i, j]
        after[i, CONSTANT], after[i, RADIUS] = constant, radius * (1 + (len(line) + 2) * EPSILON)
        after[i, ERROR] = math.sqrt(counts[TERMS] * turned[i, i]) * (1 + 1e-9)
    for c in range(noises):
        starts = tableau.column_starts[count + c]
        starts[0], starts[1] = counts[READINGS], int(body[outputs * (width + 2) + c])
    counts[UNKNOWNS], counts[HALF] = count + noises, new


@in_place
def _read(tableau: Tableau, stage: Array, used: int, sparse: Sparse) -> None:
    counts, body, reach = tableau.counts, stage[HEADER:], 0.0
    h, i, count = body[COEFFICIENTS : COEFFICIENTS + used], counts[READINGS], counts[UNKNOWNS]
    for j in range(used):
        reach += abs(h[j]) * body[COEFFICIENTS + used + j]
    if abs(body[MIDDLE]) + reach < body[REACH] * (1 - 1e-6):
        return
    row, limits = tableau.rows[i, :count], tableau.limits[i]
    constant, norm, error = along(tableau, h, sparse, row)
    for j in range(count):
        tableau.columns[j, i] = row[j]
    for j in range(count, tableau.row_ends[i]):  # A row that was taken back has left these.
        tableau.rows[i, j] = tableau.columns[j, i] = 0.0
    limits[MIDDLE], limits[NORM] = body[MIDDLE] - constant, norm
    limits[REACH] = (body[REACH] + error + EPSILON * abs(limits[MIDDLE])) * (1 + 4 * EPSILON)
    limits[LOOSE] = body[LOOSE] + 8 * (error + EPSILON * abs(limits[MIDDLE]))
    limits[PLACE], limits[MULTIPLE] = counts[SLOTS] + stage[SLOT], stage[FACTOR]
    width = min(reach, norm / max(growth(tableau, used), 1.0)) + SMALLEST  # The box may have grown too.
    limits[COARSENESS] = max(body[LOOSE] / width, 0.9 * tableau.limits[i - 1, COARSENESS] if i else 0.0)
    tableau.row_ends[i], counts[READINGS] = count, i + 1


@in_place
def _fold(tableau: Tableau, stage: Array, size: int, used: int, sparse: Sparse) -> None:
    """Take a reading into the generators, as the zonotopic Kalman filter does (Combastel, 2015).

    With w in [−1, 1], ``δ = δ + gain · (middle + reach · w − h'δ)`` holds whatever the gain.
    """
    counts, body, half = tableau.counts, stage[HEADER:], tableau.counts[HALF]
    h, count, states = body[COEFFICIENTS : COEFFICIENTS + used], counts[UNKNOWNS], tableau.states[half]
    row, squares, spare = (
        tableau.generators[1 - half, 0, :count],
        tableau.squares[half],
        tableau.squares[1 - half],
    )
    constant, norm, _ = along(tableau, h, sparse, row)
    miss, variance, spread, magnitude, own = body[MIDDLE] - constant, body[LOOSE] ** 2, 0.0, 0.0, 0.0
    for j in range(count):
        variance += row[j] * row[j]
    mixed, gains = spare[0, :size], tableau.states[1 - half, :size, CONSTANT]
    _product(h, squares, sparse, 0, mixed)
    for j in range(used):
        own, spread = own + h[j] * mixed[j], spread + abs(h[j]) * math.sqrt(squares[j, j])
        magnitude += abs(h[j] * states[j, CONSTANT])
    for i in range(size):
        line, gain, radius = tableau.generators[half, i, : count + 1], 0.0, 0.0
        for j in range(count):
            gain += line[j] * row[j]
        gains[i] = gain = gain / variance if abs(gain / variance) < LARGEST else 0.0
        for j in range(count):
            line[j] -= gain * row[j]
            radius += abs(line[j])
        line[count], state = gain * body[REACH], states[i]
        moved = abs(gain) * (magnitude + norm + abs(body[MIDDLE]) + body[REACH])
        error = (used + 6) * EPSILON * (moved + abs(state[CONSTANT]) + state[RADIUS]) + SMALLEST
        rounding = size * (2 * used + 8) * EPSILON * (math.sqrt(squares[i, i]) + abs(gain) * spread) ** 2
        for j in range(i + 1):
            squares[i, j] += gain * (gains[j] * own - mixed[j]) - mixed[i] * gains[j]
            squares[j, i] = squares[i, j]
        squares[i, i] += error * error + rounding
        state[CONSTANT] += gain * miss
        state[RADIUS] = (radius + abs(line[count])) * (1 + (count + 3) * EPSILON)
        state[ERROR] = math.sqrt((counts[TERMS] + size) * squares[i, i]) * (1 + 1e-9)
    tableau.column_starts[count, 1], counts[UNKNOWNS], counts[TERMS] = 1, count + 1, counts[TERMS] + size


@in_place
def needs(stages: Array) -> tuple[int, int, int]:
    """Return the unknowns and the readings of some stages, and the most outputs of any."""
    at = unknowns = readings = widest = 0
    while at < len(stages):
        kind, outputs, noises = int(stages[at + KIND]), int(stages[at + OUTPUTS]), int(stages[at + NOISES])
        unknowns, readings = unknowns + noises * (kind == MOTION), readings + (kind == READING)
        at += HEADER + body_length(kind, int(stages[at + INPUTS]), outputs, noises)
        widest = max(widest, outputs)
    return unknowns, readings, widest


@in_place
def eliminate(tableau: Tableau, stages: Array, sparse: Sparse) -> None:
    """Take in some centered stages. The first row is the arrival set.

    A tableau that has no room for readings stays a plain zonotope: it folds them in, after the first row.
    """
    at, counts = 0, tableau.counts
    while at < len(stages):
        stage = stages[at:]
        kind, inputs, outputs = int(stage[KIND]), int(stage[INPUTS]), int(stage[OUTPUTS])
        if kind == MOTION:
            _move(tableau, stage[HEADER:], inputs, outputs, int(stage[NOISES]), sparse)
        elif kind == READING and len(tableau.rows):
            _read(tableau, stage, outputs, sparse)
        elif kind == READING:
            if counts[AGE] >= 0:
                _fold(tableau, stage, inputs, outputs, sparse)
        else:
            for j in range(inputs):
                tableau.states[counts[HALF], j, CENTER] = stage[HEADER + j]
            if counts[AGE] < 0:
                counts[FIRST_UNKNOWNS], counts[FIRST_READINGS] = counts[UNKNOWNS], counts[READINGS]
            counts[AGE], counts[SLOTS] = counts[AGE] + 1, counts[SLOTS] + int(stage[SLOT])
        at += HEADER + body_length(kind, inputs, outputs, int(stage[NOISES]))
