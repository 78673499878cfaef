"""Bound a direction by one backward pass through the links of some rows. Any multipliers give a true bound.

A weighted link of readings is never negative, so it may be added to what is bounded. The sum p'x is then
taken back through each motion, and the box of the first row takes what is left.
"""

from __future__ import annotations

from math import ceil, inf
from operator import add, mul
from typing import Any, NamedTuple

from setvalued.proofs.checker.nonlinear.enclosing import Link, Sides
from setvalued.proofs.checker.nonlinear.intervals import CAP, PLACES, Empty, Interval, Meter, capped
from setvalued.proofs.checker.sets import Ellipsoid


class Facts(NamedTuple):
    """What a cell's trajectories satisfy at one row. A link is None if its sensor may be wrong."""

    box: Sides
    size: int  # the most that the states add up to, without their signs
    motion: Link | None  # into this row
    links: list[Link | None]  # the cell's own bounds, and then each part that has readings


def _largest(weights: list[int], intervals: Sides | list[Interval]) -> int:
    return sum([w * (high if w > 0 else low) for w, (low, high) in zip(weights, intervals, strict=True)])


def _weighed(link: Link, weights: list[int]) -> tuple[list[int], int]:
    """Return c and d such that the weighted sum of a link is at most ``c'x + d``, with twice the places."""
    most = _largest(weights, link.offsets)
    for gains, region in link.noises:
        g = [sum(map(mul, column, weights)) for column in gains]
        if isinstance(region, Ellipsoid):
            most += ceil(sum(region.support(g)))
        else:
            most -= -_largest(g, [region]) >> PLACES
    return [sum(map(mul, column, weights)) for column in link.columns], most


def _carried(rows: list[Facts], first: int, sums: dict[int, list[int]]) -> Any:
    """Return a bound on the sum of ``sums[k]'x[k]`` over the rows from `first` on, with twice the places."""
    total, p = 0, [0] * len(rows[0].box)
    for k in range(max(sums), first - 1, -1):
        box, size, motion, _ = rows[k]
        p = [c >> PLACES for c in (map(add, p, sums[k]) if k in sums else p)]
        total += size  # Rounding has cost each entry under a unit.
        if max(p) > CAP or min(p) < -CAP:
            break
        if k == first or motion is None:
            return total + _largest(p, box) if k == first else inf
        p, most = _weighed(motion, p)
        total += most
    return inf


def upper_bound(
    rows: list[Facts],
    first: int,
    target: int,
    direction: list[int],
    weights: dict[tuple[int, int], list[int]],
    meter: Meter,
) -> Any:
    """Return a bound on a direction at the row `target`. `weights` are by row and link, from `first` on.

    Raise `Empty` if the multipliers, without the direction, show that no trajectory fits.
    """
    sums, total, nothing = dict[int, list[int]](), 0, [0] * len(direction)
    meter.spend(sum(2 * row.motion.cost + 8 for row in rows[first + 1 :] if row.motion))
    for (k, number), own in weights.items():
        link = rows[k].links[number]
        assert link is not None
        meter.spend(link.cost)
        p, most = _weighed(link, own)
        sums[k], total = list(map(add, sums.get(k, nothing), p)), total + most
    if sums and _carried(rows, first, sums) < -total:
        raise Empty
    sums[target] = [c + (d << PLACES) for c, d in zip(sums.get(target, nothing), direction, strict=True)]
    most = _carried(rows, first, sums)
    return inf if most == inf else capped(-inf, -(-(total + most) >> PLACES))[1]
