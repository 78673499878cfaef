"""Enclose the flow of ``dx/dt = f(x, v(t))`` over one gap as an affine map, for any path of v in its set.

The method is conservative linearisation (Althoff, Stursberg and Buss, 2008). For each substep of length h:

1. Picard's test finds an a-priori box B. If ``X + [0, h] f(B)`` lies inside B, no solution from X leaves it.
   For each side of X, only the rates beyond that side count. So B stays near X where a state decays.
2. Affine arithmetic gives ``f ∈ A y + c + G v ± e`` on B, where y is the distance from its middle.
3. Integrating that q times over gives, with r = G v + e, its mean r̄, and ``T_k = (A h)^k / k!``,

       y(h) = Σ_{k<q} T_k (y(0) + h (c + r̄) / (k + 1))  +  what r's departure from r̄ adds  +  T_q y(ξ).

   The last term is bounded by B. The one before it is ``Σ_k w_k T_k h r_k``, where each r_k is within the
   bounds of r, and ``w_k = ∫₀¹ |t^k − 1 / (k + 1)| dt``. The mean of v lies in v's set, since that is convex.

The substeps are composed on a zonotope (Girard, 2005), so errors do not wrap. Their length follows the part
of e that comes from travel along the trajectory, which shorter steps remove.

A zonotope is symmetric, so that of a wide set of concentrations reaches below zero. A box X goes beside it,
whose sides move by differential inequalities (Müller, 1927; Harrison, 1977), and keep such signs.
"""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.enclosure.affine import linearise, sum_remainders
from setvalued.enclosure.graphs import (
    BENT,
    CENTER,
    COMMON_PIECES,
    CUT,
    ERROR,
    FIRST,
    FORM,
    FORWARD,
    HEADER,
    HIGH,
    LEAST,
    LIVE,
    LOW,
    MOST,
    NODE,
    NOISES,
    PIECES,
    RATES,
    SECOND,
    SPAN,
    WIDTH,
    output_at,
)
from setvalued.enclosure.hc4 import EMPTY, SAME, forward, tighten
from setvalued.limits import MAX_SUBSTEPS
from setvalued.numerics.compiling import in_order
from setvalued.numerics.intervals import LARGEST, TINY, add, factor, middle_and_radius, multiply

#: The number q of terms, and how many substeps keep their own generators before the older half is boxed.
ORDER, KEPT = 6, 48
#: The weights ``w_k = 2 k / (k + 1)^(2 + 1/k)``, rounded up.
WEIGHTS = 0.0, 0.25, 0.2567, 0.2363, 0.214, 0.1942
#: Travel may add these shares of a rate's spread over the set, and of the remainder that the set has anyway.
SPREAD_SHARE, REMAINDER_SHARE = 0.02, 0.25
#: A substep is at most this share of each state's time constant, or its errors would outgrow the decay.
LONGEST = 0.5
#: For accuracy alone, a gap has at most so many substeps. That limit, or Picard's test, may need more.
ACCURATE_SUBSTEPS = 32
#: After twice as many, a set is given up if a remainder rules its rate, and has grown by this factor. Its
#: halves will do better.
RUNAWAY = 10.0
#: The sides of X get rates of their own if a remainder is this share of a rate's range.
EDGE_SHARE = 0.05

#: The tables of the scratch array: the generators and their next values, the sums Φ and Ψ that act on y(0)
#: and on ``h (c + r̄)``, the noises' generators, the boxes X and B, vectors, and ``T_1 = A h``, T_2 and so on.
GENERATORS, MOVED, PHI, PSI, NOISE_GAINS, SET, PRIOR, VECTORS, SLOPES = range(9)
TABLES = SLOPES + ORDER - 1
#: The lines of VECTORS. TALLY has the substeps of the last flow, and then all that have been tried.
MIDDLE, RADIUS, SLOWEST, FASTEST, FALLING, RISING, BASE, ALLOWED = range(8)
FRESH, NOISE, OFFSET, CHAIN, NEXT_CHAIN, TALLY, LINES = range(8, 15)
#: How a substep's a-priori box has turned out.
FOUND, TOO_LONG, NO_STATE = range(3)


