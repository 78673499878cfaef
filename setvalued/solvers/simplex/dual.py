"""The dual simplex method (Lemke, 1954) with bound flipping (Kostina, 2002), from the last row's basis.

For any multipliers λ of a tableau's readings, every z that fits has

    costs'z  ≤  λ'middle + |λ|'reach + ‖costs − rows'λ‖₁.

So every basis is dual feasible, whatever has become of the costs, and every pivot lowers a bound that holds.
A basis is m readings that are on their limits, and m unknowns that are not. Only the inverse of that m × m
part is kept. Where the last basis is still the best, there is no pivot at all.

An unknown in a larger ball is taken to be in [−1, 1]. The bound is then rebuilt with the ball's own norm.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from setvalued.arrays import EPSILON, Array
from setvalued.numerics.compiling import in_place
from setvalued.numerics.deadlines import time_left
from setvalued.numerics.intervals import SMALLEST
from setvalued.solvers.riccati.stages import LOOSE, MIDDLE, REACH, Whole
from setvalued.solvers.simplex.tableau import (
    COARSENESS,
    FIRST_READINGS,
    FIRST_UNKNOWNS,
    NORM,
    READINGS,
    UNKNOWNS,
    Tableau,
    add_multiples,
)

#: A basis has its size, and the unknowns and the readings that it has seen.
SIZE, SEEN_UNKNOWNS, SEEN_READINGS = range(3)
#: How a solve ends. CROWDED asks for room for a larger basis.
OPTIMAL, STOPPED, CROWDED, INFEASIBLE = range(4)
#: So many readings are weighed for each pivot.
CANDIDATES = 3
#: Violations under this share of a reading's noise are left. Mending them would take very small pivots.
LEAST_VIOLATION = 1e-6


class Basis(NamedTuple):
    """What one side keeps from row to row. Any values are sound."""

    counts: Whole
    readings: Whole
    unknowns: Whole
    signs: Array  # the limit that each of those readings is on
    inverse: Array  # a line for each of those unknowns
    z: Array
    values: Array  # of all the readings, at z


class Scratch(NamedTuple):
    """Each of the first has an entry for every unknown. The others have one for every breakpoint."""

    costs: Array
    reduced: Array  # costs − rows'λ
    falls: Array  # how fast those fall along the edge
    multipliers: Array
    edge: Array
    steps: Array
    weights: Array
    places: Whole


@in_place
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@in_place
def _add_rows(tableau: Tableau, basis: Basis, multiples: Array, count: int, out: Array) -> None:
    for k in range(0, count, 4):
        end = 0
        for a in range(k, min(k + 4, count)):
            end = max(end, tableau.row_ends[basis.readings[a]] if multiples[a] != 0.0 else 0)
        add_multiples(multiples[k:], basis.readings[k:], min(4, count - k), tableau.rows, 0, out[:end])


@in_place
def _shift(tableau: Tableau, basis: Basis, places: Whole, changes: Array, count: int) -> None:
    """Add to some entries of z."""
    readings = tableau.counts[READINGS]
    for k in range(0, count, 4):
        start = readings
        for b in range(k, min(k + 4, count)):
            basis.z[places[b]] += changes[b]
            start = min(start, tableau.column_starts[places[b], 0] if changes[b] != 0.0 else readings)
        out = basis.values[start:readings]
        add_multiples(changes[k:], places[k:], min(4, count - k), tableau.columns, start, out)


@in_place
def _reduce(tableau: Tableau, basis: Basis, work: Scratch) -> None:
    """Write the reduced costs of the multipliers."""
    size, reduced, costs = basis.counts[SIZE], work.reduced[: tableau.counts[UNKNOWNS]], work.costs
    for j in range(len(reduced)):
        reduced[j] = costs[j]
    for a in range(size):
        work.edge[a] = -work.multipliers[a]
    _add_rows(tableau, basis, work.edge, size, reduced)


@in_place
def _price(tableau: Tableau, basis: Basis, work: Scratch, slack: float) -> bool:
    """Find the multipliers of the basis. Tell whether its inverse is still good enough for that."""
    size, multipliers = basis.counts[SIZE], work.multipliers[: basis.counts[SIZE]]
    for a in range(size):
        multipliers[a] = 0.0
    for refinement in range(4):
        for b in range(size):
            cost, line = (work.reduced if refinement else work.costs)[basis.unknowns[b]], basis.inverse[b]
            for a in range(size):
                multipliers[a] += cost * line[a]
        _reduce(tableau, basis, work)
        residual = 0.0
        for b in range(size):
            residual += abs(work.reduced[basis.unknowns[b]])
        if residual <= slack:
            return True
    return False


@in_place
def forget(basis: Basis) -> None:
    """Go back to the basis of no readings."""
    basis.counts[SIZE] = basis.counts[SEEN_UNKNOWNS] = basis.counts[SEEN_READINGS] = 0


@in_place
def _resume(tableau: Tableau, basis: Basis, work: Scratch, slack: float) -> None:
    """Take in new unknowns, readings and costs.

    The distant past hardly bears on the costs, so its vertex would change with every row. Each cost is
    perturbed, by about `slack` in all and in the same way each time, which holds that vertex still.
    """
    counts, count, z = basis.counts, tableau.counts[UNKNOWNS], basis.z
    spread = 256
    while spread < count:
        spread *= 4
    for j in range(count):
        work.costs[j] += 3 * slack / spread * ((j * (j * 40503 + 2654435761) >> 7 & 1023) / 512 - 0.999)
    slack *= 0.01  # What is left covers the rounding of the multipliers, and parts any ties.
    while not _price(tableau, basis, work, slack) and counts[SIZE]:
        forget(basis)
    reduced, least = work.reduced[:count], slack / max(count, 1)
    for j in range(counts[SEEN_UNKNOWNS], count):
        z[j] = -1.0 if reduced[j] < 0 else 1.0
    for i in range(counts[SEEN_READINGS], tableau.counts[READINGS]):
        basis.values[i] = _dot(tableau.rows[i, : tableau.row_ends[i]], z)
    counts[SEEN_UNKNOWNS], counts[SEEN_READINGS], flips = count, tableau.counts[READINGS], 0
    for b in range(counts[SIZE]):
        reduced[basis.unknowns[b]] = 0.0
    for j in range(count):
        if reduced[j] * z[j] < -least:
            work.places[flips], work.steps[flips] = j, -2 * z[j]
            flips += 1
    _shift(tableau, basis, work.places, work.steps, flips)
    for j in range(count):
        reduced[j] = z[j] * max(reduced[j] * z[j], least * (1 + (j * 40503 & 1023) / 1024))
    for a in range(counts[SIZE]):
        limits = tableau.limits[basis.readings[a]]
        if work.multipliers[a] * basis.signs[a] * (limits[NORM] + limits[LOOSE]) < -least:
            basis.signs[a] = -basis.signs[a]


@in_place
def _slack_line(tableau: Tableau, basis: Basis, reading: int) -> None:
    """Write, after the last line of the inverse, the line of a reading's slack."""
    size = basis.counts[SIZE]
    new = basis.inverse[size, :size]
    for a in range(size):
        new[a] = 0.0
    for b in range(size):
        entry, inverse = tableau.rows[reading, basis.unknowns[b]], basis.inverse[b]
        for a in range(size if entry != 0.0 else 0):
            new[a] -= entry * inverse[a]
        inverse[size] = 0.0


