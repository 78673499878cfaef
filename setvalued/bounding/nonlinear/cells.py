"""A cell: one part of the set, with its own bounds on each row of the window."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.nonlinear import merging
from setvalued.bounding.waiting import patiently


@dataclass(eq=False)
class Cell:
    """Every trajectory that fits lies in some cell. A cell is changed only during the row that made it.

    Attributes
    ----------
    bounds
        ``(rows, 2, directions)``: the least and the greatest value along the axes, and then the faces.
    trust
        ``(rows, sensors)``: the readings that are right, for the trajectories of this cell.
    ages
        For each sensor that has outliers, how many readings ago its last q were, at most.
    tied
        The step up to which a merge has put something into the faces that the rows do not say.
    loss
        The share of the set's width that this cell's remainders cost.
    report
        What its last solve has found to blame: see `taping`.
    """

    bounds: Array
    trust: Any
    ages: tuple[int, ...] = ()
    tied: int = -1
    loss: float = 0.0
    report: Any = None

    def halves(self, row: int, state: int) -> tuple[Cell, Cell]:
        """Split one side of one row's box in the middle."""
        first, second = replace(self, bounds=self.bounds.copy()), replace(self, bounds=self.bounds.copy())
        low, high = self.bounds[row, :, state]
        first.bounds[row, 1, state] = second.bounds[row, 0, state] = min(max(low / 2 + high / 2, low), high)
        return first, second


def hull_of(bounds: Array) -> Array:
    """Return bounds that hold those along the first axis."""
    return np.stack([bounds[..., 0, :].min(axis=0), bounds[..., 1, :].max(axis=0)], axis=-2)


def united(cells: Sequence[Cell], step: int) -> Cell:
    """Return one cell that holds several."""
    if len(cells) == 1:
        return cells[0]
    bounds, trust = cells[0].bounds.copy(), cells[0].trust
    for cell in cells[1:]:
        np.minimum(bounds[:, 0], cell.bounds[:, 0], out=bounds[:, 0])
        np.maximum(bounds[:, 1], cell.bounds[:, 1], out=bounds[:, 1])
        trust = trust & cell.trust
    return Cell(bounds, trust, tuple(map(max, zip(*(cell.ages for cell in cells), strict=True))), step)


def merged(
    cells: list[Cell],
    step: int,
    budget: int,
    tolerable: float,
    spans: Array,
    classes: Sequence[int],
    unite: Callable[[Sequence[Cell], int], Cell] = united,
) -> list[Cell]:
    """Return at most `budget` cells. Neighbours also merge if their loss would stay under `tolerable`.

    `spans` has the m of each age. Cells of different `classes` merge last.
    """
    if len(cells) == 1:
        return cells
    newest, table = np.array([cell.bounds[-1] for cell in cells]), np.zeros((len(cells), merging.COLUMNS))
    table[:, merging.LOSS], table[:, merging.CLASS] = [cell.loss for cell in cells], classes
    low, high = newest[:, 0].min(axis=0), newest[:, 1].max(axis=0)
    floors = merging.LEAST_WIDTH * (high - low) + 1e-12 * np.abs(high) + 1e-150
    ages, into = np.array([cell.ages for cell in cells]) / spans, np.arange(len(cells))
    work = 50.0 * len(cells) * newest.size
    patiently(work, merging.choose_merges, newest, ages, table, floors, budget, tolerable, into)
    groups: dict[int, list[Cell]] = {}
    for cell, group in zip(cells, into.tolist(), strict=True):
        groups.setdefault(group, []).append(cell)
    return [unite(group, step) for group in groups.values()]