def new_scratch(size: int, noises: int) -> Array:
    """Return the array that `flow` works in, for so many states and noises of all pieces."""
    count = size + noises // PIECES
    return np.zeros((TABLES, max(size, count - size, LINES), 2 * size + KEPT * count + LINES))


def taken_substeps(scratch: Array) -> float:
    """Return how many substeps have been tried since the last call."""
    count, scratch[VECTORS, TALLY, 1] = float(scratch[VECTORS, TALLY, 1]), 0
    return count


@in_order
def _node(graph: Array, output: int) -> int:
    return int(graph[output_at(graph, output) + NODE])


@in_order
def _rates_over(rates: Array, box: Array, size: int, work: Array, scratch: Array) -> bool:
    """Enclose the rates over a box around X. Tell whether any state is left.

    Keep their ranges, and how fast each state can be FALLING below X, or RISING above it.
    """
    if not (forward(rates, box, size, work) and linearise(rates, box, size, work)):
        return False
    X, V = scratch[SET], scratch[VECTORS]
    for i in range(size):
        line = work[_node(rates, i)]
        low, high, own = line[LOW], line[HIGH], line[FORM + i]
        V[SLOWEST, i], V[FASTEST, i] = low, high
        if own < 0:
            others = line[SPAN] + own * work[i, SPAN] + line[ERROR]
            others += 8 * EPSILON * (abs(line[CENTER]) + line[SPAN] + line[ERROR]) + TINY
            low = max(low, line[CENTER] + own * (X[0, i] - work[i, CENTER]) - others)
            high = min(high, line[CENTER] + own * (X[1, i] - work[i, CENTER]) + others)
        V[FALLING, i], V[RISING, i] = min(low, 0.0), max(high, 0.0)
    return True


@in_order
def _a_priori(rates: Array, h: float, size: int, work: Array, scratch: Array) -> int:
    """Find B for a substep, from the rates of the last. The workspace then has the rates' forms over B.

    Past four attempts it goes on only while its margins grow ever more slowly, as a root's do near zero.
    """
    X, B, V = scratch[SET], scratch[PRIOR], scratch[VECTORS]
    growth = math.inf
    for attempt in range(16):
        finite, last, growth = True, growth, 0.0
        for i in range(size):
            low, high = h * V[FALLING, i], h * V[RISING, i]
            margin = (0.1 + 0.3 * attempt) * (high - low) + 16 * EPSILON * max(-X[0, i], X[1, i]) + 1e-200
            B[0, i], B[1, i] = X[0, i] + low - margin, X[1, i] + high + margin
            growth, V[CHAIN, i] = max(growth, margin / V[CHAIN, i] if attempt else math.inf), margin
            finite &= max(-B[0, i], B[1, i]) < LARGEST
        if not finite or (attempt >= 4 and growth > 0.8 * last):
            break
        if not _rates_over(rates, B, size, work, scratch):
            return NO_STATE
        inside = True
        for i in range(size):
            low, high = multiply(0.0, h * (1 + 4 * EPSILON), V[FALLING, i], V[RISING, i])
            low, high = add(X[0, i], X[1, i], low, high)
            inside &= B[0, i] < low and high < B[1, i] and work[_node(rates, i), ERROR] < LARGEST
        if inside:
            return FOUND
    return TOO_LONG if _rates_over(rates, X, size, work, scratch) else NO_STATE


@in_order
def _product(left: Array, right: Array, size: int, columns: int, weight: float, result: Array) -> None:
    for i in range(size):
        for j in range(columns):
            result[i, j] = 0.0
        for k in range(size):
            if left[i, k] != 0.0:
                for j in range(columns):
                    result[i, j] += weight * left[i, k] * right[k, j]


@in_order
def _chain(scratch: Array, size: int, k: int) -> None:
    """Multiply the vector CHAIN by ``|A h| / k``."""
    V = scratch[VECTORS]
    for i in range(size):
        V[NEXT_CHAIN, i] = 0.0
        for j in range(size):
            V[NEXT_CHAIN, i] += abs(scratch[SLOPES, i, j]) * V[CHAIN, j] / k
    for i in range(size):
        V[CHAIN, i] = V[NEXT_CHAIN, i]


