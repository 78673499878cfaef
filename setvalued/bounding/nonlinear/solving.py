"""Bound one cell: contract it, linearise it, and give the tape to the solver of long windows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.linear.interior import BOUND, FINDINGS, START, bound_directions
from setvalued.bounding.linear.lanes import LANES
from setvalued.bounding.linear.solving import Accuracy, Problem
from setvalued.bounding.linear.tape import COEFFICIENTS, HEADER, Whole
from setvalued.bounding.nonlinear import layout
from setvalued.bounding.nonlinear.blame import assign_blame
from setvalued.bounding.nonlinear.cells import Cell, united
from setvalued.bounding.nonlinear.taping import (
    BLAMED_OUTPUT,
    BLAMED_ROW,
    BLAMED_STAGE,
    LOSS,
    REFUTED,
    REPORT,
    SCRATCH,
    UNBOUNDED,
    enclose,
    write_cell,
)
from setvalued.bounding.nonlinear.window import Window
from setvalued.bounding.solvers import Solvers, last_resort
from setvalued.bounding.waiting import new_budget, patiently

ACCURACY = Accuracy(2e-3, 2e-2)
MOST_ITERATIONS = 30
#: Rows of these ages are bounded again, since smaller boxes have smaller remainders.
LAGS = (1, 4)
#: That is done if remainders cost more than this share of a cell's width.
NOTICEABLE = 0.02
#: A cell is linearised again if a solve leaves one of its sides with less than this share.
STALE = 0.5
_SIGNS = np.array([-1.0, 1.0])[:, None]


class Solver:
    """Bounds cells at the row `target` of one window. `scale` has the radii of the whole set, roughly.

    `work` counts the numbers of tape that it has solved, once for each vector of lanes.
    """

    def __init__(self, window: Window, target: int, scale: Array, solvers: Solvers) -> None:
        self.window, self.target, self.scale, self.size = window, target, scale, len(scale)
        self.work, self.name, self._solvers = 0.0, solvers.names[0], solvers
        needs, rows = window.needs, len(window)
        self._room = np.empty((needs.nodes, layout.FORM + needs.variables))
        self._scratch, self._due = np.empty((SCRATCH, needs.variables)), np.empty((rows, 2), bool)
        self._tape, self._notes = np.empty((2, needs.tape * rows))
        self._budget = new_budget(solvers.iterations or MOST_ITERATIONS)
        self._axes, self._at_target = np.eye(self.size), np.array([[target, rows - 1]])
        self._directions = np.concatenate([self._axes, window.faces[target]])

    def write(self, cell: Cell, since: int, *, bare: bool = False, taped: bool = True) -> int:
        """Contract a cell from a row on, and write its tape. See `taping.write_cell`."""
        window, cell.report = self.window, np.zeros((2 + 2 * self.size, REPORT))
        task = np.array([since, cell.tied - window.first, bare, self.target])
        given = window.stages, window.ends, window.faces, cell.bounds, cell.trust, task, self.scale
        room = self._room, self._scratch, self._due, self._tape if taped else self._tape[:0], self._notes
        return patiently(100.0 * len(window.stages) * self.size, write_cell, *given, *room, cell.report)

    def tape(self, length: int) -> Array:
        """Return the tape that was written last."""
        return self._tape[:length]

    def bound(self, cell: Cell, since: int) -> bool:
        """Narrow a cell, which has changed from a row on. Return False if no trajectory lies in it."""
        needs, n, row = self.window.needs, self.size, cell.bounds[self.target]
        for _ in range(4):
            length = self.write(cell, since, taped=needs.joint)
            if length == UNBOUNDED and needs.joint and self.target and since < self.target:
                # A part of a box may reach a pole only where the earlier rows rule it out.
                if not self._earlier.bound(Cell(cell.bounds[:-1], cell.trust[:-1], tied=cell.tied), since):
                    return False
                length = self.write(cell, since)
            if length in (REFUTED, UNBOUNDED) or not needs.joint:
                return length != REFUTED
            tape, before = self.tape(length), row[1, :n] - row[0, :n]
            multipliers = np.zeros(
                (2 * len(self._directions), length // (HEADER + COEFFICIENTS) * needs.curved)
            )
            if not _narrow(row, self.solve(tape, self._directions, self._at_target, multipliers)[0]):
                return False
            if not needs.curved:
                break
            patiently(
                0, assign_blame, tape, self._notes, multipliers, self.target, self._scratch, cell.report[2:]
            )
            widths = row[1, :n] - row[0, :n]
            noticeable = (cell.report[2:, LOSS].reshape(n, 2).sum(axis=1) > NOTICEABLE * widths).any()
            if noticeable and not self._look_back(cell, tape):
                return False
            if not ((noticeable or cell.report[0, LOSS] > NOTICEABLE) and (widths < STALE * before).any()):
                break
            since = max(min(since, self.target - LAGS[-1]), 0)
        return True

    @cached_property
    def _earlier(self) -> Solver:
        window = Window(self.window.rows[:-1], self.window.faces[:-1])
        return Solver(window, len(window) - 1, self.scale, self._solvers)

    def _look_back(self, cell: Cell, tape: Array) -> bool:
        rows = [self.target - lag for lag in reversed(LAGS) if lag <= self.target]
        if not rows:
            return True
        found = self.solve(tape, self._axes, np.array([[row, len(self.window) - 1] for row in rows]))
        return all(_narrow(cell.bounds[row, :, : self.size], found[k]) for k, row in enumerate(rows))

    def solve(self, tape: Array, directions: Array, rows: Whole, multipliers: Array | None = None) -> Array:
        """Return the bounds on some directions at some rows, ``(rows, 2, directions)``."""
        sides = 2 * len(rows) * len(directions)
        self.work += len(tape) * -(-sides // LANES)
        if not self._solvers.newton:
            problem = Problem((tape,), directions, rows, self._solvers, ACCURACY).propose()
            bounds = problem.finish()
            self.name = last_resort([self.name, *problem.solvers])
            return bounds
        return self._propose(tape, directions, rows, multipliers)[..., BOUND].transpose(0, 2, 1) * _SIGNS

    def _propose(
        self, tape: Array, directions: Array, rows: Whole, multipliers: Array | None = None
    ) -> Array:
        found = np.empty((2 * len(rows) * len(directions), FINDINGS))
        multipliers = np.empty((len(found), 0)) if multipliers is None else multipliers
        work, given = 40.0 * len(tape) * found.size * self.size, (tape, directions, rows, ACCURACY.aim)
        patiently(work, bound_directions, *given, self._budget, found, multipliers, budget=self._budget)
        return found.reshape(len(rows), len(directions), 2, FINDINGS)

    def halves(self, cell: Cell, row: int, state: int) -> tuple[Cell, Cell]:
        """Return the two cells that take the place of one. They are still to be bounded."""
        return cell.halves(row, state)

    def united(self, cells: Sequence[Cell], step: int) -> Cell:
        """Return the cell that takes the place of several."""
        return united(cells, step)

    def start_share(self, cell: Cell) -> float:
        """Return the largest share of a state's width that the readings alone leave to the first row."""
        length = self.write(Cell(cell.bounds.copy(), cell.trust), len(self.window), bare=True)
        if length <= 0:
            return 0.0
        sides = self._propose(self.tape(length), self._axes, self._at_target)[0].sum(axis=1)
        wide = np.isfinite(sides).all(axis=1) & (
            sides[:, BOUND] > 1e-11 * np.abs(cell.bounds[-1, 0, : self.size]) + 1e-120
        )
        return float(np.max(sides[wide, START] / sides[wide, BOUND], initial=0.0))

    def side_to_split(self, cell: Cell, line: Array) -> tuple[int, int] | None:
        """Return the row and the state whose width does most for the remainder that a line blames."""
        row, stage = int(line[BLAMED_ROW]), self.window.stages[int(line[BLAMED_STAGE]) :]
        if row < 0:
            return None
        box, room = np.ascontiguousarray(cell.bounds[row, :, : self.size]), self._room
        output = layout.output_at(stage, int(line[BLAMED_OUTPUT]))
        node, column = int(stage[output + layout.NODE]), layout.ERROR
        if line[LOSS] == 1 and stage[output + layout.PERIOD]:
            column = layout.FORWARD

        def remainder(box: Array) -> float:
            return (
                min(float(room[node, column]), 1e300)
                if patiently(0, enclose, stage, box, box, False, room)
                else 0.0
            )

        whole, best, choice = remainder(box), 0.0, None
        for j in np.flatnonzero(room[: self.size, layout.LIVE]).tolist() if whole > 0 else ():
            (low, high), pinned = box[:, j].tolist(), box.copy()
            if high - low > 1e-9 * max(abs(low), abs(high)) + 1e-120:
                pinned[:, j] = low / 2 + high / 2
                gain = max(1 - remainder(pinned) / whole, 0.0) + 0.01
                score = gain * min((high - low) / (self.scale[j] + 1e-150), 2.0) ** 0.5
                best, choice = (score, (row, j)) if score > best else (best, choice)
        return choice


#: Makes the solver of a window's newest row, for a proof. It also gets the cells that the row begins with.
SolverMaker = Callable[[Window, list[Cell], Array, Solvers], Solver]


def _narrow(bounds: Array, found: Array) -> bool:
    """Cut bounds to those found, and tell whether anything is left."""
    np.fmax(bounds[0], found[0], out=bounds[0])
    np.fmin(bounds[1], found[1], out=bounds[1])
    return not (bounds[0] > bounds[1]).any()
