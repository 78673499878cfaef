"""Call the kernels of long windows from Python, and hand over where the interior-point method stalls."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array, frozen
from setvalued.bounding.kernels.layout import MOVE, WITHIN
from setvalued.bounding.linear import tape as layout
from setvalued.bounding.linear.interior import BOUND, FINDINGS, GAP, START, bound_directions
from setvalued.bounding.linear.tape import READING, ROW, Whole, plan_of
from setvalued.bounding.linear.taping import write_tape
from setvalued.bounding.links import set_link, stage_link
from setvalued.bounding.rows import Rows
from setvalued.bounding.slabs import Region
from setvalued.bounding.solvers import Solvers, last_resort, warn_of_fallback
from setvalued.bounding.waiting import new_budget, patiently
from setvalued.models.stage import Stage
from setvalued.sets import Box
from setvalued.sets.box import trusted_box

#: With this as `binding`, no frame restricts the state.
UNBOUND = np.zeros((2, 0))


class Accuracy(NamedTuple):
    """The duality gap to reach, and the one past which another solver takes over, over a half-width."""

    aim: float
    enough: float


EXACT = Accuracy(1e-7, 1e-5)


def always_binding(size: int) -> Array:
    """Return the `binding` with which every frame restricts its state."""
    return np.outer([np.inf, -np.inf], np.ones(size))


@lru_cache(maxsize=8)
def resting_link(size: int) -> Array:
    """Return the motion that changes nothing. On a tape, even the row of step 0 begins with a motion."""
    return frozen(stage_link(MOVE, Stage(np.eye(size), np.zeros((size, 0)), ())))


def as_rows(links: list[list[Array]]) -> Rows:
    """Join the links of each of some rows."""
    ends = np.cumsum([sum(map(len, row)) for row in links])
    return Rows(np.concatenate([link for row in links for link in row]), ends, 0)


def within_links(sets: tuple[Region, ...]) -> list[Array]:
    """Return the links of those sets that a frame does not stand for."""
    return [set_link(WITHIN, region) for region in sets if not isinstance(region, Box)]


def tape_of(rows: Rows, frames: Array, binding: Array) -> Array:
    """Return the tape of some rows. See `taping.write_tape`."""
    room, length = 4 * len(rows.links) + 2000, -1
    while length < 0:
        tape, room = np.empty(room), 4 * room
        length = patiently(len(rows.links), write_tape, rows.links, rows.ends, frames, binding, tape)
    return tape[:length].copy()


def opening(frame: Array, sets: tuple[Region, ...]) -> Array:
    """Return the first row of a tape, which says that the state lies in a frame and in some more sets."""
    links = [set_link(MOVE, trusted_box(frame[0], frame[1])), *within_links(sets)]
    return tape_of(as_rows([links]), np.array([frame, frame]), UNBOUND)


def excess(first: Array, second: Array) -> float:
    """Return how many times wider the first frame is than the second, on the worst state that has a width."""
    widths, least = second[1] - second[0], 1e3 * EPSILON * np.abs(second).max(axis=0) + 1e-120
    return float(((first[1] - first[0]) / np.where(widths > least, widths, np.inf)).max())


class Problem:
    """Directions to bound from both sides, at some rows of a tape: see `interior.bound_directions`.

    `propose` may run in any thread. `finish` then gives what is left to the other solvers. If the
    directions begin with the axes, `start` may be the first frame: where it is far wider than the bounds,
    its rounding excuses a larger gap. With `keep`, the multipliers are kept.
    """

    def __init__(
        self,
        parts: tuple[Array, ...],
        directions: Array,
        rows: Whole,
        solvers: Solvers,
        accuracy: Accuracy,
        start: Array | None = None,
        keep: bool = False,
    ) -> None:
        self.parts, self.rows, self._start = parts, rows, start
        tape = np.concatenate(parts)
        self._task, self._solvers, self._accuracy = (tape, directions, rows), solvers, accuracy
        self._found = np.empty((len(rows) * len(directions) * 2, FINDINGS))
        self._plan = plan_of(tape, rows[-1, 1])[0] if keep else None
        readings = 0 if self._plan is None else np.count_nonzero(self._plan[:, layout.KIND] == READING)
        self._multipliers = np.zeros((len(self._found), readings))
        self.budget = new_budget(solvers.newton_iterations)
        self.solvers = ["newton"] * len(rows)

    def propose(self) -> Problem:
        """Run the interior-point method, if it is among the solvers."""
        tape, directions, _ = self._task
        if self._solvers.newton:
            work = 40.0 * len(tape) * len(self._found) * directions.shape[1]
            arguments = *self._task, self._accuracy.aim, self.budget, self._found, self._multipliers
            patiently(work, bound_directions, *arguments, budget=self.budget)
        else:
            self._found[:] = np.inf
        return self

    def finish(self) -> Array:
        """Return the bounds, ``(rows, 2, directions)``. Where they cross, no state fits."""
        rows, count = self._task[2], len(self._task[1])
        found = self._found.reshape(len(rows), count, 2, FINDINGS)
        worst = self._found.max(axis=0)
        if not (self._solvers.quiet or (worst[GAP] <= self._accuracy.enough and worst[BOUND] < np.inf)):
            for row, sides in enumerate(found):
                if (sides[..., BOUND].sum(axis=1) < 0).any() or not self._hand_over(row):
                    break
            warn_of_fallback(self.solvers)
        return found[..., BOUND].transpose(0, 2, 1) * [[-1.0], [1.0]] + 0.0

    def start_shares(self) -> Array:
        """Return how much of each direction's width, at the last row, is owed to the first row's sets."""
        sides = self._found[-2 * len(self._task[1]) :].reshape(-1, 2, FINDINGS).sum(axis=1)
        with np.errstate(all="ignore"):
            return np.where(sides[:, BOUND] > 1e-120, np.fmin(sides[:, START] / sides[:, BOUND], 1.0), 0.0)

    def multipliers(self, row: int) -> Array:
        """Return each side's multipliers at one of the rows, in the slots that a proof has for them."""
        assert self._plan is not None
        (tape, directions, rows), plan = self._task, self._plan
        plan = plan[plan[:, layout.STEP] <= rows[row, 1]]
        readings, headers = plan[:, layout.KIND] == READING, plan[:, layout.BODY] - layout.HEADER
        slots = tape[headers + layout.SLOT].astype(int)
        firsts = np.cumsum([0, *slots[plan[:, layout.KIND] == ROW]])
        own = self._multipliers[2 * len(directions) * row :][: 2 * len(directions), : readings.sum()]
        placed = np.zeros((firsts[-1], len(own)))
        places = firsts[plan[readings, layout.STEP]] + slots[readings]
        np.add.at(placed, places, (own * tape[headers[readings] + layout.FACTOR]).T)
        return placed.T

    def _hand_over(self, row: int) -> bool:
        """Give one row's open sides to the conic solvers in turn. Return False if no state fits."""
        (tape, directions, rows), first = self._task, 2 * len(self._task[1]) * row
        sides = self._found[first : first + 2 * len(directions)]
        enough = self._accuracy.enough
        if self._start is not None:
            corners = sides[: self._start.size, BOUND].reshape(-1, 2).T * [[-1.0], [1.0]]
            enough += 100 * EPSILON * excess(self._start, corners)
        left = np.flatnonzero(~(sides[:, GAP] <= enough) | np.isinf(sides[:, BOUND])).tolist()
        for name in self._solvers.conic if left else ():
            from setvalued.bounding.linear.conic import as_banded, proposer

            banded = as_banded(tape, rows[row, 1])
            propose, self.solvers[row] = proposer(name, banded, self._solvers.iterations), name
            for side in list(left):
                direction = directions[side // 2] * (1 if side % 2 else -1)
                converged, y = propose(banded.objective(rows[row, 0], direction)) or (False, None)
                y = np.zeros(len(banded.readings)) if y is None else y
                if not converged and self._prove(0 * direction, row, y)[BOUND] < 0:
                    sides[:, BOUND] = -1.0
                    return False
                if (proven := self._prove(direction, row, y))[BOUND] < sides[side, BOUND]:
                    sides[side] = proven
                    self._multipliers[first + side, : len(y)] = y[: self._multipliers.shape[1]]
                if converged:
                    left.remove(side)
            if not left:
                break
        self.solvers[row] = last_resort([self.solvers[row], *["fallback"] * len(left)])
        return not (sides[::2, BOUND] + sides[1::2, BOUND] < 0).any()

    def _prove(self, direction: Array, row: int, multipliers: Array) -> Array:
        """Return the findings on the upper side of a direction, for given multipliers."""
        (tape, _, rows), found = self._task, np.empty((2, FINDINGS))
        given = tape, direction[None].copy(), rows[row : row + 1], 0.0, new_budget(-1)
        patiently(0, bound_directions, *given, found, np.array([multipliers, multipliers]))
        return found[1]
