"""Write links as a tape. Model error becomes noise here, held down by chords.

A block says ``‖p‖ ≤ ‖q‖``, which is not convex. But the frame bounds q, and so p. Where q is one number in
an interval, ``|q|`` lies under its chord, so ``±p ≤ α q + β``. That is exact where q keeps its sign.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import compiled, in_place, inlined
from setvalued.bounding.kernels.layout import BALL, MOVE, Link, open_link
from setvalued.bounding.kernels.rounding import SMALLEST, at_center, middle_and_radius
from setvalued.bounding.linear.tape import (
    COEFFICIENTS,
    FACTOR,
    HEADER,
    INPUTS,
    KIND,
    LOOSE,
    LOOSENING,
    MIDDLE,
    MOTION,
    NOISES,
    OUTPUTS,
    REACH,
    READING,
    ROW,
    SLOT,
    Whole,
    body_length,
)

#: A reading counts as exact if its noise is under this share of the row's numbers.
EXACT = 1e-13
#: A motion's rounding error above this share of the frame becomes an unknown, so that solvers see it too.
VISIBLE = 1e-10
#: A chord is left out if it takes less than this share off the largest |p|.
LEAST_CHORD = 0.01


class _Frame(NamedTuple):
    """Each array has room for a link's unknowns after the states."""

    center: Array
    radii: Array
    spans: Array


class _Noise(NamedTuple):
    """A link's unknowns that have an effect, as unit balls."""

    columns: Whole  # of the link's matrix, after those of the states
    scales: Array
    sizes: Array  # per bound of the link: how large its p can be
    chords: Array  # per signal: α, β, and the place of its p among the columns, or −1


@in_place
def _header(tape: Array, at: int, kind: int, inputs: int, outputs: int, noises: int) -> int:
    """Begin an operation with a body of zeros. Return where it ends."""
    end = at + HEADER + body_length(kind, inputs, outputs, noises)
    for i in range(at, end):
        tape[i] = 0.0
    tape[at + KIND], tape[at + INPUTS] = float(kind), float(inputs)
    tape[at + OUTPUTS], tape[at + NOISES] = float(outputs), float(noises)
    return end


@in_place
def _reading(
    tape: Array,
    at: int,
    h: Array,
    frame: _Frame,
    middle: float,
    own: float,
    error: float,
    slot: int,
    factor: float,
) -> int:
    """Write ``|h'δ − middle| ≤ own + error``, and return where it ends."""
    size, used, span, shared = len(frame.center), 0, 0.0, 0.0
    for j in range(len(h)):
        if h[j] != 0.0:
            used, span = j + 1, span + abs(h[j]) * frame.spans[j]
            shared += abs(h[j]) if j >= size else 0.0
    end, body = _header(tape, at, READING, len(h), used, 1), at + HEADER
    for j in range(used):
        tape[body + COEFFICIENTS + j], tape[body + COEFFICIENTS + used + j] = h[j], frame.radii[j]
    reach = (own + error + EPSILON * shared) * (1 + (len(h) + 4) * EPSILON) + SMALLEST
    noise = own + shared if own + shared > EXACT * span else span
    tape[at + SLOT], tape[at + FACTOR] = float(slot), factor
    tape[body + MIDDLE], tape[body + REACH], tape[body + LOOSE] = middle, reach, reach + LOOSENING * noise
    return end


@in_place
def _at_frame(link: Link, i: int, value: float, frame: _Frame, measured: bool) -> tuple[float, float]:
    """Return row i of a link at the middle of the frame, and the error of that row anywhere in it."""
    size = len(frame.center)
    constant, error = at_center(link.matrix[i], frame.center, value, measured)
    for k in range(size):
        error += EPSILON * abs(link.matrix[i, 1 + k]) * frame.radii[k]
        if len(link.leaks):
            error += link.leaks[i * size + k] * (abs(frame.center[k]) + frame.radii[k])
    return constant, (error + link.errors[i]) * (1 + 1e-9)


@in_place
def _signal(link: Link, s: int, frame: _Frame, sizes: Array) -> tuple[float, float, float]:
    """Return a signal's value at the middle of the frame, its error, and how far it can be from there."""
    size, i = len(frame.center), len(link.values) + s
    middle, error = _at_frame(link, i, 0.0, frame, True)
    reach = error
    for k in range(link.matrix.shape[1] - 1):
        reach += abs(link.matrix[i, 1 + k]) * (
            frame.radii[k] if k < size else sizes[int(link.owners[k - size])]
        )
    return middle, error, reach * (1 + 1e-9) + 2 * EPSILON * abs(middle)