@in_place
def _leaving(
    tableau: Tableau, basis: Basis, work: Scratch, tolerance: float, width: float
) -> tuple[int, float]:
    """Choose the worst violation, by its steepest edge. Return its line of the inverse, or −1, and its size.

    A reading joins the basis for that, with its slack as the unknown. The size has the sign of the edge.
    None is chosen if all together, weighed with the multipliers, cannot be worth the tolerance.
    """
    size, limits, loose, readings = basis.counts[SIZE], tableau.limits, work.weights, tableau.counts[READINGS]
    # A reading that is far wider than the set can halve it by a tiny share of its noise.
    mass = (width * (min(max(limits[readings - 1, COARSENESS], 1.0), 1e9) if readings else 1.0)) ** 2
    for a in range(size):
        loose[a] = limits[basis.readings[a], LOOSE]
        mass += (work.multipliers[a] * loose[a]) ** 2
    best, worst, line, total, count = 0.0, -1, -1, 0.0, 0
    for a in range(size):  # Only rounding takes these past their limits, so they are hidden for now.
        i = basis.readings[a]
        work.steps[a], basis.values[i] = basis.values[i], limits[i, MIDDLE]
    for i in range(readings):
        excess = abs(basis.values[i] - limits[i, MIDDLE]) - limits[i, LOOSE]
        if excess > 0:
            score = (excess / limits[i, LOOSE]) ** 2
            work.falls[count], work.places[count], count, total = score, i, count + 1, total + score
    for _ in range(min(count, CANDIDATES)):  # Their edges are costly to find, so only the worst are tried.
        top = 0
        for k in range(count):
            top = k if work.falls[k] > work.falls[top] else top
        i, score, square = work.places[top], work.falls[top], 0.0
        if score <= best:
            break
        work.falls[top] = 0.0
        _slack_line(tableau, basis, i)
        for a in range(size):
            square += (basis.inverse[size, a] * loose[a]) ** 2
        score /= 1 + square / limits[i, LOOSE] ** 2
        best, worst = max(best, score), i if score > best else worst
    for b in range(size):
        basis.values[basis.readings[b]] = work.steps[b]
        excess = abs(basis.z[basis.unknowns[b]]) - 1
        if excess > 0.5 * tolerance:
            inverse, square = basis.inverse[b], 0.0
            for a in range(size):
                square += (inverse[a] * loose[a]) ** 2
            score = excess * excess / square
            best, line, total = max(best, score), b if score > best else line, total + score
    if not total > max((tolerance * width) ** 2 / mass, LEAST_VIOLATION**2):
        return -1, 0.0
    if line >= 0:
        value = basis.z[basis.unknowns[line]]
        return line, math.copysign(abs(value) - 1, -value)
    _slack_line(tableau, basis, worst)
    miss = basis.values[worst] - limits[worst, MIDDLE]
    basis.inverse[size, size], basis.readings[size], work.multipliers[size] = 1.0, worst, 0.0
    basis.signs[size] = math.copysign(1.0, miss)
    return size, math.copysign(abs(miss) - limits[worst, LOOSE], miss)