@in_order
def _apply(matrix: Array, rates: Array, c: int, weight: float, work: Array, result: Array) -> None:
    """Multiply a matrix and a weight with what the noise c adds to the rates. It acts on few of them."""
    for i in range(len(result)):
        result[i] = 0.0
    for j in range(len(result)):
        gain = weight * work[_node(rates, j), FORM + c] * work[c, SPAN]
        for i in range(len(result) if gain else 0):
            result[i] += matrix[i, j] * gain


@in_order
def _departure(rates: Array, h: float, size: int, count: int, work: Array, scratch: Array) -> None:
    """Write each noise's generator into NOISE_GAINS, and add the terms ``w_k T_k h r`` to the FRESH errors.

    For a common remainder, the part of a term along its generator lengthens the generator instead. A box
    would break the balance between the states that share it.
    """
    V = scratch[VECTORS]
    for c in range(size, count):
        G, term, length = scratch[NOISE_GAINS, c - size, :size], V[CHAIN, :size], 1.0
        _apply(scratch[PSI], rates, c, h, work, G)
        for k in range(1, ORDER):
            _apply(scratch[SLOPES + k - 1], rates, c, h * WEIGHTS[k], work, term)
            along, square = 0.0, TINY
            for i in range(size if rates[HEADER + WIDTH * c + FIRST] else 0):
                scaled = G[i] / work[i, SPAN]
                along, square = along + scaled * term[i] / work[i, SPAN], square + scaled * scaled
            share = along / square if abs(along) < square else 0.0
            length += abs(share)
            for i in range(size):
                V[FRESH, i] += abs(term[i] - share * G[i])
        for i in range(size):
            G[i] *= length
    for k in range(1, ORDER):
        for j in range(size):
            error = h * WEIGHTS[k] * work[_node(rates, j), ERROR]
            for i in range(size):
                V[FRESH, i] += abs(scratch[SLOPES + k - 1, i, j]) * error


@in_order
def _expand(rates: Array, h: float, size: int, count: int, work: Array, scratch: Array) -> float:
    """Write Φ, Ψ and the substep's FRESH errors. Return the worst ratio of its errors to those allowed."""
    V, M, phi, psi = scratch[VECTORS], scratch[SLOPES], scratch[PHI], scratch[PSI]
    for i in range(size):
        line = work[_node(rates, i)]
        V[NOISE, i] = line[ERROR]
        for c in range(size, count):
            V[NOISE, i] += abs(line[FORM + c]) * work[c, SPAN]
        for j in range(size):
            M[i, j] = h * line[FORM + j]
            phi[i, j] = psi[i, j] = 1.0 if i == j else 0.0
        V[FRESH, i], V[CHAIN, i], V[OFFSET, i] = 0.0, work[i, SPAN], V[MIDDLE, i] - work[i, CENTER]
    for k in range(1, ORDER + 1):
        _chain(scratch, size, k)
    for i in range(size):  # the truncation
        V[FRESH, i] = V[CHAIN, i]
    for k in range(1, ORDER):
        term = scratch[SLOPES + k - 1]
        if k > 1:
            _product(M, scratch[SLOPES + k - 2], size, size, 1 / k, term)
        for i in range(size):
            for j in range(size):
                phi[i, j], psi[i, j] = phi[i, j] + term[i, j], psi[i, j] + term[i, j] / (k + 1)
    _departure(rates, h, size, count, work, scratch)
    worst = 0.0
    for i in range(size):
        line = work[_node(rates, i)]
        worst = max(worst, (V[FRESH, i] / h + line[BENT] - V[BASE, i]) / V[ALLOWED, i])
        V[CHAIN, i] = max(work[i, SPAN], abs(V[OFFSET, i]) + V[RADIUS, i]) + h * (
            abs(line[CENTER]) + V[NOISE, i]
        )
        for j in range(size):
            V[FRESH, i] += abs(psi[i, j]) * h * work[_node(rates, j), ERROR]
    # No number in the substep exceeds the same series of absolute values. This covers the rounding of h too.
    unit = 2 * (ORDER + 2) * (count + 8) * EPSILON
    for k in range(1, ORDER + 1):
        for i in range(size):
            V[FRESH, i] = V[FRESH, i] * (1 + unit) + unit * V[CHAIN, i] + TINY
        _chain(scratch, size, k)
    return worst


