"""Where a differential equation leads over one gap, for any path of its noise.

For each substep, Picard's test finds a box B that no solution leaves. Over B, a link says that h times the
rates is ``M y + r``, where y is the distance from B's middle, and r stays in a convex set of radius N.
Integrating that q times over gives, with the mean r̄ of r and ``T_k = M^k / k!``,

    y(h) = Σ_{k<q} T_k (y(0) + r̄ / (k + 1)) ± Σ_{0<k<q} w_k |T_k| N ± |T_q| radius(B).

The weight ``w_k = ∫₀¹ |t^k − 1 / (k + 1)| dt = 2 k / (k + 1)^(2 + 1/k)`` is 1/4 at k = 1, else under 1/3.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from math import factorial

from setvalued import limits
from setvalued.proofs.checker.nonlinear.enclosing import Enclosure, Link, Part, Sides
from setvalued.proofs.checker.nonlinear.intervals import (
    ONE,
    PLACES,
    WHOLE,
    Empty,
    Interval,
    Meter,
    between,
    capped,
    hull,
    is_finite,
    meet,
    minus,
    plus,
    times,
)
from setvalued.proofs.checker.nonlinear.operations import BINARY
from setvalued.proofs.checker.sets import Ellipsoid

#: The number q of terms. Past so many noises for each state, all are put in one box.
ORDER, KEPT = 6, 24
#: The range of a common term's noise. Those are boxed last.
COMMON = 0, ONE

Column = list[int]
#: A column for each coordinate of a set. What they add up to is part of the state.
Noise = tuple[list[Column], Interval | Ellipsoid]


def flow(meter: Meter, part: Part, box: Sides) -> tuple[Link, Sides] | None:
    """Return the state after a part's seconds as a link and as a box, or None without a bound.

    A substep that fails Picard's test is halved. It may raise `Empty`.
    """
    n, seconds = len(box), part.given[0]
    link = Link([[ONE * (i == j) for i in range(n)] for j in range(n)], [(0, 0)] * n, [], 0)
    left, now, tries = [part.substeps] * part.substeps, box, 0
    while left:
        count, tries = left.pop(), tries + 1
        if (
            tries > 2 * limits.MAX_SUBSTEPS
            or count > 64 * limits.MAX_SUBSTEPS
            or not all(map(is_finite, now))
        ):
            return None
        h = seconds[0] // count, -(-seconds[1] // count)
        if (found := _a_priori(part, now, h, meter)) is None:
            left += [2 * count] * 2
            continue
        prior, rates, speeds = found
        meter.spend(ORDER * n**3 + n * n * (n + len(link.noises)))
        if (after := _moved(link, box, prior, _scaled(rates, prior, speeds, h))) is None:
            return None
        link = after
        moved = [plus(side, times(h, speed)) for side, speed in zip(now, speeds, strict=True)]
        for i in (i for i in range(n) if _is_bent(rates, speeds[i], i)):
            moved[i] = meet(moved[i], _by_edges(part, now[i], prior, i, speeds[i], h, meter))
        now = tuple(map(meet, moved, _reach(link, box)))
    link = link._replace(offsets=[*link.offsets[:-1], plus(link.offsets[-1], part.jump)])
    now = (*now[:-1], plus(now[-1], part.jump))
    return link._replace(cost=4 + n * (n + 12 * len(link.noises))), now


def landed(
    found: tuple[Link, Sides] | None, before: Sides, after: Sides, meter: Meter
) -> tuple[Sides, Sides]:
    """Return the box before a flow, cut to what can land in the box after it, and that box."""
    if found is None:
        return before, after
    link, after, cut = found[0], tuple(map(meet, after, found[1])), list(before)
    meter.spend(2 * link.cost)
    for i, (low, high) in enumerate(_reach(link, before)):
        for j, column in enumerate(link.columns):
            slope, own = (column[i], column[i]), times((column[i], column[i]), before[j])
            if column[i] and is_finite(own) and is_finite((low, high)):
                term = minus(after[i], (low - own[0], high - own[1]))
                cut[j] = meet(cut[j], BINARY["multiply"].operands(term, cut[j], slope, meter)[0])
    return tuple(cut), after


def _a_priori(part: Part, box: Sides, h: Interval, meter: Meter) -> tuple[Sides, Link, list[Interval]] | None:
    """Return a box that no solution from `box` leaves within h, and its rates, as a link and as a box.

    Past five attempts it goes on only while the margins grow ever more slowly, as a root's do near zero.
    """
    prior, margins, growth = box, [1] * len(box), 0
    for attempt in range(16):
        enclosure = Enclosure(part, prior, (WHOLE,) * len(box), meter)
        rates, speeds = enclosure.link(), list(enclosure.after)
        if not all(map(is_finite, [*prior, *speeds, *(ranges := _reach(rates, prior))])):
            return None
        reached = []
        for i, (side, whole) in enumerate(zip(box, prior, strict=True)):
            # A solution falls below a side of `box` only at the rates under that side, and rises likewise.
            slope, slabs = (rates.columns[i][i],) * 2, ((whole[0], side[0]), (side[1], whole[1]))
            own, below, above = (times(slope, each) for each in (whole, *slabs))
            falling = min(max(ranges[i][0] - own[0] + below[0], speeds[i][0]), 0)
            rising = max(min(ranges[i][1] - own[1] + above[1], speeds[i][1]), 0)
            reached.append(plus(side, times(h, (falling, rising))))
        if all(a < c and d < b for (a, b), (c, d) in zip(prior, reached, strict=True)):
            return prior, rates, speeds
        before, last = margins, growth
        margins = [
            (d - c - (b - a)) * (1 + 3 * attempt) // 10 + 2**32
            for (a, b), (c, d) in zip(box, reached, strict=True)
        ]
        growth = max(new // old for new, old in zip(margins, before, strict=True))
        if attempt >= 4 and not growth < last:
            break
        prior = tuple(plus(side, (-margin, margin)) for side, margin in zip(reached, margins, strict=True))
    return None


def _is_bent(rates: Link, speed: Interval, i: int) -> bool:
    """Tell whether remainders are much of a rate's range. Nothing rests on the answer."""
    common = sum(abs(gains[0][i]) for gains, region in rates.noises if region == COMMON)
    return 10 * (rates.offsets[i][1] - rates.offsets[i][0] + common) > speed[1] - speed[0] > 0