@in_place
def _breakpoints(tableau: Tableau, basis: Basis, work: Scratch, size: int, slope: float) -> int:
    """List the bound's kinks along the edge, as far as they may matter. A reading's place is negative."""
    count, z = tableau.counts[UNKNOWNS], basis.z
    reduced, falls, listed, own = work.reduced[:count], work.falls[:count], 0, 0.0
    for a in range(size):
        if work.edge[a] * basis.signs[a] < 0:
            work.steps[listed], work.places[listed] = max(-work.multipliers[a] / work.edge[a], 0.0), -1 - a
            work.weights[listed] = 2 * abs(work.edge[a]) * tableau.limits[basis.readings[a], LOOSE]
            own, listed = own + work.weights[listed], listed + 1
    costs = total = 0.0
    for j in range(count):
        fall = falls[j] * z[j]
        costs, total = costs + (reduced[j] * z[j] if fall > 0 else 0.0), total + (fall if fall > 0 else 0.0)
    reach = (0.1 * costs / total + SMALLEST) * slope / total
    for _ in range(60 if own + 2 * total > slope else 0):
        gained = 0.0
        for j in range(count):
            fall = falls[j] * z[j]
            gained += 2 * fall if abs(reduced[j]) < reach * fall else 0.0
        for k in range(listed):
            gained += work.weights[k] if work.steps[k] < reach else 0.0
        if gained >= slope:
            break
        reach *= 6
    else:
        reach = math.inf
    for j in range(count):
        if abs(reduced[j]) < reach * (falls[j] * z[j]):
            work.steps[listed], work.weights[listed] = max(reduced[j] / falls[j], 0.0), 2 * abs(falls[j])
            work.places[listed] = j
            listed += 1
    return listed


