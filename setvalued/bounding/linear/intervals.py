"""The barrier of the unknowns that lie in [−1, 1]. `balls` does the same for larger balls.

An iteration calls `weigh`, the smoother and `measure` for a first try at μ = 0, then `aim`, the smoother and
`measure` again, after Mehrotra (1992). The next `weigh` takes that step.
"""

from __future__ import annotations

from typing import NamedTuple

from setvalued.bounding.kernels.compiling import in_place
from setvalued.bounding.linear.lanes import Lanes, everywhere, if_less, larger, past
from setvalued.bounding.linear.work import (
    AIM_DOWN,
    AIM_UP,
    CHANGE,
    CHANGE_DOWN,
    CHANGE_UP,
    DOWN,
    FIELDS,
    LIVE,
    MEAN,
    SLOPE,
    TILT,
    UP,
    VALUE,
    VARIANCE,
    Work,
)


class Step(NamedTuple):
    """A step, summed up over the unknowns.

    After a length α in the unknowns and β in the multipliers, the duality gap is
    ``gap + α by_primal + β by_dual + α β by_both``.
    """

    primal: Lanes  # one over the longest α
    dual: Lanes  # one over the longest β
    gap: Lanes
    by_primal: Lanes
    by_dual: Lanes
    by_both: Lanes
    most: Lanes  # the most that the slopes make of the unknowns
    reached: Lanes  # what they make of them now
    gained: Lanes  # and what the step adds to that


@in_place
def begin(work: Work, level: Lanes) -> None:
    """Give the multipliers their first values, `level` above what the slopes ask for."""
    for s in range(len(work.singles)):
        z = past(work.unknowns, FIELDS * work.singles[s, 0])
        z[UP], z[DOWN] = larger(z[SLOPE], 0.0) + level, larger(-z[SLOPE], 0.0) + level


@in_place
def weigh(work: Work, primal: Lanes, dual: Lanes) -> None:
    """Take the last step with these lengths. The variance is then one over the barrier's curvature."""
    for s in range(len(work.singles)):
        z = past(work.unknowns, FIELDS * work.singles[s, 0])
        value, up, down = (
            z[VALUE] + primal * z[CHANGE],
            z[UP] + dual * z[CHANGE_UP],
            z[DOWN] + dual * z[CHANGE_DOWN],
        )
        above, below = 1.0 - value, 1.0 + value
        z[VALUE], z[UP], z[DOWN], z[MEAN], z[AIM_UP], z[AIM_DOWN] = value, up, down, value, 0.0, 0.0
        z[VARIANCE], z[TILT] = above * below / (up * below + down * above), 1.0 / (above * below)


@in_place
def measure(work: Work) -> Step:
    """Turn the slopes into a step."""
    primal = dual = gap = by_primal = by_dual = by_both = most = reached = gained = everywhere(0.0)
    for s in range(len(work.singles)):
        z = past(work.unknowns, FIELDS * work.singles[s, 0])
        value, up, down, slope, live = z[VALUE], z[UP], z[DOWN], z[SLOPE], z[LIVE]
        above, below = 1.0 - value, 1.0 + value
        change = if_less(0.0, live, z[MEAN] - value + z[VARIANCE] * slope, 0.0)
        rise, fall = change * below * z[TILT], -change * above * z[TILT]
        change_up = if_less(0.0, live, z[AIM_UP] + up * (rise - 1.0), 0.0)
        change_down = if_less(0.0, live, z[AIM_DOWN] + down * (fall - 1.0), 0.0)
        z[CHANGE], z[CHANGE_UP], z[CHANGE_DOWN] = change, change_up, change_down
        primal = larger(larger(rise, fall), primal)
        dual = larger(larger(-change_up / up, -change_down / down), dual)
        gap += live * (up * above + down * below)
        by_primal += (down - up) * change
        by_dual += change_up * above + change_down * below
        by_both += (change_down - change_up) * change
        most, reached, gained = most + abs(slope), reached + slope * value, gained + slope * change
    return Step(primal, dual, gap, by_primal, by_dual, by_both, most, reached, gained)


@in_place
def aim(work: Work, mu: Lanes, trust: Lanes) -> None:
    """Aim at the centrality μ, with `trust` times the second-order terms of the first try."""
    for s in range(len(work.singles)):
        z = past(work.unknowns, FIELDS * work.singles[s, 0])
        value, change = z[VALUE], trust * z[CHANGE]
        up = (mu + change * z[CHANGE_UP]) * (1.0 + value) * z[TILT]
        down = (mu - change * z[CHANGE_DOWN]) * (1.0 - value) * z[TILT]
        z[AIM_UP], z[AIM_DOWN], z[MEAN] = up, down, value - z[VARIANCE] * (up - down)
