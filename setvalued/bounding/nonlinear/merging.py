"""Choose the cells to merge. Any choice is sound, since a merged cell holds its parts."""

from __future__ import annotations

import math

from setvalued.arrays import Array
from setvalued.bounding.kernels.compiling import compiled, in_place
from setvalued.bounding.linear.tape import Whole

#: The columns of `table`: a cell's loss, its class, and the partner that it is cheapest to merge it with.
LOSS, CLASS, PARTNER, COST, COLUMNS = range(5)
#: Cells that differ by less than this factor are as good as one.
ALIKE = 1.1
#: A width counts as at least this share of the whole set's.
LEAST_WIDTH = 0.02
#: A cell that sticks out of a more permissive one by less than this share of its widths adds nothing.
DOMINATED = 0.005


@in_place
def _cost(
    bounds: Array, ages: Array, table: Array, floors: Array, a: int, b: int, tolerable: float
) -> tuple[float, float]:
    """Return what merging two cells costs, which is negative for a gain, and the loss that is foreseen."""
    growth, spread, first_out, second_out, apart = 1.0, 0.0, 0.0, 0.0, False
    for k in range(len(floors)):
        first, second = bounds[a, 1, k] - bounds[a, 0, k], bounds[b, 1, k] - bounds[b, 0, k]
        whole = max(bounds[a, 1, k], bounds[b, 1, k]) - min(bounds[a, 0, k], bounds[b, 0, k])
        unit, apart = 1 / (max(first, second) + floors[k]), apart or whole > first + second + floors[k]
        growth, spread = max(growth, (whole + floors[k]) * unit), spread + (whole + floors[k]) * unit - 1
        first_out, second_out = first_out + (whole - second) * unit, second_out + (whole - first) * unit
    # The merged cell may spend outliers as soon as either could. That harms where the other sticks out.
    first_gain = second_gain = 0.0
    for k in range(ages.shape[1]):
        first_gain += max(ages[b, k] - ages[a, k], 0.0)
        second_gain += max(ages[a, k] - ages[b, k], 0.0)
    loss = max(table[a, LOSS], table[b, LOSS]) * growth * growth
    if first_gain + second_gain == 0 and not apart and (loss < tolerable or growth < ALIKE):
        return -1 / (1 + spread), loss
    if (
        first_gain + second_gain > 0
        and max(first_out * (first_gain > 0), second_out * (second_gain > 0)) < DOMINATED
        and (loss < tolerable or growth < ALIKE)
    ):
        return -1 / (1 + spread), loss
    harm = first_gain * (first_out + 0.1) + second_gain * (second_out + 0.1)
    if not ages.shape[1]:  # By its spread alone, a large cell would swallow one neighbour after another.
        harm = 10 * min(loss, 1.0)
    return spread + harm + (0.0 if table[a, CLASS] == table[b, CLASS] else 1e6), loss


@in_place
def merge_cheapest(
    bounds: Array, ages: Array, table: Array, floors: Array, budget: int, tolerable: float, into: Whole
) -> None:
    """Merge the cheapest pair while that is a gain, or while there are more cells than the budget.

    `bounds` has each cell's newest row, and `ages` the ages of its outliers as shares of their spans. Both
    become those of the merged cells. `into` starts as each cell's own number, and ends as that of its group.
    """
    count = left = len(into)
    first = second = -1
    while left > 1:
        best = -1
        for a in range(count):
            if into[a] != a:
                continue
            if first < 0 or a == first or table[a, PARTNER] == first or table[a, PARTNER] == second:
                table[a, COST], table[a, PARTNER] = math.inf, -1.0
                for b in range(count):
                    if into[b] == b and b != a:
                        cost = _cost(bounds, ages, table, floors, a, b, tolerable)[0]
                        if cost < table[a, COST] or table[a, PARTNER] < 0:
                            table[a, COST], table[a, PARTNER] = cost, b
            if best < 0 or table[a, COST] < table[best, COST]:
                best = a
        if left <= budget and table[best, COST] >= 0:
            return
        first, second, left = best, int(table[best, PARTNER]), left - 1
        table[first, LOSS] = _cost(bounds, ages, table, floors, first, second, tolerable)[1]
        for k in range(len(floors)):
            bounds[first, 0, k] = min(bounds[first, 0, k], bounds[second, 0, k])
            bounds[first, 1, k] = max(bounds[first, 1, k], bounds[second, 1, k])
        for k in range(ages.shape[1]):
            ages[first, k] = max(ages[first, k], ages[second, k])
        for a in range(count):
            if into[a] == second:
                into[a] = first


choose_merges = compiled(merge_cheapest)