def _by_edges(
    part: Part, side: Interval, prior: Sides, i: int, speed: Interval, h: Interval, meter: Meter
) -> Interval:
    """Return where state i can be after h, by differential inequalities.

    Let its lower end move at the least rate in the slab of B under that end's path. A solution that fell
    behind it would be in that slab, and so at least as fast. The upper end is alike.
    """
    reach, speeds = times(hull((0, 0), h), speed), list(speed)
    for end, slab in enumerate([(prior[i][0], side[0] + reach[1]), (side[1] + reach[0], prior[i][1])]):
        with suppress(Empty):
            own = Enclosure(part, (*prior[:i], slab, *prior[i + 1 :]), (WHOLE,) * len(prior), meter).after[i]
            speeds[end] = min(max(own[end], speed[0]), speed[1])
    return side[0] + times(h, (speeds[0],) * 2)[0], side[1] + times(h, (speeds[1],) * 2)[1]


def _sides(region: Interval | Ellipsoid) -> list[Interval]:
    return list(map(between, *region.hull())) if isinstance(region, Ellipsoid) else [region]


def _terms(link: Link, box: Sequence[Interval]) -> list[tuple[Column, Interval]]:
    """Return each column of a link, with the interval of the number that it multiplies."""
    terms = list(zip(link.columns, box, strict=True))
    return terms + [term for gains, region in link.noises for term in zip(gains, _sides(region), strict=True)]


def _reach(link: Link, box: Sequence[Interval]) -> list[Interval]:
    reach = list(link.offsets)
    for column, side in _terms(link, box):
        reach = [plus(own, times((c, c), side)) for own, c in zip(reach, column, strict=True)]
    return reach