@in_place
def _swap(work: Scratch, first: int, second: int) -> None:
    steps, weights, places = work.steps, work.weights, work.places
    steps[first], steps[second] = steps[second], steps[first]
    weights[first], weights[second] = weights[second], weights[first]
    places[first], places[second] = places[second], places[first]


@in_place
def _lowest(work: Scratch, listed: int, slope: float) -> int:
    """Find the kink at which the bound stops falling, or −1, by quickselect. Those passed come before it."""
    low, high = 0, listed
    while low < high:
        _swap(work, (low + high) // 2, high - 1)
        split, before = low, 0.0
        for k in range(low, high - 1):
            if work.steps[k] < work.steps[high - 1]:
                before += work.weights[k]
                _swap(work, k, split)
                split += 1
        _swap(work, split, high - 1)
        if before >= slope:
            high = split
        elif before + work.weights[split] >= slope:
            return split
        else:
            low, slope = split + 1, slope - before - work.weights[split]
    return low if low < listed else -1


@in_place
def _exchange(tableau: Tableau, basis: Basis, work: Scratch, size: int, line: int, entering: int) -> None:
    """Pivot on one of the `size` lines of the inverse, or with −1 on none. Then move z to the new vertex.

    A reading that comes free leaves with that line. All is done in one pass, for the inverse may be large.
    """
    inverse, changes, entries, misses = basis.inverse, work.steps, work.weights[:size], work.edge[:size]
    for a in range(size):
        reading = basis.readings[a]
        limits = tableau.limits[reading]
        misses[a] = limits[MIDDLE] + basis.signs[a] * limits[LOOSE] - basis.values[reading]
        entries[a] = tableau.columns[entering, reading] if entering >= 0 else a == -1 - entering
    pivot = inverse[max(line, 0), :size]
    scale = 1 / _dot(pivot, entries) if line >= 0 else 1.0
    for a in range(size):
        pivot[a] *= scale
    moved = _dot(pivot, misses)
    for b in range(size):
        other, multiple, change = inverse[b, :size], 0.0, 0.0
        for a in range(size):
            multiple, change = multiple + other[a] * entries[a], change + other[a] * misses[a]
        multiple = multiple if line >= 0 and b != line else 0.0
        for a in range(size if multiple != 0.0 else 0):
            other[a] -= multiple * pivot[a]
        changes[b] = change - multiple * moved
    if line >= 0:
        basis.unknowns[line], basis.counts[SIZE], last = entering, size, size - 1
        if entering < 0:
            free = -1 - entering
            for a in range(size):
                pivot[a] = inverse[last, a]
            for b in range(last):
                inverse[b, free] = inverse[b, last]
            basis.unknowns[line], changes[line], basis.counts[SIZE] = (
                basis.unknowns[last],
                changes[last],
                last,
            )
            basis.readings[free], basis.signs[free] = basis.readings[last], basis.signs[last]
            work.multipliers[free] = work.multipliers[last]
    _shift(tableau, basis, basis.unknowns, changes, basis.counts[SIZE])


@in_place
def solve(
    tableau: Tableau,
    basis: Basis,
    work: Scratch,
    tolerance: float,
    width: float,
    pivots: int,
    budget: Whole,
    spare: float,
) -> tuple[int, int]:
    """Bound ``costs'z`` to within `tolerance` times `width`. Return how that ends, and its pivots.

    It stops after so many `pivots`, or once the budget has only the `spare` time left.
    """
    count = tableau.counts[UNKNOWNS]
    reduced, falls = work.reduced[:count], work.falls[:count]
    _resume(tableau, basis, work, 0.1 * tolerance * width)
    size, line, entering = basis.counts[SIZE], -1, -1
    for done in range(pivots + 1):
        _exchange(tableau, basis, work, size, line, entering)
        known = basis.counts[SIZE]
        if known == len(basis.readings):
            return CROWDED, done
        line, violation = _leaving(tableau, basis, work, tolerance, width)
        if line < 0 or done == pivots or (done % 2 and time_left(budget) < spare):
            return OPTIMAL if line < 0 else STOPPED, done
        size = max(known, line + 1)
        for a in range(size):
            work.edge[a] = math.copysign(1.0, violation) * basis.inverse[line, a]
        for j in range(count):
            falls[j] = 0.0
        _add_rows(tableau, basis, work.edge, size, falls)
        for b in range(known):
            falls[basis.unknowns[b]] = reduced[basis.unknowns[b]] = 0.0
        listed = _breakpoints(tableau, basis, work, known, abs(violation))
        kink = _lowest(work, listed, abs(violation))
        if kink < 0:  # The bound falls without end, so the edge may prove that nothing fits.
            for a in range(size):
                work.multipliers[a] = work.edge[a]
            basis.counts[SIZE] = size
            return INFEASIBLE, done
        step, entering, flips = work.steps[kink], work.places[kink], 0
        for a in range(size):
            work.multipliers[a] += step * work.edge[a]
        for j in range(count):
            reduced[j] -= step * falls[j]
        for k in range(kink):
            place = work.places[k]
            if place < 0:
                basis.signs[-1 - place] *= -1
            else:
                work.places[flips], work.steps[flips] = place, -2 * basis.z[place]
                flips += 1
        if line < known:
            leaving, side = basis.unknowns[line], -math.copysign(1.0, violation)
            work.places[flips], work.steps[flips] = leaving, side - basis.z[leaving]
            _shift(tableau, basis, work.places, work.steps, flips + 1)
            basis.z[leaving], reduced[leaving] = side, side * step
        else:
            _shift(tableau, basis, work.places, work.steps, flips)
    return STOPPED, pivots


@in_place
def _support(costs: Array, balls: Whole) -> float:
    """Return the most that some costs make of their unknowns."""
    total = square = 0.0
    for j in range(len(costs) - 1, -1, -1):
        if balls[j, 1] == 1:
            total += abs(costs[j])
        elif balls[j, 1]:
            total, square = total + math.sqrt(square + costs[j] ** 2), 0.0
        else:
            square += costs[j] ** 2
    return total


@in_place
def bound_from_multipliers(
    tableau: Tableau, basis: Basis, work: Scratch, norm: float
) -> tuple[float, float, float]:
    """Return the bound that the multipliers prove on costs of this 1-norm.

    Also return what the noises add to it, and what the arrival set does.
    This, with the rounding of `tableau`, is what the guarantee rests on.
    """
    _reduce(tableau, basis, work)
    counts, size = tableau.counts, basis.counts[SIZE]
    signed = magnitude = noise = start = 0.0
    for a in range(size):
        multiplier, limits = work.multipliers[a], tableau.limits[basis.readings[a]]
        signed, magnitude = signed + multiplier * limits[MIDDLE], magnitude + abs(multiplier * limits[MIDDLE])
        norm += abs(multiplier) * limits[NORM]
        if basis.readings[a] < counts[FIRST_READINGS]:
            start += abs(multiplier) * limits[REACH]
        else:
            noise += abs(multiplier) * limits[REACH]
    reduced, balls = work.reduced[: counts[UNKNOWNS]], tableau.column_starts
    first = counts[FIRST_UNKNOWNS]
    start += _support(reduced[:first], balls)
    noise += _support(reduced[first:], balls[first:])
    positive = start + noise
    rounding = EPSILON * ((len(reduced) + size + 4) * (magnitude + positive) + (size + 2) * norm) + SMALLEST
    return signed + positive + rounding, noise, start