@in_order
def _edge_rate(rates: Array, h: float, i: int, side: int, size: int, work: Array, scratch: Array) -> float:
    """Return how fast one side of X may move outward: at the greatest rate in the part of B near that side.

    A solution that crossed a side which moves so would have been in that part, and so too slow to.
    """
    X, B, V, sign = scratch[SET], scratch[PRIOR], scratch[VECTORS], 2.0 * side - 1
    outward, inward = sign * V[SLOWEST + side, i], max(-sign * V[FASTEST - side, i], 0.0)
    if work[_node(rates, i), BENT] > EDGE_SHARE * (V[FASTEST, i] - V[SLOWEST, i]) > 0:
        far, travel = B[1 - side, i], h * inward * (1 + 8 * EPSILON) + TINY
        B[1 - side, i] = add(X[side, i], X[side, i], -travel, travel)[1 - side]
        if forward(rates, B, size, work):
            outward = min(outward, max(-inward, sign * work[_node(rates, i), LOW + side]))
        B[1 - side, i] = far
    return float(sign * outward)


@in_order
def _move(rates: Array, h: float, size: int, count: int, used: int, work: Array, scratch: Array) -> bool:
    """Take the zonotope and the box X through the substep, with new generators after the `used` ones."""
    V, Z, X, psi = scratch[VECTORS], scratch[GENERATORS], scratch[SET], scratch[PSI]
    _product(scratch[PHI], Z, size, used, 1.0, scratch[MOVED])
    for i in range(size):
        shift = radius = 0.0
        for j in range(used + count):
            Z[i, j] = scratch[MOVED, i, j] if j < used else 0.0
        for j in range(size):
            line = work[_node(rates, j)]
            shift += scratch[PHI, i, j] * V[OFFSET, j] + psi[i, j] * h * line[CENTER]
        for c in range(size, count):
            Z[i, used + c] = scratch[NOISE_GAINS, c - size, i]
        V[MIDDLE, i] = work[i, CENTER] + shift
        Z[i, used + i] = V[FRESH, i] + EPSILON * abs(V[MIDDLE, i])
        for j in range(used + count):
            radius += abs(Z[i, j])
        V[RADIUS, i] = radius * (1 + (used + count) * EPSILON)
        for side in range(2):
            rate = _edge_rate(rates, h, i, side, size, work, scratch)
            low, high = multiply(h * (1 - 4 * EPSILON), h * (1 + 4 * EPSILON), rate, rate)
            X[side, i] = add(X[side, i], X[side, i], low, high)[side]
        low, high = add(V[MIDDLE, i], V[MIDDLE, i], -V[RADIUS, i], V[RADIUS, i])
        if tighten(X, i, low, high) == EMPTY:
            return False
    return True


@in_order
def _boxed(Z: Array, size: int, used: int) -> int:
    """Box the older half of the substeps' generators, and return how many are left in all.

    What a fast motion damps is gone from those by now. In a box, it would spread to the slow motions.
    """
    half = (used - 2 * size) // 2
    for i in range(size):
        total = 0.0
        for j in range(size, used - half):
            total, Z[i, j] = total + abs(Z[i, j]), Z[i, j + half] if j >= 2 * size else 0.0
        Z[i, size + i] = total * (1 + used * EPSILON)
    return used - half