@inlined
def _size_model_error(link: Link, frame: _Frame, sizes: Array) -> None:
    """Bound each block's p. With feedthrough, the gain gives a first bound and the signals then shrink it."""
    unknowns = link.matrix.shape[1] - 1 - len(frame.center)
    for j in range(len(link.groups)):
        sizes[j] = 1.0 if link.groups[j] == BALL else 0.0
    for sweep in range(0 if not link.signals else 1 if link.gain == 1 else 40):
        # The first sweep of several has no p yet, so it waits for all the signals.
        together, square = sweep == 0 and link.gain != 1, 0.0
        for s in range(link.signals):
            middle, _, reach = _signal(link, s, frame, sizes)
            square += (abs(middle) + reach + SMALLEST) ** 2
            owner = int(link.owners[unknowns + s])
            if not together and (s + 1 == link.signals or link.owners[unknowns + s + 1] != owner):
                bound, square = math.sqrt(square) * (1 + 1e-9), 0.0
                sizes[owner] = min(sizes[owner], bound) if sweep else bound
        for j in range(len(link.groups) if together else 0):
            if link.groups[j] != BALL:
                sizes[j] = link.gain * math.sqrt(square) * (1 + 1e-9)


@inlined
def _find_noise(link: Link, frame: _Frame, noise: _Noise) -> tuple[int, bool]:
    """Fill in `noise`. Return its number of unknowns, and whether they must join the state."""
    size, outputs = len(frame.center), len(link.values)
    unknowns, count, joins, user = link.matrix.shape[1] - 1 - size, 0, False, -1
    _size_model_error(link, frame, noise.sizes)
    for k in range(unknowns):
        live, user = False, user if k and link.owners[k] == link.owners[k - 1] else -1
        for i in range(outputs + link.signals):
            if link.matrix[i, 1 + size + k] != 0.0 and (i >= outputs or not math.isnan(link.values[i])):
                live = True
                if i < outputs and link.kind != MOVE:
                    joins, user = joins or user not in (-1, i), i
        if live:
            noise.columns[count], noise.scales[count] = k, noise.sizes[int(link.owners[k])]
            count += 1
    for s in range(link.signals):
        owner, signals, entries, place = link.owners[unknowns + s], 0, 0, -1
        for other in range(link.signals):
            signals += link.owners[unknowns + other] == owner
        for c in range(count):
            if link.owners[noise.columns[c]] == owner:
                entries, place = entries + 1, c
        middle, _, reach = _signal(link, s, frame, noise.sizes)
        alpha = max(-1.0, min(middle / (reach + SMALLEST), 1.0))
        low, high = middle - reach, middle + reach
        beta = max(abs(low) - alpha * low, abs(high) - alpha * high) + 8 * EPSILON * (abs(middle) + reach)
        useful = signals == entries == 1 and 2 * abs(alpha) * reach > LEAST_CHORD * (abs(middle) + reach)
        noise.chords[s, 0], noise.chords[s, 1], noise.chords[s, 2] = alpha, beta, place if useful else -1
        joins |= useful
    return count, joins


@in_place
def _row_of(link: Link, i: int, factor: float, noise: _Noise, size: int, h: Array) -> float:
    """Write a multiple of row i, on the state and the unit unknowns. Return the second part's 1-norm."""
    total = 0.0
    for j in range(size):
        h[j] = factor * link.matrix[i, 1 + j]
    for c in range(len(h) - size):
        h[size + c] = factor * link.matrix[i, 1 + size + noise.columns[c]] * noise.scales[c]
        total += abs(h[size + c])
    return total


@in_place
def _mark_balls(tape: Array, at: int, link: Link, noise: _Noise, count: int) -> None:
    first = 0
    for c in range(count):
        if link.owners[noise.columns[c]] != link.owners[noise.columns[first]]:
            first = c
        tape[at + first] += 1.0


@inlined
def _write_chords(tape: Array, at: int, link: Link, frame: _Frame, noise: _Noise, h: Array, slot: int) -> int:
    """Write ``±p − α q ≤ β`` as readings. Their other sides lie where nothing can reach."""
    size = len(frame.center)
    for side in range(2 * link.signals):
        s = side // 2
        alpha, beta, place = noise.chords[s, 0], noise.chords[s, 1], int(noise.chords[s, 2])
        if place >= 0:
            middle, error, reach = _signal(link, s, frame, noise.sizes)
            _row_of(link, len(link.values) + s, -alpha, noise, size, h)
            h[size + place] += noise.scales[place] * (1.0 if side % 2 else -1.0)
            span = noise.scales[place] + reach
            upper = beta + alpha * middle + error + 4 * EPSILON * (span + abs(middle))
            center, radius = middle_and_radius(min(upper, 0.0) - 2 * span, upper)
            at = _reading(tape, at, h, frame, center, radius, 0.0, slot + s, -alpha)
    return at


