"""Split the cells whose remainders cost the most, while that is worth the work."""

from __future__ import annotations

import math

import numpy as np

from setvalued.bounding.nonlinear.cells import Cell, hull_of
from setvalued.bounding.nonlinear.solving import Solver
from setvalued.bounding.nonlinear.taping import LOSS

#: A cell is split if its remainders cost more than this share of the set's half-width.
TOLERABLE = 0.04
#: That share doubles once a row has taken this much work, which is about two milliseconds.
WORK = 25_000
#: A side that lies a whole half-width inside the set's counts for this much less than one on its edge.
INSIDE = 3.0


def tolerable_loss(solver: Solver, patterns: int) -> float:
    """Return the loss past which a cell is worth splitting, after the work that has been done."""
    return TOLERABLE * (1 + solver.work / (WORK * patterns))


def _weigh(solver: Solver, cells: list[Cell]) -> list[int]:
    """Set each cell's loss. Return the line of its report that this comes from."""
    n, reports = solver.size, np.array([cell.report[:, LOSS] for cell in cells])
    reports[:, 1] = 0.0
    if np.isfinite(reports[:, 0]).all():
        boxes = np.array([cell.bounds[solver.target, :, :n] for cell in cells])
        hull = hull_of(boxes)
        solver.scale = (hull[1] - hull[0]) / 2
        radii = solver.scale + 1e-10 * np.abs(hull).max(axis=0) + 1e-120
        units = radii + (INSIDE - 1) * np.abs(boxes - hull)
        reports[:, 2:] /= units.transpose(0, 2, 1).reshape(len(cells), -1)
    else:
        reports[:, 2:] = 0.0
    reports[np.isnan(reports)] = 0.0
    for cell, loss in zip(cells, reports.max(axis=1).tolist(), strict=True):
        cell.loss = loss
    return reports.argmax(axis=1).tolist()


def refined(solver: Solver, cells: list[Cell], budget: int, patterns: int = 1) -> list[Cell]:
    """Return bounded cells that hold the same trajectories. A row may go over the budget by a half."""
    if not solver.window.needs.curved:
        for cell in cells:
            cell.loss = float(cell.report[0, LOSS])
        return cells
    most, splits, settled = max(len(cells), budget) + budget // 2, 2 * budget, set[Cell]()
    while cells:
        lines, done = dict(zip(cells, _weigh(solver, cells), strict=True)), splits
        poor = sorted((cell for cell in cells if cell not in settled), key=lambda cell: -cell.loss)
        for cell in poor:
            if cell.loss <= max(
                tolerable_loss(solver, patterns),
                poor[0].loss / 2 - 1e-9 if poor[0].loss < math.inf else 1e300,
            ):
                break
            if len(cells) >= most or not splits:
                break
            if side := solver.side_to_split(cell, cell.report[lines[cell]]):
                halves = [half for half in solver.halves(cell, *side) if solver.bound(half, side[0])]
                place, splits = cells.index(cell), splits - 1
                cells = [*cells[:place], *halves, *cells[place + 1 :]]
            else:
                settled.add(cell)
        if done == splits and not (poor and poor[0] in settled):
            break
    return cells
