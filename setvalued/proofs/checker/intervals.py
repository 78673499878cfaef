"""Interval arithmetic on a stage: the interval rule, windings, and the range of a model error's signals."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from math import ceil, hypot
from typing import Any, NamedTuple

from setvalued.proofs.checker.algebra import dot, magnitude, root_above
from setvalued.proofs.checker.conditions import Row
from setvalued.proofs.checker.errors import CONFLICT, Unproven
from setvalued.proofs.checker.problem import Problem, Stage
from setvalued.proofs.checker.reading import Vector
from setvalued.proofs.checker.sets import Box, Set, common_box, finite_box

Interval = tuple[Fraction, Fraction]
#: A quotient is rounded outward to this many binary digits, so that the fractions stay short.
DIGITS = 160
#: The search for a bound on p takes at most this many sweeps.
SWEEPS = 3000
_ZERO = Fraction(0)


class Line(NamedTuple):
    """A row of a stage: its entries on the state, the range of what the noise adds, and its entries on p."""

    terms: list[tuple[int, Fraction]]
    noise: Interval
    on_p: Vector

    def over(self, box: Box, without: int = -1) -> Interval:
        """Return the range over a box, if p and the state `without` are zero."""
        terms = [(c, j, c.numerator > 0) for j, c in self.terms if j != without]
        if not terms:
            return self.noise
        gains, (low, high) = [c for c, _, _ in terms], self.noise
        lowest, highest = ([box[rises == up][j] for _, j, rises in terms] for up in (False, True))
        return dot(gains, lowest, low), dot(gains, highest, high)


@lru_cache(maxsize=64)
def lines(stage: Stage, size: int) -> list[Line]:
    """Return the outputs of a stage, and then its signals."""
    found = []
    for row in stage.outputs + stage.signals:
        low, high, at = _ZERO, _ZERO, size
        for region in stage.noises:
            middle, reach = region.support(row[at : at + region.dimension])
            low, high, at = low + middle - reach, high + middle + reach, at + region.dimension
        found.append(Line([(j, c) for j, c in enumerate(row[:size]) if c], (low, high), row[at:]))
    return found


def contracted(problem: Problem, step: int, start: Sequence[Set], row: Row) -> Box:
    """Move the start's box, cut it by the row's sets, and then by each reading, state by state."""
    size, before = problem.size, finite_box(start)
    ranges = list(zip(*before, strict=True))
    if step:
        stage, pushes, blurs = problem.motion_from(step - 1)
        ranges = [line.over(before) for line in _certain(stage, size)]
        for j, ((low, high), push, blur) in enumerate(zip(ranges, pushes, blurs, strict=True)):
            ranges[j] = (low + push - blur, high + push + blur) if blur else (low + push, high + push)
    box = common_box(row.sets, size)
    if box.is_empty():
        raise Unproven(f"rests on sets that lie apart: {CONFLICT}")
    for j, (low, high) in enumerate(ranges):
        _cut(box, j, low, high)
    for stage, values in problem.readings(step, row.columns):
        for i, y in values.items():
            line = _certain(stage, size)[i]
            for j, c in line.terms:
                low, high = sorted(
                    y - rest if c == 1 else (y - rest) / c for rest in line.over(box, without=j)
                )
                _cut(box, j, _outward(low, -1), _outward(high, 1))
    return box


def settle_windings(problem: Problem, step: int) -> None:
    """Note the whole periods that each value of a step lacks, or raise `Unproven` if several numbers can fit.

    If all that a sensor can read spans less than a period, only the winding nearest to its middle can be
    right. That range rests on the last step's box, and on no reading of this one.
    """
    if not any(stage.period for stage in problem.sensors_at(step)):
        return
    box = problem.boxes[step - 1] if step else finite_box([problem.initial])
    if step:
        stage, pushes, blurs = problem.motion_from(step - 1)
        moved = list(zip(_output_ranges(stage, box), pushes, blurs, strict=True))
        box = Box([a + p - r for (a, _), p, r in moved], [b + p + r for (_, b), p, r in moved])
    shifts, measurement = list[Fraction](), problem.measurements[step]
    for stage in problem.sensors_at(step):
        shifts += [_ZERO] * len(stage.outputs) * (not stage.period)
        for i, (low, high) in enumerate(_output_ranges(stage, box) if stage.period else ()):
            period, y = stage.period[i], measurement[len(shifts)]
            if y is None or not period:
                shifts.append(_ZERO)
                continue
            if not high - low < period:
                raise Unproven("leaves the winding of a periodic value open")
            y -= (
                dot(stage.input_gain[i], problem.inputs[step])
                if problem.direct and stage.input_gain[i]
                else 0
            )
            shifts.append(period * round(((low + high) / 2 - y) / period))
    problem.windings[step] = shifts


def _output_ranges(stage: Stage, box: Box) -> list[Interval]:
    """Return the range of each output for a state in the box. No entry of p exceeds its part of q in sum."""
    sizes = [max(-low, high) for low, high in signal_ranges(stage, box)]
    reach = [sum((sizes[s] for s in qs), _ZERO) for ps, qs in stage.parts() for _ in ps]
    found = [(line.over(box), dot(map(abs, line.on_p), reach)) for line in lines(stage, box.dimension)]
    return [(low - more, high + more) for (low, high), more in found[: len(stage.outputs)]]


def _certain(stage: Stage, size: int) -> list[Line]:
    if stage.blocks:
        raise Unproven("uses intervals on a model error")
    return lines(stage, size)


def _cut(box: Box, j: int, low: Fraction, high: Fraction) -> None:
    """Intersect. If nothing is left the nearest end stays, so a conflict gains no more than a touch."""
    if (lower := box.lower[j]) is not None:
        low, high = max(low, lower), max(high, lower)
    if (upper := box.upper[j]) is not None:
        low, high = min(low, upper), min(high, upper)
    box.lower[j], box.upper[j] = low, high


def _outward(value: Fraction, sign: int) -> Fraction:
    if value.denominator.bit_count() == 1:
        return value
    scale = Fraction(2) ** (DIGITS - magnitude(value))
    return sign * ceil(sign * value * scale) / scale


def signal_ranges(stage: Stage, box: Box) -> list[Interval]:
    """Return the range of each entry of q, for a state in the box."""
    signals = lines(stage, box.dimension)[len(stage.outputs) :]
    ranges = [line.over(box) for line in signals]
    if not any(c for line in signals for c in line.on_p):
        return ranges
    parts = stage.parts()
    # |q_s| ≤ direct[s] + Σ gains[s][b] · ‖p_b‖, and ‖p_b‖ ≤ ‖q_b‖.
    direct = [max(-low, high) for low, high in ranges]
    gains = [[sum((abs(line.on_p[a]) for a in ps), _ZERO) for ps, _ in parts] for line in signals]
    sizes = _guess(direct, gains, [qs for _, qs in parts])
    fed = [_dot(row, sizes) for row in gains]
    # If the ‖p_b‖ were at most t times the sizes, and one just so, then this shows that t ≤ 1.
    for size, (_, qs) in zip(sizes, parts, strict=True):
        if not root_above(sum(((direct[s] + fed[s]) ** 2 for s in qs), _ZERO)) < size:
            raise Unproven("has a model error that intervals do not bound")
    return [(low - more, high + more) for (low, high), more in zip(ranges, fed, strict=True)]


def _guess(direct: Vector, gains: list[Vector], parts: list[range]) -> Vector:
    """Propose a bound on each ‖p_b‖, in floats. The caller checks it."""
    sizes = [0.0] * len(parts)
    with suppress(OverflowError, ValueError):
        rows = [(float(d), list(map(float, row))) for d, row in zip(direct, gains, strict=True)]
        for _ in range(SWEEPS):
            q, last = [d + _dot(row, sizes) for d, row in rows], sizes
            sizes = [hypot(*(q[s] for s in qs)) * (1 + 2.0**-36) + 1e-200 for qs in parts]
            if all(new <= old * (1 + 2.0**-40) for new, old in zip(sizes, last, strict=True)):
                return list(map(Fraction, sizes))
    return [_ZERO] * len(parts)


def _dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return sum(x * y for x, y in zip(a, b, strict=True))
