"""Equations as the costate rule takes them: sparse, and in integers that count in units of ``2^−bits``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from setvalued.proofs.checker.algebra import UNIT, integers
from setvalued.proofs.checker.problem import Stage, side_by_side
from setvalued.proofs.checker.sets import Box, Ellipsoid, Set, Slabs
from setvalued.proofs.checker.windows.intervals import signal_ranges

#: The pairs (i, c) stand for Σ c · w[i], where w[i] is the weight of equation i.
Column = list[tuple[int, int]]
#: An interval of at most this many units counts as a rounded number.
NARROW = 8


def down(value: Fraction, bits: int) -> int:
    """Round down to units."""
    above, below = value.as_integer_ratio()
    return (above << bits) // below


def up(value: Fraction, bits: int) -> int:
    """Round up to units."""
    above, below = value.as_integer_ratio()
    return -((-above << bits) // below)


def extent(box: Box) -> int:
    """Return an integer that no coordinate exceeds in size."""
    return max(abs(side.numerator) // side.denominator for side in box.lower + box.upper) + 1


class Ball(NamedTuple):
    """A noise in the ellipsoid of ``shape / unit`` about zero, with a column for each entry."""

    columns: list[Column]
    shape: list[list[int]]
    unit: int


class Block(NamedTuple):
    """A column for each entry of p, and the equation and the range of each entry of q."""

    columns: list[Column]
    signals: list[tuple[int, int, int]]


class Link:
    """The weighted sum of some equations on one state, sorted by what each term multiplies.

    Attributes
    ----------
    terms
        (j, i, c) is ``c · w[i] · x[j]``, where the entry after the state is the constant 1.
    widths
        (i, c) is ``c · w[i]`` times a number in [0, 1].
    columns
        Each multiplies a number in [−1, 1].
    balls, blocks
        Noise in ellipsoids, and model error.
    errors, extent
        The coefficients are off by `errors` units in all. Beside the state, what they multiply is at
        most `extent` in size.
    mass
        The sum of the sizes of the coefficients.
    """

    def __init__(self, size: int, bits: int) -> None:
        self._size, self._bits = size, bits
        self.terms: list[tuple[int, int, int]] = []
        self.widths: Column = []
        self.columns: list[Column] = []
        self.balls: list[Ball] = []
        self.blocks: list[Block] = []
        self.errors, self.extent, self.mass = 0, 1, 0

    def add_range(self, i: int, low: int, high: int) -> None:
        """Add a number between `low` and `high` to equation i."""
        self.mass += abs(low) + high - low
        if low:
            self.terms.append((self._size, i, low))
        if high - low > NARROW:
            self.widths.append((i, high - low))
        else:
            self.errors += high - low

    def add_box(self, box: Box, first: int) -> None:
        """Add a point of the box to the equations from `first` on."""
        for i, (lower, upper) in enumerate(zip(*box, strict=True), first):
            self.add_range(i, down(lower, self._bits), up(upper, self._bits))

    def add_set(self, region: Set, first: int, box: Box) -> int:
        """Add ``s − x`` or ``s − Dx``, with s in the set. Return the number of the next equation."""
        if isinstance(region, Box):
            self.terms += [(j, first + j, -1 << self._bits) for j in range(self._size)]
            self.mass += self._size << self._bits
            self.add_box(region, first)
            return first + self._size
        stage = _slabs_stage(region) if isinstance(region, Slabs) else _within(_axes(self._size), region)
        count = len(stage.outputs)
        self.add_stage(stage, tuple(range(count)), tuple(range(first, first + count)), [], box)
        return first + count

    def add_stage(
        self,
        stage: Stage,
        outputs: tuple[int, ...],
        numbers: tuple[int, ...],
        constants: Iterable[tuple[int, int]],
        box: Box,
    ) -> None:
        """Add each signal less its q, and then some outputs. `numbers` are those of these equations.

        The `constants` are ranges to add to the outputs, and the `box` holds the state.
        """
        bits, own = self._bits, _own_terms(stage, outputs, numbers, self._size, self._bits)
        self.terms += own.terms
        self.columns += own.columns
        self.balls += own.balls
        self.errors, self.mass = self.errors + own.errors, self.mass + own.mass
        self.extent, ranges = max(self.extent, own.extent), own.ranges.copy()
        for k, (low, high) in enumerate(constants, len(stage.signals)):
            ranges[k] = ranges[k][0] + low, ranges[k][1] + high
        for i, (low, high) in zip(numbers, ranges, strict=True):
            self.add_range(i, low, high)
        if stage.blocks:
            q = [(down(low, bits), up(high, bits)) for low, high in signal_ranges(stage, box)]
            self.extent = max(self.extent, (sum(max(-low, high) for low, high in q) >> bits) + 1)
            for ps, qs in stage.parts():
                self.blocks.append(Block([own.on_p[a] for a in ps], [(numbers[s], *q[s]) for s in qs]))


class _Own(NamedTuple):
    """What a stage adds to a link at any step. `ranges` has the noise that is one equation's alone."""

    terms: list[tuple[int, int, int]]
    columns: list[Column]
    balls: list[Ball]
    on_p: list[Column]
    ranges: list[tuple[int, int]]
    errors: int
    extent: int
    mass: int