@in_order
def flow(graph: Array, box: Array, size: int, work: Array, scratch: Array) -> bool:
    """Give the outputs of a flow their ranges and forms, as `linearise` would. Tell if any state is left.

    The ranges are infinite if the solution blows up, or needs too many substeps.
    """
    rates, V, Z, X = graph[int(graph[RATES]) :], scratch[VECTORS], scratch[GENERATORS], scratch[SET]
    count, at = size + int(rates[NOISES]), HEADER + WIDTH * (size + int(graph[NOISES]))
    gap, bounded = graph[at + LEAST] / 2 + graph[at + MOST] / 2, True
    for i in range(size):
        X[0, i], X[1, i] = box[0, i], box[1, i]
        V[MIDDLE, i], V[RADIUS, i] = middle_and_radius(X[0, i], X[1, i])
        bounded &= max(-X[0, i], X[1, i]) < LARGEST
        for j in range(2 * size):
            Z[i, j] = V[RADIUS, i] if i == j else 0.0
    if bounded and not _rates_over(rates, X, size, work, scratch):
        return False
    for i in range(size if bounded else 0):
        line = work[_node(rates, i)]
        V[BASE, i], floor = line[BENT], 1e-9 * abs(line[CENTER]) + 1e-200
        V[ALLOWED, i] = SPREAD_SHARE * line[SPAN] + REMAINDER_SHARE * line[BENT] + floor
    # Shares of the gap are multiples of 2^−40, so that they add up exactly.
    left, share, used, steps, tries, settled = 1.0 if gap > 0 else 0.0, 1.0, 2 * size, 0, 0, False
    longest, steep = LONGEST, False
    while left > 0 and bounded:
        share = np.ceil(left / np.ceil(left / share) * 2.0**40) / 2.0**40
        status = _a_priori(rates, share * gap, size, work, scratch)
        if status == NO_STATE:
            return False
        worst = _expand(rates, share * gap, size, count, work, scratch) if status == FOUND else math.inf
        wanted, decay, was_steep = share / 2, TINY, steep
        for i in range(size if worst < math.inf else 0):
            spread = share * gap * (V[FASTEST, i] - V[SLOWEST, i]) / (2 * work[i, SPAN])
            decay = max(decay, min(abs(scratch[SLOPES, i, i]), spread))  # A domain may end within B.
        # Near the zero of a root, the slope grows as the substep shrinks. That is no time constant.
        longest = 2 * decay if was_steep and decay > longest else longest
        steep, most = decay > longest, min(0.8 * longest / decay, 1.5)
        if worst < math.inf:
            most = most if steep else max(most, 1.0)
            wanted = share * min(max(0.9 / math.sqrt(max(worst, 0.1)), 0.3), most)
            wanted = max(wanted, min(most * share, 1 / ACCURATE_SUBSTEPS))
        if worst < math.inf and not steep and (settled or worst < 1.5 or wanted > 0.8 * share):
            if used >= 2 * size + KEPT * count:
                used = _boxed(Z, size, used)
            if not _move(rates, share * gap, size, count, used, work, scratch):
                return False
            left, used, steps, settled = left - share, used + count, steps + 1, True
        share = wanted if left > wanted else max(left, 2.0**-40)
        tries += 1
        bounded = steps + left / share <= MAX_SUBSTEPS and tries <= 2 * MAX_SUBSTEPS
        for i in range(size if steps > 2 * ACCURATE_SUBSTEPS and status == FOUND else 0):
            line = work[_node(rates, i)]
            bounded &= line[BENT] <= max(
                (line[SPAN] + line[ERROR] - line[BENT]) / 2, RUNAWAY * (V[BASE, i] + V[ALLOWED, i])
            )
    V[TALLY, 0], V[TALLY, 1] = steps, V[TALLY, 1] + tries
    _write(graph, box, size, count, used if bounded else 0, work, scratch)
    return True


@in_order
def _pieces(graph: Array, noise: int) -> int:
    return COMMON_PIECES if graph[HEADER + WIDTH * noise + FIRST] else PIECES


