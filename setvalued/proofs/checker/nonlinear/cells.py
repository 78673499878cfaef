"""The cells, and the moves that change them. Every trajectory that fits the rows stays in some cell."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import inf

from setvalued import limits
from setvalued.proofs.checker.errors import ProofFormatError, Unproven
from setvalued.proofs.checker.nonlinear.cases import Ages, Cases
from setvalued.proofs.checker.nonlinear.costate import Facts
from setvalued.proofs.checker.nonlinear.enclosing import Enclosure, Link, Part, Sides
from setvalued.proofs.checker.nonlinear.flow import flow, landed
from setvalued.proofs.checker.nonlinear.intervals import (
    WHOLE,
    Empty,
    Interval,
    Meter,
    hull,
    is_finite,
    meet,
    negated,
    plus,
    times,
)

#: A contraction goes through the rows at most so often. So many links are remembered.
SWEEPS, KEPT_LINKS = 8, 8192


@dataclass(frozen=True, eq=False)
class Row:
    """What all cells share at one row. The `directions` are the axes, and then the row's faces."""

    motion: Part | None
    parts: list[Part]
    directions: list[list[int]]


@dataclass
class Cell:
    """The trajectories that keep within each row's `bounds`, and whose readings in its `trust` are right.

    `credible` has the sensors of the newest row that were trusted by any cell that has gone into this one.
    """

    bounds: list[Sides]
    trust: list[frozenset[int]]
    ages: Ages
    credible: frozenset[int] = frozenset()


