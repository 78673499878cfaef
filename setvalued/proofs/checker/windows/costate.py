"""The costate rule. At the true values ``a'x = a'x + Σ w·e``, whatever the weights w of the equations e are.

The proof gives ``−w`` for the readings, the signals and the sets. Going back through the rows, the weights
of a motion are the costate: the coefficients that the later terms have put on its new state. They cancel
that state, up to their rounding. What is left is bounded term by term, over the noise and the start's box.

Weights count in units of ``2^−places`` and are at most ``2^bits`` units. Coefficients count in units of
``2^−bits``. So each rounding, of a costate or of a coefficient, is off by at most ``2^−places`` times what it
multiplies. The sum of those errors is added at the end.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from math import isqrt
from operator import mul
from typing import NamedTuple

from setvalued.proofs.checker.conditions import Row
from setvalued.proofs.checker.errors import Unproven
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.reading import Matrix
from setvalued.proofs.checker.sets import Box, Set, finite_box
from setvalued.proofs.checker.windows.lanes import Lanes, Overflow, Table
from setvalued.proofs.checker.windows.links import Ball, Block, Column, Link, down, extent, up

#: The bits go up in steps of the first number, so that derivations can share their links.
BITS_STEP, MAX_BITS = 24, 8000
_lanes = lru_cache(maxsize=16)(Lanes)


class _Part(NamedTuple):
    """A row, or the start. Its weights are its `slots`, and then the costate, counted from the end."""

    motion: Link | None
    rest: Link
    slots: int
    box: Box
    before: Box | None  # the box that the motion's model error was bounded over
    errors: int
    extent: int
    mass: int


class Window:
    """The premises of a derivation. With no rows, the start holds the state that is to be bounded."""

    def __init__(self, problem: Problem, step: int, start: Sequence[Set], rows: Sequence[Row]) -> None:
        self._problem, self._first, self._start, self._rows = problem, step + 1 - len(rows), start, rows
        self._box = finite_box(start)
        #: Known after `bounds`: the box of the last state, and whether there is a model error.
        self.last_box, self.uncertain = self._box, False

    def bounds(self, directions: Matrix, multipliers: Table, places: int) -> list[Fraction]:
        """Return upper bounds on ``−a'x`` and on ``a'x``, for each axis a and then each direction."""
        count, bits = multipliers.rows, -(-max(8 * multipliers.size, places + 8) // BITS_STEP) * BITS_STEP
        while bits <= MAX_BITS:
            parts = self._parts(bits, False)
            if count != (plain := sum(part.slots for part in parts)):
                parts = self._parts(bits, True)
                if count != sum(part.slots for part in parts):
                    raise Unproven(f"has {count} multipliers for {plain} equations")
            try:
                return self._go_back(parts, directions, multipliers, places, bits)
            except Overflow:
                bits += (bits // 4 // BITS_STEP + 1) * BITS_STEP
        raise Unproven("overflows")

    def _go_back(
        self, parts: list[_Part], directions: Matrix, multipliers: Table, places: int, bits: int
    ) -> list[Fraction]:
        n, last = self._problem.size, Link(self._problem.size, bits)
        last.add_box(self._box, 0)
        aims = [[(i == j) << bits for j in range(n)] for i in range(n)]
        aims += [[down(c, bits) for c in row] for row in directions]
        mass = last.mass + sum(part.mass for part in parts) + max(max(map(abs, aim)) for aim in aims)
        lanes = _lanes(multipliers.sides, (bits + mass.bit_length() + 9) // 8 * 8, bits)
        weights = lanes.negated_rows(multipliers)

        # The coefficients of the current state, and then the bound so far. `apart` has more of the bound.
        totals = [lanes.pack([c for aim in aims for c in (-aim[j], aim[j])]) << places for j in range(n)]
        totals, apart, end = [*totals, 0], [0] * multipliers.sides, len(weights)
        rounded, zeros = lanes.rounded, [0] * n
        for part in reversed(parts):
            own, end = weights[end - part.slots : end], end - part.slots
            _add(part.rest, own, totals, apart, lanes, bits)
            if part.motion:
                own += map(rounded, totals[:n])
                totals[:n] = zeros
                _add(part.motion, own, totals, apart, lanes, bits)
        _add(last, list(map(lanes.rounded, totals[:n])), totals, apart, lanes, bits)

        errors = last.errors + sum(part.errors for part in parts) + n * (len(parts) + 1)
        error, unit = errors * max(part.extent for part in parts) << bits, 1 << places + bits
        return [Fraction(a + b + error, unit) for a, b in zip(lanes.unpack(totals[n]), apart, strict=True)]

    def _parts(self, bits: int, boxed: bool) -> list[_Part]:
        """Return the start and the rows. If `boxed`, each row's box has multipliers too."""
        key, start = (self._problem, bits, boxed), Link(self._problem.size, bits)
        parts = [_part(None, start, _add_sets(start, self._start, 0, self._box), self._box, None)]
        for step, row in enumerate(self._rows, self._first):
            part, before = row.prepared.get(key), parts[-1].box
            if part is None or (part.before is not None and part.before != before):
                part = row.prepared[key] = self._row(step, row, before, bits, boxed)
            parts.append(part)
        self.last_box = parts[-1].box
        self.uncertain = any(part.before is not None or part.rest.blocks for part in parts)
        return parts

    def _row(self, step: int, row: Row, before: Box, bits: int, boxed: bool) -> _Part:
        problem, n, box = self._problem, self._problem.size, finite_box(row.sets)
        motion, rest, slot = None, Link(n, bits), 0
        if step:
            stage, pushes, blurs = problem.motion_from(step - 1)
            motion, slot = Link(n, bits), len(stage.signals)
            pairs = ((down(push, bits), up(blur, bits)) for push, blur in zip(pushes, blurs, strict=True))
            constants = [(push - blur, push + 1 + blur) for push, blur in pairs]
            motion.add_stage(stage, tuple(range(n)), (*range(slot), *range(-n, 0)), constants, before)
        for stage, values in problem.readings(step, row.columns):
            first, slot = slot, slot + len(stage.signals) + len(values)
            constants = [(-up(y, bits), -down(y, bits)) for y in values.values()]
            rest.add_stage(stage, tuple(values), tuple(range(first, slot)), constants, box)
        slot = _add_sets(rest, row.sets, slot, box)
        slot = rest.add_set(box, slot, box) if boxed else slot
        return _part(motion, rest, slot, box, before if motion and motion.blocks else None)


