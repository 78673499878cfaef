"""Take the cells through one more row: branch, bound, split, and merge."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import Array
from setvalued.bounding.linear.shapes import follow
from setvalued.bounding.linear.tape import HEADER, INPUTS, KIND, NOISES, OUTPUTS, ROW, body_length
from setvalued.bounding.method import EmptySet
from setvalued.bounding.nonlinear.cases import Cases
from setvalued.bounding.nonlinear.cells import Cell, hull_of, merged
from setvalued.bounding.nonlinear.refining import TOLERABLE, WORK, clear_of_poles, refined, tolerable_loss
from setvalued.bounding.nonlinear.solving import Solver, SolverMaker
from setvalued.bounding.nonlinear.taping import LOSS
from setvalued.bounding.nonlinear.window import Row, RowPacker, Window
from setvalued.bounding.rows import Reading
from setvalued.bounding.solvers import Solvers
from setvalued.errors import UnboundedError
from setvalued.models import BaseModel
from setvalued.sets import Set

#: The automatic window starts at the second of these lengths, and stays between the other two.
SHORTEST, FIRST_LENGTH, LONGEST = 3, 32, 400
#: It grows while its first row has more than this share in a width, beyond what remainders cost anyway.
START_SHARE = 0.02
#: It does not grow past this much work in a row, or for a linear model with outliers, in ten patterns.
WINDOW_WORK, OUTLIER_WORK = 150_000, 16_000


class Track(NamedTuple):
    """What is known after a row. Until the step `due`, a window has at most `length` motions."""

    rows: tuple[Row, ...]
    faces: Array
    cells: tuple[Cell, ...]
    length: int
    due: int


class Findings(NamedTuple):
    """The sensors that some cell trusts in the newest row, the largest loss, and the last solver used."""

    trusted: NDArray[np.bool_]
    loss: float
    solver: str


class Tracker:
    """Holds what does not change from row to row. `window` is a length, "auto", or None for every row."""

    def __init__(
        self, model: BaseModel, initial: Set, window: int | str | None, cases: Cases, budget: int
    ) -> None:
        self.model, self.packer, self.cases, self.budget = model, RowPacker(model, initial), cases, budget
        self._initial, self._window, n = initial, window, model.size
        #: Beside the axes, each row has so many faces.
        self.faces = n if n > 1 else 0
        self._unknown = np.full((1, 2, n + self.faces), np.inf) * [[-1], [1]]
        if (limits := model.state_bounds) is not None:
            self._unknown[0, :, :n] = limits.lower, limits.upper

    def begin(self) -> Track:
        """Return the track before any row."""
        empty = Cell(self._unknown[:0], np.zeros((0, len(self.model.sensors)), bool), self.cases.first)
        length = self._window if isinstance(self._window, int) else FIRST_LENGTH if self._window else 2**52
        return Track((), np.zeros((0, self.faces, self.model.size)), (empty,), length, 0)

    def advance(
        self, track: Track, reading: Reading, solvers: Solvers, proving: SolverMaker | None = None
    ) -> tuple[Track, Findings]:
        """Return the track after one more row, or raise `EmptySet`."""
        n, step, row = self.model.size, reading.step, self.packer.row(reading)
        heard, kept = (
            tuple(np.flatnonzero(self.packer.heard(reading.measurement)).tolist()),
            slice(-track.length, None),
        )
        unknown, cells = self._unknown.copy(), []
        if not track.rows:
            unknown[0, 0, :n] = np.maximum(unknown[0, 0, :n], self._initial.lower)
            unknown[0, 1, :n] = np.minimum(unknown[0, 1, :n], self._initial.upper)
            if (unknown[0, 0] > unknown[0, 1]).any():
                raise EmptySet
        for cell in track.cells:
            for trust, ages in self.cases.of(cell.ages, heard):
                bounds = np.concatenate([cell.bounds[kept], unknown])
                cells.append(Cell(bounds, np.concatenate([cell.trust[kept], trust]), ages, cell.tied))
        hull = hull_of(np.array([cell.bounds[-1] for cell in track.cells])) if track.rows else unknown[0]
        scale = hull[1, :n] / 2 - hull[0, :n] / 2
        faces = self._next_faces(track, row, cells, hull, solvers)
        window = Window((*track.rows[kept], row), np.concatenate([track.faces[kept], faces[None]]))
        solver = (
            proving(window, cells, scale, solvers)
            if proving
            else Solver(window, len(window) - 1, scale, solvers)
        )
        patterns = len({cell.ages for cell in cells})
        bounded = clear_of_poles(solver, [cell for cell in cells if solver.bound(cell, len(window) - 1)])
        if bounded is None:
            raise lost(step)
        if not (cells := refined(solver, bounded, self.budget, patterns)):
            raise EmptySet
        loss = max(cell.loss for cell in cells)
        trusted = np.logical_or.reduce([cell.trust[-1] for cell in cells])
        classes = [self.cases.class_of(cell.ages) for cell in cells]
        tolerable, length, due = tolerable_loss(solver, patterns), track.length, track.due
        if self._window == "auto" and step >= due:
            length = self._next_length(solver, cells, length, loss, patterns)
            due = step + max(4, min(len(window), length) // 4)
        for cell in cells:  # Without a bent reading in this row, those of older rows keep the cells apart.
            if not cell.report[0, LOSS]:
                cell.loss = max(cell.loss, cell.report[1, LOSS])
        cells = merged(cells, step, self.budget, tolerable, self.cases.spans, classes, solver.united)
        return Track(window.rows, window.faces, tuple(cells), length, due), Findings(
            trusted, loss, solver.name
        )

    def _next_faces(self, track: Track, row: Row, cells: list[Cell], hull: Array, solvers: Solvers) -> Array:
        """Return faces that follow the set's shape through the new row, as one cell has it linearised."""
        n, faces = self.model.size, track.faces[-1] if track.rows else np.eye(self.model.size)[: self.faces]
        if not (self.faces and track.rows and row.needs.joint):
            return faces
        solver = Solver(
            Window((track.rows[-1], row), np.zeros((2, 0, n))), 1, hull[1, :n] - hull[0, :n], solvers
        )
        for cell in cells:
            bounds = cell.bounds[-2:, :, :n].copy()
            if (length := solver.write(Cell(bounds, cell.trust[-2:]), 1, bare=True)) <= 0:
                continue
            tape, at, kind = solver.tape(length), 0, -1
            while kind != ROW:
                kind, *sizes = tape[[at + KIND, at + INPUTS, at + OUTPUTS, at + NOISES]].astype(int).tolist()
                at += HEADER + body_length(kind, *sizes)
            try:
                with np.errstate(all="ignore"):
                    generators = np.linalg.inv(faces) * (hull[1, n:] / 2 - hull[0, n:] / 2)
                    faces = follow(generators, tape[at:], 1, bounds[1])
                    sizes = np.abs(faces).max(axis=1, keepdims=True)
            except np.linalg.LinAlgError:
                return np.eye(n)
            return faces / sizes if np.all(sizes) else np.eye(n)
        return faces

    def _next_length(self, solver: Solver, cells: list[Cell], length: int, loss: float, patterns: int) -> int:
        window, cell = solver.window, max(cells, key=lambda cell: np.count_nonzero(cell.trust))
        if not window.needs.joint:
            return SHORTEST
        older = window.rows[: len(window) // 3]
        heard = any(self.packer.heard(row.reading.measurement).any() for row in older)
        # Where splits are wanted, they get the work. Rows whose readings the merges have dropped add nothing.
        ceiling: float = WINDOW_WORK if loss < TOLERABLE and len(cells) == 1 else WORK * patterns
        if self.cases.first and not window.needs.curved:
            ceiling = OUTLIER_WORK * max(patterns // 10, 1)
        if solver.work > 2 * ceiling or (heard and not cell.trust[: len(older)].any()):
            return max(min(length, len(window)) * 2 // 3, SHORTEST)
        if len(window) + length // 4 < length:
            return length
        share, enough = solver.start_share(cell), START_SHARE + min(loss, 0.2)
        if share > enough and solver.work < ceiling:
            return min(length * 3 // 2, LONGEST)
        return max(length * 4 // 5, SHORTEST) if share < enough / 4 and window.first else length


def lost(step: int) -> UnboundedError:
    """Return the error of a state that no longer has a bound."""
    return UnboundedError(
        f"Step {step}: the bounds are lost. The set has reached a pole of the model, such as a division "
        "by zero, or has grown past 1e140. Give state_bounds, a smaller initial set, or a sensor that "
        "sees each state."
    )