class Cells:
    """The `live` cells by their numbers, over the `rows` of a window. The next new cell gets `count`."""

    def __init__(self, size: int, cases: Cases, meter: Meter) -> None:
        self.size, self.rows, self.live, self.count = size, list[Row](), {0: Cell([], [], cases.first)}, 1
        self._cases, self._meter, self._link = cases, meter, lru_cache(KEPT_LINKS)(self._link_of)
        self._flow = lru_cache(KEPT_LINKS)(partial(flow, meter))

    def add_row(self, row: Row, box: Sides, length: int, order: Sequence[int]) -> None:
        """Keep so many rows, the new one included. Each cell, in that order, becomes one for each case."""
        kept, heard = slice(len(self.rows) + 1 - length, None), [p.sensor for p in row.parts]
        bounds, cells = box + (WHOLE,) * (len(row.directions) - len(box)), list[Cell]()
        self.rows = [*self.rows[kept], row]
        for cell in map(self.live.__getitem__, order):
            for trust, ages in self._cases.of(cell.ages, [i for i in heard if i is not None]):
                self._make_room(len(cells), ages)
                cells.append(Cell([*cell.bounds[kept], bounds], [*cell.trust[kept], trust], ages, trust))
        self.live, self.count = dict(enumerate(cells)), len(cells)

    def _make_room(self, others: int, ages: Ages) -> None:
        self._meter.spend(200 + len(self.rows) + len(self.rows[-1].parts) + sum(map(len, ages)))
        if (others + 1) * len(self.rows) > limits.MAX_PROOF_CELL_ROWS:
            raise ProofFormatError(
                f"The proof is past the limit of {limits.MAX_PROOF_CELL_ROWS:,} rows in all its cells at one "
                "time. Certify with a shorter window, or fewer cells."
            )

    @contextmanager
    def narrowing(self, number: int) -> Iterator[Cell]:
        """Yield a cell, and drop it if it turns out to be empty."""
        try:
            yield self.live[number]
        except Empty:
            del self.live[number]

    def cut(self, cell: Cell, k: int, direction: int, interval: Interval) -> None:
        """Narrow one direction at one row."""
        self._meter.spend(len(old := cell.bounds[k]))
        cell.bounds[k] = (*old[:direction], meet(old[direction], interval), *old[direction + 1 :])

    def split(self, number: int, k: int, state: int, value: int) -> None:
        """Keep a cell's part below a value, and make a new cell of the part above it."""
        cell, other = self.live[number], self.count
        self._make_room(len(self.live), cell.ages)
        self.live[other], self.count = replace(cell, bounds=list(cell.bounds)), other + 1
        for half, side in (number, (-inf, value)), (other, (value, inf)):
            with self.narrowing(half) as cell:
                self.cut(cell, k, state, side)

    def merge(self, numbers: list[int]) -> None:
        """Put one cell that holds several in the place of the first."""
        cells = [self.live.pop(number) for number in numbers]
        self._meter.spend(len(cells) * (sum(map(len, cells[0].bounds)) + sum(map(len, cells[0].ages))))
        self.live[numbers[0]] = Cell(
            [tuple(map(hull, *row)) for row in zip(*(cell.bounds for cell in cells), strict=True)],
            [frozenset.intersection(*row) for row in zip(*(cell.trust for cell in cells), strict=True)],
            tuple(tuple(map(max, *own)) for own in zip(*(cell.ages for cell in cells), strict=True)),
            frozenset.union(*(cell.credible for cell in cells)),
        )

    def contract(self, cell: Cell, first: int) -> None:
        """Narrow the boxes by each part from the row `first` on, and by any whose boxes have shrunk."""
        n, rows = self.size, range(len(self.rows))
        moving, sensing = set(rows[first:]), set(rows[first:])

        def adopt(k: int, box: Sequence[Interval]) -> None:
            old = cell.bounds[k]
            new = tuple(map(meet, old[:n], box))
            if shrunk := any(20 * (d - c) < 19 * (b - a) for (a, b), (c, d) in zip(old, new, strict=False)):
                moving.update((k, k + 1))
                sensing.add(k)
            if shrunk or k >= first:  # Otherwise the row's links stay as they are.
                cell.bounds[k] = new + old[n:]

        for sweep in range(SWEEPS):
            self._meter.spend(len(rows))
            for k in reversed(rows) if sweep % 2 else rows:
                if k in moving and k and (motion := self.rows[k].motion):
                    before, after = self._moved(motion, cell.bounds[k - 1][:n], cell.bounds[k][:n])
                    adopt(k - 1, before)
                    adopt(k, after)
                    moving.discard(k)
                if k in sensing:
                    sensing.discard(k)
                    for part in self.rows[k].parts:
                        self._meter.spend(1)
                        if part.sensor is None or part.sensor in cell.trust[k]:
                            adopt(k, Enclosure(part, cell.bounds[k][:n], (), self._meter).values)
        for k in rows[first:]:
            for j, face in enumerate(self.rows[k].directions[n:], n):
                self._meter.spend(3 * n)
                reach = (0, 0)
                for c, side in zip(face, cell.bounds[k], strict=False):
                    reach = plus(reach, times((c, c), side))
                self.cut(cell, k, j, reach)

    def facts(self, row: Row, before: Sides, bounds: Sides, trust: frozenset[int]) -> Facts:
        """Return a row's links over its bounds. The motion needs the box `before`. It may raise `Empty`."""
        if not all(map(is_finite, bounds + before)):
            raise Unproven("takes a link over a row that has no bound")
        box, cost = bounds[: self.size], 4 + len(bounds) * self.size // 2
        self._meter.spend(cost + len(row.parts) * self.size)
        own = Link(list(map(list, zip(*row.directions, strict=True))), list(map(negated, bounds)), [], cost)
        links = [
            self._link(part, box, ()) if part.sensor is None or part.sensor in trust else None
            for part in row.parts
        ]
        motion = self._link(row.motion, before, box) if before and row.motion else None
        return Facts(box, sum(max(-low, high) for low, high in box), motion, [own, *links])

    def _moved(self, motion: Part, before: Sides, after: Sides) -> tuple[Sequence[Interval], Sides]:
        """Return the boxes before and after a motion, each cut to what the other allows."""
        if motion.substeps:
            return landed(self._flow(motion, before), before, after, self._meter)
        enclosure = Enclosure(motion, before, after, self._meter)
        return enclosure.values, enclosure.after

    def _link_of(self, part: Part, box: Sides, after: Sides) -> Link:
        if not part.substeps:
            return Enclosure(part, box, after, self._meter).link()
        found = self._flow(part, box)
        return found[0] if found else Link([[0] * self.size] * self.size, list(after), [], self.size**2)