@in_order
def _write(graph: Array, box: Array, size: int, count: int, used: int, work: Array, scratch: Array) -> None:
    """Write the zonotope as the forms of the outputs. With no generators `used`, they have no bound.

    For weights a that sum to one, ``Σ g_k v_k = (Σ g_k)(Σ a_k v_k) + Σ (g_k − a_k Σ g) v_k``. So each noise
    keeps one generator for each piece of the gap, and the rest becomes the outputs' own noise.
    """
    V, Z, X = scratch[VECTORS], scratch[GENERATORS], scratch[SET]
    noises, substeps = count - size, max(used - 2 * size, 0) // count
    leaves = size + PIECES * noises
    for j in range(leaves):
        work[j, CENTER], work[j, SPAN] = middle_and_radius(box[0, j], box[1, j]) if j < size else (0.0, 1.0)
        work[j, LIVE] = 1.0
    for i in range(size):
        line, at = work[_node(graph, i)], output_at(graph, i)
        line[CENTER], line[ERROR], line[SPAN] = (V[MIDDLE, i], 0.0, 0.0) if used else (0.0, math.inf, 0.0)
        jump = graph[HEADER + WIDTH * _node(graph, i) + MOST]
        line[LOW], line[HIGH] = add(X[0, i], X[1, i], -jump, jump) if used else (-math.inf, math.inf)
        line[CUT], line[FORWARD], graph[at + MOST] = 0.0, line[HIGH] / 2 - line[LOW] / 2, jump
        for j in range(leaves):
            line[FORM + j] = Z[i, j] / work[j, SPAN] if used and j < size and work[j, SPAN] > 0 else 0.0
        for j in range(size, used):
            c = (j - 2 * size) % count if j >= 2 * size else 0
            if c < size:
                line[ERROR] += abs(Z[i, j])
            else:
                line[FORM + c + noises * ((j - 2 * size) // count * _pieces(graph, c) // substeps)] += Z[i, j]
    for first in range(size, leaves if used else 0):
        members, total = int(graph[HEADER + WIDTH * first + SECOND]), TINY
        piece, noise = divmod(first - size, noises)
        pieces = _pieces(graph, first)
        start, stop = -(-piece * substeps // pieces), min(-(-(piece + 1) * substeps // pieces), substeps)
        work[first, SPAN] = 1.0 if start < stop else 0.0  # A piece without a substep is no unknown.
        for weighed in range(2):
            for substep in range(start, stop if members else 0):
                column = 2 * size + substep * count + size + noise
                weight = TINY
                for i in range(size):
                    for c in range(members):
                        weight += abs(Z[i, column + c]) / (V[RADIUS, i] + TINY)
                total += 0.0 if weighed else weight
                for i in range(size if weighed else 0):
                    for c in range(members):
                        rest = Z[i, column + c] - weight / total * work[_node(graph, i), FORM + first + c]
                        graph[output_at(graph, i) + MOST] += abs(rest)
    for i in range(size):
        line, at = work[_node(graph, i)], output_at(graph, i)
        for j in range(leaves):
            line[SPAN] += abs(line[FORM + j]) * work[j, SPAN]
        line[SPAN] *= 1 + (leaves + 2) * EPSILON
        line[ERROR] += 4 * (used + 4) * EPSILON * V[RADIUS, i] + TINY * (1 + LARGEST) if used else 0.0
        graph[at + LEAST] = -graph[at + MOST]
    sum_remainders(graph, size, work)


@in_order
def land(graph: Array, before: Array, after: Array, size: int, work: Array) -> int:
    """Cut `after` to where a flow leads, and the states' lines to what leads there. See `hc4.backward`."""
    result = SAME
    for j in range(size):
        work[j, LOW], work[j, HIGH] = before[0, j], before[1, j]
    for i in range(size):
        line, own = work[_node(graph, i)], graph[output_at(graph, i) + MOST]
        done = tighten(after, i, line[LOW], line[HIGH])
        if done == EMPTY:
            return EMPTY
        result = max(result, done)
        for j in range(size if line[ERROR] < math.inf else 0):
            slope = line[FORM + j]
            rest = line[SPAN] * (1 + 4 * EPSILON) - abs(slope) * work[j, SPAN] + line[ERROR] + own
            if slope != 0.0:
                low, high = add(after[0, i], after[1, i], -line[CENTER], -line[CENTER])
                low, high = add(low, high, -rest, rest)
                low, high = factor(-math.inf, math.inf, low, high, slope, slope)
                low, high = add(low, high, work[j, CENTER], work[j, CENTER])
                work[j, LOW], work[j, HIGH] = max(work[j, LOW], low), min(work[j, HIGH], high)
                if work[j, LOW] > work[j, HIGH]:
                    return EMPTY
    return result