def _add_sets(link: Link, sets: Sequence[Set], slot: int, box: Box) -> int:
    for region in sets:
        slot = slot if isinstance(region, Box) else link.add_set(region, slot, box)
    return slot


def _part(motion: Link | None, rest: Link, slots: int, box: Box, before: Box | None) -> _Part:
    links = [rest, motion] if motion else [rest]
    errors, mass = sum(link.errors for link in links), sum(link.mass for link in links)
    return _Part(motion, rest, slots, box, before, errors, max(extent(box), *(k.extent for k in links)), mass)


def _add(link: Link, w: list[int], totals: list[int], apart: list[int], lanes: Lanes, bits: int) -> None:
    """Add a link's terms on the state to `totals`, and the largest value of its other terms to the bound."""
    for j, i, c in link.terms:
        totals[j] += c * w[i]
    for i, c in link.widths:
        totals[-1] += c * lanes.positive(w[i])
    for column in link.columns:
        total = _sum(column, w)
        totals[-1] += 2 * lanes.positive(total) - total
    for ball in link.balls:
        for k, g in enumerate(_unpacked(ball, w, lanes)):
            square = sum(a * sum(map(mul, row, g)) for a, row in zip(g, ball.shape, strict=True))
            apart[k] += isqrt(square // ball.unit) + 1
    for block in link.blocks:
        on_q = zip(*(lanes.unpack(-w[i]) for i, _, _ in block.signals), strict=True)
        for k, (g, mu) in enumerate(zip(_unpacked(block, w, lanes), on_q, strict=True)):
            apart[k] += _model_error(block, isqrt(sum(map(mul, g, g))) + 1, mu, bits)


def _sum(column: Column, w: list[int]) -> int:
    return sum([c * w[i] for i, c in column])


def _unpacked(noise: Ball | Block, w: list[int], lanes: Lanes) -> list[tuple[int, ...]]:
    """Return, for each lane, the coefficients of a noise or of p."""
    return list(zip(*(lanes.unpack(_sum(column, w)) for column in noise.columns), strict=True))


def _model_error(block: Block, norm: int, mu: Sequence[int], bits: int) -> int:
    """Bound ``c'p + μ'q ≤ ‖c‖‖q‖ + μ'q``. That is convex, so a single q makes the most of it at an end."""
    if len(mu) == 1:
        return max((norm * abs(q) >> bits) + 1 + mu[0] * q for q in block.signals[0][1:])
    longest = isqrt(sum(max(-low, high) ** 2 for _, low, high in block.signals)) + 1
    ends = (max(m * low, m * high) for m, (_, low, high) in zip(mu, block.signals, strict=True))
    return (norm * longest >> bits) + 1 + sum(ends)