@inlined
def _write_motion(
    tape: Array,
    at: int,
    link: Link,
    frame: _Frame,
    noise: _Noise,
    h: Array,
    inputs: int,
    after: Array,
    room: Array,
) -> int:
    """Write the motion of a link into the frame `after`, and make that the frame."""
    size, visible = len(frame.center), 0
    for i in range(size):
        constant, error = _at_frame(link, i, link.values[i], frame, False)
        center, radius = middle_and_radius(after[0, i], after[1, i])
        room[0, i], room[1, i] = constant - center, error + EPSILON * abs(constant - center)
        room[2, i] = 1.0 if room[1, i] > VISIBLE * radius else 0.0
        visible += room[1, i] > VISIBLE * radius
    noises = len(h) - inputs + visible
    end, body, columns = _header(tape, at, MOTION, inputs, size, noises), at + HEADER, inputs + noises
    _mark_balls(tape, end - noises, link, noise, len(h) - inputs)
    column = len(h)
    for i in range(size):
        span = _row_of(link, i, 1.0, noise, size, h) + abs(room[0, i]) + room[1, i]
        for j in range(len(h)):
            tape[body + i * columns + j] = h[j]
            span += abs(h[j]) * frame.radii[j] if j < size else 0.0
        if room[2, i]:
            tape[body + i * columns + column], tape[end - columns + column] = room[1, i], 1.0
            column += 1
        tape[body + size * columns + i], frame.spans[i] = room[0, i], span
        tape[body + size * (columns + 1) + i] = room[1, i] * (1.0 - room[2, i]) + (size + 3) * EPSILON * span
    for i in range(size):
        frame.center[i], frame.radii[i] = middle_and_radius(after[0, i], after[1, i])
        frame.spans[i] = max(frame.spans[i], frame.radii[i], SMALLEST)
    return end


@compiled
def write_tape(chain: Array, ends: Whole, frames: Array, binding: Array, tape: Array) -> int:
    """Write rows as a tape, and return its length, or −1 if there is too little room.

    Each row's links end at one of `ends`, and begin with a motion. `frames` has the frame before the first
    row, and then one for each. A frame also restricts a state where it reaches that side of `binding`.
    """
    size, most, at, read = frames.shape[2], 0, 0, 0
    while read < len(chain):
        link = open_link(chain, read, size)
        read, most = link.end, max(most, len(link.owners))
    frame = _Frame(np.zeros(size), np.ones(size + most), np.ones(size + most))
    noise = _Noise(np.empty(most, np.int64), np.zeros(most), np.zeros(most), np.zeros((most, 3)))
    whole_h, room, read = np.zeros(size + most), np.zeros((3, size)), 0
    for j in range(size):
        frame.center[j], frame.radii[j] = middle_and_radius(frames[0, 0, j], frames[0, 1, j])
    for row in range(len(ends)):
        slot = 0
        while read < ends[row]:
            link = open_link(chain, read, size)
            read, outputs, present = link.end, len(link.values), 0
            for i in range(outputs):
                present += not math.isnan(link.values[i])
            if not present:
                continue
            count, joins = _find_noise(link, frame, noise)
            h, width = whole_h[: size + count], size + count + HEADER + COEFFICIENTS
            if at + 2 * width * (2 * width + outputs + 2 * link.signals) > len(tape):
                return -1
            if joins:
                body, at = at + HEADER, _header(tape, at, MOTION, size, len(h), count)
                for j in range(len(h)):
                    tape[body + j * len(h) + j] = 1.0
                _mark_balls(tape, at - count, link, noise, count)
                at = _write_chords(tape, at, link, frame, noise, h, slot)
            slot += link.signals
            if link.kind == MOVE:
                at = _write_motion(
                    tape, at, link, frame, noise, h, len(h) if joins else size, frames[row + 1], room
                )
                continue
            for i in range(outputs):
                if not math.isnan(link.values[i]):
                    constant, error = _at_frame(link, i, -link.values[i], frame, True)
                    _row_of(link, i, 1.0, noise, size, h)
                    own = square = 0.0
                    for c in range(0 if joins else count):
                        square += h[size + c] ** 2
                        if (
                            c + 1 == count
                            or link.owners[noise.columns[c + 1]] != link.owners[noise.columns[c]]
                        ):
                            own, square = own + math.sqrt(square), 0.0
                    error += (count + 2) * EPSILON * own
                    used = h if joins else h[:size]
                    at = _reading(tape, at, used, frame, -constant, own, error, slot, 1.0)
                    slot += 1
        if at + (size + 1) * (2 * size + HEADER + COEFFICIENTS) > len(tape):
            return -1
        for j in range(binding.shape[1]):
            if frames[row + 1, 0, j] <= binding[0, j] or frames[row + 1, 1, j] >= binding[1, j]:
                for k in range(size):
                    whole_h[k] = 1.0 if k == j else 0.0
                at = _reading(tape, at, whole_h[:size], frame, 0.0, frame.radii[j], 0.0, slot + j, -1.0)
        end = _header(tape, at, ROW, size, 0, 0)
        tape[at + SLOT] = float(slot + binding.shape[1])
        for j in range(size):
            tape[at + HEADER + j], tape[at + HEADER + size + j] = frame.center[j], frame.spans[j]
        at = end
    return at