@lru_cache(maxsize=64)
def _own_terms(stage: Stage, outputs: tuple[int, ...], numbers: tuple[int, ...], n: int, bits: int) -> _Own:
    matrix = list(zip(*stage.signals, *(stage.outputs[i] for i in outputs), strict=True))
    low, high, rounded = [0] * len(numbers), [0] * len(numbers), list[Column]()

    def column(entries: Iterable[Fraction]) -> Column:
        rounded.append([(i, down(c, bits)) for i, c in zip(numbers, entries, strict=True) if c])
        return rounded[-1]

    def add_ranges(entries: Sequence[Fraction], a: Fraction, b: Fraction) -> None:
        for k, c in enumerate(entries):
            if c and (a or b):
                low[k], high[k] = (
                    low[k] + down(min(c * a, c * b), bits),
                    high[k] + up(max(c * a, c * b), bits),
                )

    terms = [(j, i, c) for j in range(n) for i, c in column(matrix[j])]
    columns, balls, largest, at = [], [], 1, n
    for region in stage.noises:
        gains, at = matrix[at : at + region.dimension], at + region.dimension
        if isinstance(region, Ellipsoid) and region.dimension > 1:
            for entries, center in zip(gains, region.center, strict=True):
                add_ranges(entries, center, center)
            flat, unit = integers([c for row in region.padded for c in row])
            shape = [flat[k : k + len(gains)] for k in range(0, len(flat), len(gains))]
            balls.append(Ball(list(map(column, gains)), shape, unit))
            largest = max(largest, extent(region.hull()))
            continue
        for entries, lower, upper in zip(gains, *region.hull(), strict=True):
            if sum(map(bool, entries)) > 1:
                radius = (upper - lower) / 2
                columns.append(column(c * radius if c else c for c in entries))
                lower = upper = lower + radius
            add_ranges(entries, lower, upper)
    on_p = list(map(column, matrix[at:]))
    sizes = [abs(c) for entries in rounded for _, c in entries]
    ranges = list(zip(low, high, strict=True))
    return _Own(terms, columns, balls, on_p, ranges, len(sizes), largest, sum(sizes))


def _axes(size: int) -> list[list[Fraction]]:
    return [[UNIT * (i == j) for j in range(size)] for i in range(size)]


def _within(directions: list[list[Fraction]], region: Box | Ellipsoid) -> Stage:
    against = [[-c for c in row] for row in directions]
    return Stage(side_by_side(against, _axes(len(directions))), [], [region], [], [])


@lru_cache(maxsize=8)
def _slabs_stage(slabs: Slabs) -> Stage:
    return _within(slabs.directions, slabs.sides)
