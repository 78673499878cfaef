"""Find the smallest scale of a log's equations, between a floor and a ceiling that have been rechecked.

First the scaled bounds are dropped, to see whether the others can be met at all. If so, the scale is
lowered from a point that meets them. A reading's multiplier is the rate at which it moves the smallest
scale, so the readings with a nonzero one are those that force it.
"""

from __future__ import annotations

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.diagnosis.equations import Bounds, Equations
from setvalued.diagnosis.history import History
from setvalued.diagnosis.interior import iterates
from setvalued.diagnosis.recheck import Floor, ceiling_from, floor_from, residual_of, scale_needed

#: A scale is exact if its floor and its ceiling are this close, relative to their size.
ACCURACY = 1e-6
#: The solver goes on until they are this close, if it can.
AIM = 1e-8
#: A scale counts as zero if the log fits at this one, and nothing but rounding speaks for more.
RESOLUTION = 1e-7
#: Unscaled bounds that a log only touches are widened by this share.
ROOM = 1e-9
#: The slack in each equation, as a multiple of its rounding, for each try.
SLACKS = (0, 1)
#: The ridges to try on rigid equations. Repeated ones need a large one, and a tiny noise a small one.
RIDGES = (1e-13, 1e-19, 1e-26)


class Bracket(NamedTuple):
    """What is known of the smallest scale.

    `floor` has the multipliers of the history's own equations, and `weights` their sizes in like units.
    `doubt` is the part of its excess that rounding could explain, and `grain` is as in `_grain`.
    """

    floor: Floor
    ceiling: float
    weights: Array
    doubt: float
    grain: float = 0.0

    @property
    def proven(self) -> float:
        """The floor, whichever way the log's numbers were rounded."""
        return self.floor._replace(excess=self.floor.excess - self.doubt).scale

    @property
    def scale(self) -> float:
        """The smallest scale, from below."""
        return 0.0 if self.ceiling <= RESOLUTION and not self.proven else min(self.floor.scale, self.ceiling)

    def charged(self, excess: float, rate: float) -> Bracket:
        """Return the bracket for noises that reach further along the multipliers, unscaled and scaled."""
        floor = Floor(
            self.floor.multipliers, self.floor.excess - float(excess), self.floor.rate + float(rate)
        )
        return self._replace(floor=floor)

    def within(self, accuracy: float) -> bool:
        """Tell whether the scale is known to this share of itself."""
        return self.ceiling <= max(self.floor.scale * (1 + accuracy + self.grain), RESOLUTION)


def solve_scale(history: History, states: int) -> Bracket:
    """Return the narrowest bracket that can be had.

    A log that only touches the unscaled bounds may miss them by its own rounding. It is then tried again
    with that much slack in every equation, and with more careful solves.
    """
    count = len(history.target)
    best = Bracket(Floor(np.zeros(count), 0.0, 1.0), math.inf, np.zeros(count), 0.0)
    with np.errstate(all="ignore"):
        for slack, ridge in product(SLACKS, RIDGES if history.rigid.any() else RIDGES[:1]):
            if not slack:
                equations = plain = Equations(history, states, ridge)
            else:
                least = np.maximum(plain.rounding, 1e-13 * history.rigid)
                equations = Equations(history, states, ridge, slack * least / plain.weight)
            found = _solve(equations)
            if found.within(ACCURACY) and (slack or found.proven or not found.scale):
                return found
            best = max(best, found, key=lambda bracket: bracket.proven)
    return best


