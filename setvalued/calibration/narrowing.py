"""Close the gap between outer and inner bounds on the constants, side by side.

This is branch and bound: the paving of `long_memory` over the whole log gives the bounds, and shooting gives
the incumbents. The order of the work is counted and not timed, so results repeat.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from setvalued.arrays import Array
from setvalued.calibration.shooting import Shooting
from setvalued.horizon.long_memory import LongMemory, LongSolver, Paving
from setvalued.horizon.loop import advance_many
from setvalued.horizon.maps import GraphMaps
from setvalued.horizon.memory import Branch, hull_of, is_empty, united, within
from setvalued.horizon.policy import Policy
from setvalued.models import BaseModel
from setvalued.sets import Set
from setvalued.solvers.premises import EmptySet
from setvalued.solvers.riccati.stages import Whole
from setvalued.solvers.rows import Readings
from setvalued.solvers.solver import Solver

#: A side is shot at once the paving has done this much work, about two seconds, and again at each multiple.
FIRST_SHOT, SHOT_GROWTH = 20e6, 3
#: The pass through the log goes back over old rows with the credit of at most so many.
CREDITED_ROWS = 300
#: A cell is swept again while some mean width falls below this share. That saves splits of moving states.
PROGRESS = 0.87
#: A shot must gain the first share of the tolerance, and a cell is split down to the second.
WORTHWHILE, SMALLEST_CELL = 0.1, 0.05
#: A width under this share of its constant is past what shooting can resolve.
ROUNDING = 1e-9
#: For a picture, cells are split until they are this share of the hull, so often for each pair, or for so
#: much work, which is about ten seconds.
FINE, PICTURE_SPLITS, PICTURE_WORK = 1 / 24, 250, 150e6


class Narrowing:
    """The bounds so far. They hold at every moment, so the work may be broken off anywhere."""

    def __init__(
        self, model: BaseModel, initial: Set, readings: Readings, constants: Whole, tolerance: float
    ) -> None:
        policy = Policy.windowed(model, initial, "auto", max_faulty=0, max_cells=None, newton=True)
        if policy.branching and policy.branching.memory:
            share = min(CREDITED_ROWS / readings.steps, 1.0)
            policy.branching.memory = LongMemory(constants, share, policy.cases.doubted)
        self._policy, self._readings, self.constants, self._tolerance = policy, readings, constants, tolerance
        self._box = np.array([initial.lower, initial.upper])[:, constants]
        self.last_step, self._solver = readings.steps - 1, Solver("auto", None)
        self._paving: Paving | None = None
        #: The trajectory that reaches each side of each constant.
        self._extremes = np.full((2, len(constants), readings.steps, model.size), np.nan)

    @property
    def cells(self) -> Array:
        """Boxes that cover the constants, ``(cells, 2, constants)``. Raises `EmptySet` if there is none."""
        boxes = self._paving.boxes[:, :, self.constants] if self._paving else self._box[None]
        if not len(boxes := boxes[~(boxes[:, 0] > boxes[:, 1]).any(axis=1)]):
            raise EmptySet
        return boxes

    @property
    def points(self) -> Array:
        """The constants of the trajectory that reaches each side, ``(2, constants, constants)``, or NaN."""
        return self._extremes[:, :, 0][:, :, self.constants]

    @property
    def inner(self) -> Array:
        """The inner bounds, ``(2, constants)``."""
        return self.points.diagonal(axis1=1, axis2=2)

    @property
    def excess(self) -> Array:
        """The share by which each width exceeds the inner one, which may be infinite."""
        ratios = np.ptp(hull_of(self.cells), axis=0) / np.ptp(self.inner, axis=0)
        return np.asarray(np.fmin(ratios - 1, np.inf).clip(min=0))

    def forward(self) -> Iterator[int]:
        """Run the estimator for a box around each row, and lay the paving. Yield counts of rows done."""
        policy, readings, model, n = self._policy, self._readings, self._policy.model, self._policy.model.size
        hulls, stop = np.full((readings.steps, 2, n), np.inf) * [[-1], [1]], 0
        trust = np.tile(np.array([not s.outliers for s in model.sensors], bool), (readings.steps, 1))
        for horizon, batch in advance_many(policy, policy.begin(), readings, self._solver):
            hulls[stop : stop + len(batch)] = batch.hulls
            stop = end = stop + len(batch)
            known = [united(horizon.branches, 0)] if horizon.is_branched else []
            for branch in known + ([horizon.archive.whole] if horizon.archive else []):
                rows, end = slice(end - len(branch.bounds), end), end - len(branch.bounds)
                hulls[rows] = within(hulls[rows], branch.bounds[:, :, :n])
                trust[rows] |= branch.trust
            self._box = within(self._box, hulls[stop - 1][:, self.constants])
            yield len(batch)
        if is_empty(hulls):
            raise EmptySet
        boxes = within(horizon.archive.paving, self._box) if horizon.archive else self._box[None]
        maps = GraphMaps(model, policy.initial)
        graphs = [maps.row(readings.at(k))._replace(template=np.zeros((0, n))) for k in range(readings.steps)]
        long = LongSolver(graphs, self.constants, self._solver.solvers, policy.cases.doubted, PROGRESS)
        self._paving = Paving(long, Branch(hulls, trust), boxes, moving=True)

    def refine(self) -> Iterator[float]:
        """Work until the tolerance is met, or nothing more can be gained. Yield the work done so far."""
        assert self._paving is not None
        shooting = Shooting(self._policy.model, self._policy.initial, self._readings, self.constants)
        for _ in self._in_turn(self._paving, shooting):
            yield self._paving.solver.work + shooting.work

    def _in_turn(self, paving: Paving, shooting: Shooting) -> Iterator[None]:
        """Give each constant in turn a shot or a split, on its side with the larger gap."""
        tolerance, count, idle, turn = self._tolerance, len(self.constants), 0, 0
        shot_at, shot_loss = np.zeros((2, count)), np.full((2, count), np.inf)
        while idle < count:
            i, turn, idle = turn % count, turn + 1, idle + 1
            state, inner, work = self.constants[i], self.inner[:, i], paving.solver.work
            ends = paving.boxes[:, :, state]
            places = ends[:, 0].argmin(), ends[:, 1].argmax()
            outer = ends[places, [0, 1]]
            if np.ptp(outer) <= np.fmax((1 + tolerance) * np.ptp(inner), ROUNDING * np.abs(outer).max()):
                continue
            losses = paving.losses()[places, [0, 1], state]
            for side in np.argsort(-np.nan_to_num(np.abs(outer - inner), nan=np.inf)):
                loss, cell = losses[side], paving.cells[places[side]]
                due = work > max(FIRST_SHOT, SHOT_GROWTH * shot_at[side, i])
                if due or (cell.report is not None and loss < min(2 * tolerance, shot_loss[side, i] / 4)):
                    shot_at[side, i], shot_loss[side, i] = work, loss
                    yield from self._shoot(paving, shooting, cell, side, i)
                elif cell.report is None or self._is_worth_splitting(paving, cell):
                    paving.refine(int(places[side]))
                    yield
                else:
                    continue
                idle = 0
                break

    def _is_worth_splitting(self, paving: Paving, cell: Branch) -> bool:
        """Tell whether a cell has remainders, and is not yet small beside the whole set."""
        wide = np.ptp(cell.bounds[-1], axis=0) > 2 * SMALLEST_CELL * self._tolerance * paving.solver.scale
        return paving.solver.window.needs.curved and bool(wide[paving.worth > WORTHWHILE].any())

    def _shoot(self, paving: Paving, shooting: Shooting, cell: Branch, side: int, i: int) -> Iterator[None]:
        """Push one side from the middle of the cell that holds it, or else from the best trajectory yet."""
        signs, state, enough = np.array([[-1], [1]]), self.constants[i], WORTHWHILE * self._tolerance
        hull = hull_of(np.array([each.bounds for each in paving.cells]))
        for start in cell.bounds.mean(axis=1), self._extremes[side, i].copy():
            states = None
            for states in () if np.isnan(start).any() else shooting.pushed(start, hull, side, state, enough):
                self._extremes[~(signs * states[0, self.constants] <= signs * self.inner)] = states
                yield
                if abs(hull[0, side, state] - self.inner[side, i]) < enough * np.ptp(hull[0, :, state]):
                    return
            if states is not None:
                return
            yield

    def split_evenly(self) -> None:
        """Split the widest cells, so that they show the shape of the joint set and not only its sides."""
        assert self._paving is not None
        end, widths = self._paving.solver.work + PICTURE_WORK, np.ptp(hull_of(self.cells), axis=0) + 1e-300
        for _ in range(PICTURE_SPLITS * math.comb(len(widths), 2)):
            shares = np.ptp(self._paving.boxes[:, :, self.constants], axis=1) / widths
            if shares.max() <= FINE or self._paving.solver.work > end:
                return
            place, i = np.unravel_index(shares.argmax(), shares.shape)
            self._paving.refine(int(place), int(self.constants[i]))