def _slop(link: Link, box: Sides) -> int:
    """Return what it costs to round each entry of a link by a unit."""
    return sum((max(-low, high) >> PLACES) + 1 for _, (low, high) in _terms(link, box)) + 1


def _applied(link: Link, rows: list[list[int]], unit: int) -> Link:
    """Return the columns of a link times ``rows / unit``, rounded down. Its offsets are left as they are."""

    def image(columns: list[Column]) -> list[Column]:
        return [
            [sum(a * c for a, c in zip(row, column, strict=True)) // unit for row in rows]
            for column in columns
        ]

    return link._replace(
        columns=image(link.columns), noises=[(image(gains), region) for gains, region in link.noises]
    )


def _scaled(rates: Link, prior: Sides, speeds: list[Interval], h: Interval) -> Link:
    """Return the link of h times the rates."""
    n, slop, extra = len(prior), _slop(rates, prior), (0, h[1] - h[0])
    offsets = [
        plus(times((h[0], h[0]), own), times(extra, speed))
        for own, speed in zip(rates.offsets, speeds, strict=True)
    ]
    scaled = _applied(rates, [[h[0] * (i == j) for j in range(n)] for i in range(n)], ONE)
    return scaled._replace(offsets=[plus(own, (-slop, slop)) for own in offsets])


def _moved(link: Link, box: Sides, prior: Sides, rates: Link) -> Link | None:
    """Return the link of the state after a substep, from that before it, whose offsets are points."""
    n, middle = len(box), [(low + high) // 2 for low, high in prior]
    at_middle = _reach(rates._replace(noises=[]), [(c, c) for c in middle])
    noises = [
        *rates.noises,
        *(([[ONE * (i == j) for i in range(n)]], side) for j, side in enumerate(at_middle)),
    ]
    forcing = Link([], [(0, 0)] * n, noises, 0)
    if not all(map(is_finite, spread := _reach(forcing, []))):
        return None
    N = [(high - low) // 2 + 1 for low, high in spread]
    # `term` is M^k, and the sums are in units of 1 / `unit`. All of that is exact.
    unit, term = factorial(ORDER + 1) << ORDER * PLACES, [[int(i == j) for j in range(n)] for i in range(n)]
    phi, psi, errors = [[0] * n for _ in range(n)], [[0] * n for _ in range(n)], [0] * n
    for k in range(ORDER + 1):
        weight = unit // (factorial(k) << k * PLACES)
        for i, row in enumerate(term):
            if k == ORDER:
                errors[i] += weight * sum(
                    abs(a) * (high - c) for a, (_, high), c in zip(row, prior, middle, strict=True)
                )
                continue
            share = 0 if not k else weight // 4 if k == 1 else weight // 3
            errors[i] += share * sum(abs(a) * size for a, size in zip(row, N, strict=True))
            phi[i] = [total + weight * a for total, a in zip(phi[i], row, strict=True)]
            psi[i] = [total + weight // (k + 1) * a for total, a in zip(psi[i], row, strict=True)]
        term = [
            [sum(a * c for a, c in zip(row, column, strict=True)) for column in rates.columns] for row in term
        ]
    start = [low - c for (low, _), c in zip(link.offsets, middle, strict=True)]
    centers = [
        c + sum(a * y for a, y in zip(row, start, strict=True)) // unit
        for c, row in zip(middle, phi, strict=True)
    ]
    slop, moved = _slop(link, box) + _slop(forcing, ()), _applied(link, phi, unit)
    noises = moved.noises + _applied(forcing, psi, unit).noises
    sides = [capped(-(error // unit) - slop, error // unit + slop) for error in errors]
    if len(noises) > KEPT * n:
        common = [noise for noise in noises if noise[1] == COMMON]
        common *= 2 * len(common) <= KEPT * n
        boxed = [noise for noise in noises if not common or noise[1] != COMMON]
        sides, noises = _reach(Link([], sides, boxed, 0), []), common
    noises += [([[ONE * (i == j) for i in range(n)]], side) for j, side in enumerate(sides)]
    link = Link(moved.columns, [(c, c) for c in centers], noises, 0)
    return link if all(map(is_finite, _reach(link, box))) else None