def _solve(equations: Equations) -> Bracket:
    has_slack = equations.has_slack
    others, w, refinements = equations.other_bounds(), equations.start, 1 + has_slack
    rounding = equations.rounding * (not has_slack)
    in_log = equations.history.rounding * equations.weight * equations.readings

    def bracket(floor: Floor, ceiling: float, errors: Array) -> Bracket:
        sizes = np.abs(floor.multipliers)
        own = floor._replace(multipliers=floor.multipliers * equations.weight)
        grain = _grain(equations, floor.multipliers, floor.excess) if ceiling < math.inf else 0.0
        return Bracket(own, ceiling, sizes, float(sizes @ errors), grain)

    def verdict(floor: Floor) -> Bracket:
        """Turn a floor for the other bounds into one that no scale can lift, if it shows a conflict."""
        excess = floor.despite(rounding).excess - floor.rate * (1 + ROOM / 4)
        return bracket(Floor(floor.multipliers, excess, 0.0), math.inf, 0 * rounding)

    residual, small = residual_of(equations, w)
    if (rigid := equations.history.rigid).any():  # They may contradict each other, if only by rounding.
        if not small and (found := verdict(floor_from(equations, others, equations.conflict, w))).proven:
            return found
        allowed = len(residual) * equations.rounding[rigid].max()
        equations.target = equations.target - residual * (rigid & (np.abs(residual) <= allowed))

    needed = scale_needed(equations, others, w)
    if 0.95 <= needed < 3 and not has_slack:  # Most logs have room, and the solver finds its own way in.
        found = bracket(
            *_lower(equations, equations.scaled_bounds(0), w, refinements, hasty=True)[:2], in_log
        )
        if found.within(ACCURACY) and (found.proven or not found.scale):
            return found
    if not needed < 0.95:
        free = equations if equations.history.scales_readings else equations.with_care()
        floor, needed, w = _lower(free, others, w, refinements, enough=1.0)
        if not needed <= 1 + ROOM / 2 and ((found := verdict(floor)).proven or not has_slack):
            return found
    room = ROOM * (has_slack or not needed < 1 - ROOM)
    floor, ceiling, _ = _lower(equations, equations.scaled_bounds(room), w, refinements)
    return bracket(floor, ceiling, in_log)


def _grain(equations: Equations, multipliers: Array, value: float) -> float:
    """Return the share of a scale that hangs on the twelfth digit of the readings' errors, up to 1%.

    It matters only where a log touches bounds that are far larger than those scaled.
    """
    return (
        min(1e-12 * float(np.abs(multipliers) @ np.abs(equations.target)) / value, 0.01) if value > 0 else 0.0
    )


def _lower(
    equations: Equations, bounds: Bounds, w: Array, refinements: int, enough: float = 0.0, hasty: bool = False
) -> tuple[Floor, float, Array]:
    """Return the best floor, the best ceiling and its point.

    A point well below `enough` ends the search. So does, if `hasty`, slow progress toward the bounds.
    """
    floor, ceiling = Floor(np.zeros(len(equations.target)), 0.0, 1.0), math.inf
    growing = bounds._replace(base=np.where(bounds.slope > 0, bounds.base, np.inf))
    if not enough:
        growing = growing._replace(lower=bounds.lower - np.inf, upper=bounds.upper + np.inf)
    start = scale_needed(equations, growing, w)
    if not start < math.inf:
        return floor, ceiling, w
    zero, idle = 1e-9 * min(max(start, 1e-5), 1), 0
    for count, point in enumerate(iterates(equations, bounds, w, max(1.5 * start, zero), refinements)):
        if hasty and point.outside > 0.5 ** (count - 4):
            break
        inside = point.scale + min(point.gap, point.scale) < enough
        accuracy = ACCURACY + _grain(equations, point.multipliers, point.scale)
        if point.gap > accuracy * point.scale and point.scale > zero and not inside:
            continue
        lower = floor_from(equations, bounds, point.multipliers, point.w)
        upper = ceiling_from(equations, bounds, point.w, point.multipliers)
        idle = 0 if upper - lower.scale < 0.9 * (ceiling - floor.scale) else idle + 1
        floor = max(floor, lower, key=lambda each: each.scale)
        if upper < ceiling:
            ceiling, w = upper, point.w
        close = ceiling <= floor.scale * (1 + AIM / (100 if enough and abs(ceiling - 1) < ACCURACY else 1))
        if close or (ceiling <= zero and not floor.scale) or (inside and ceiling < enough) or idle > 5:
            break
    return floor, ceiling, w
