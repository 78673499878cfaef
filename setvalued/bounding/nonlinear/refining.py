"""Split the cells whose remainders cost the most, while that is worth the work."""

from __future__ import annotations

import math

import numpy as np

from setvalued.bounding.kernels.rounding import LARGEST
from setvalued.bounding.nonlinear.cells import Cell, hull_of
from setvalued.bounding.nonlinear.solving import Solver
from setvalued.bounding.nonlinear.taping import LOSS

#: A cell is split if its remainders cost more than this share of the set's half-width.
TOLERABLE = 0.04
#: That share doubles once a row has taken this much work, which is about two milliseconds.
WORK = 25_000
#: A side that lies a whole half-width inside the set's counts for this much less than one on its edge.
INSIDE = 3.0
#: To get clear of poles, a cell is halved at most so often, and a row has at most so many splits.
POLE_DEPTH, POLE_SPLITS = 48, 2_000


def tolerable_loss(solver: Solver, patterns: int) -> float:
    """Return the loss past which a cell is worth splitting, after the work that has been done."""
    return TOLERABLE * (1 + solver.work / (WORK * patterns))


def _weigh(solver: Solver, cells: list[Cell]) -> list[int]:
    """Set each cell's loss. Return the line of its report that this comes from."""
    n, reports = solver.size, np.array([cell.report[:, LOSS] for cell in cells])
    reports[:, 1] = 0.0
    boxes = np.array([cell.bounds[solver.target, :, :n] for cell in cells])
    hull = hull_of(boxes)
    solver.scale = (hull[1] - hull[0]) / 2
    radii = solver.scale + 1e-10 * np.abs(hull).max(axis=0) + 1e-120
    units = radii + (INSIDE - 1) * np.abs(boxes - hull)
    with np.errstate(over="ignore"):
        reports[:, 2:] /= units.transpose(0, 2, 1).reshape(len(cells), -1)
    reports = np.minimum(np.nan_to_num(reports), LARGEST)
    for cell, loss in zip(cells, reports.max(axis=1).tolist(), strict=True):
        cell.loss = loss
    return reports.argmax(axis=1).tolist()


def clear_of_poles(solver: Solver, cells: list[Cell]) -> list[Cell] | None:
    """Split the cells that have lost their bound until each part has one, or return None.

    An enclosure tends to the range as its box shrinks (Moore, 1966), so this removes any pole that only the
    enclosure has. It goes depth first, which finds out a true pole after few splits.
    """
    done, left, splits = list[Cell](), [(cell, 0) for cell in reversed(cells)], 0
    while left:
        cell, depth = left.pop()
        if cell.report[0, LOSS] < math.inf:
            done.append(cell)
            continue
        side = solver.side_to_split(cell, cell.report[0])
        if side is None or depth >= POLE_DEPTH or (splits := splits + 1) > POLE_SPLITS:
            return None
        left += [(half, depth + 1) for half in solver.halves(cell, *side) if solver.bound(half, side[0])]
    return done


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
            if cell.loss <= max(tolerable_loss(solver, patterns), poor[0].loss / 2 - 1e-9):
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
