"""Prove a bound from multipliers. This, and no solver, is what the guarantee rests on.

Give each reading any multiplier λ. Start a costate p at the direction a, and go back through the stages:
``p ← p − λ h`` at a reading, and ``p ← F'p`` at a motion. Then, for every trajectory that fits,

    a'δ  ≤  Σ (λ · middle + |λ| · reach)  +  Σ (p'shift + |p|'errors + Σ over the balls of ‖G'p‖).

A costate that is rounded by e adds e'δ, which the boxes bound. The errors of a motion include that.
"""

from __future__ import annotations

from setvalued.arrays import EPSILON
from setvalued.numerics.compiling import in_place
from setvalued.numerics.intervals import SMALLEST
from setvalued.numerics.lanes import Lanes, everywhere, if_less, past, root
from setvalued.solvers.riccati.stages import (
    BEFORE,
    BEST,
    BODY,
    COEFFICIENTS,
    INPUTS,
    KIND,
    MIDDLE,
    MOTION,
    NOISES,
    OUTPUTS,
    REACH,
    READING,
    STEP,
    STORE,
    Work,
)


@in_place
def bound_from_multipliers(work: Work) -> tuple[Lanes, Lanes]:
    """Return the bound on a'δ that the best multipliers prove, and how much of it is the first row's."""
    p, earlier = work.x, work.y
    for j in range(work.stride):
        p[j] = 0.0
    signed = size = positive = later = rounded = terms = everywhere(0.0)
    for o in range(len(work.plan) - 1, -1, -1):
        line = work.plan[o]
        body, inputs, outputs, noises = (
            past(work.stages, line[BODY]),
            line[INPUTS],
            line[OUTPUTS],
            line[NOISES],
        )
        terms += if_less(work.rows[1], line[STEP], 0.0, 2 * outputs + 2 * noises)
        if line[KIND] == MOTION:
            columns, square = inputs + noises, everywhere(0.0)
            shift, errors, cones = past(body, outputs * columns), outputs, 2 * outputs - inputs
            for i in range(outputs):
                signed, size = signed + shift[i] * p[i], size + abs(shift[i] * p[i])
                positive += shift[errors + i] * abs(p[i])
            for j in range(columns - 1, -1, -1):
                total = everywhere(0.0)
                for i in range(outputs):
                    total += body[i * columns + j] * p[i]
                if j < inputs:
                    earlier[j] = total
                elif shift[cones + j] > 0:
                    positive, square = positive + root(square + total * total), everywhere(0.0)
                else:
                    square += total * total
            for j in range(inputs, line[BEFORE]):
                earlier[j] = 0.0
            p, earlier = earlier, p
        elif line[KIND] == READING:
            multiplier, h = work.stores[line[STORE] + BEST], past(body, COEFFICIENTS)
            signed, size = signed + body[MIDDLE] * multiplier, size + abs(body[MIDDLE] * multiplier)
            positive += body[REACH] * abs(multiplier)
            for j in range(outputs):
                if h[j] != 0.0:
                    p[j] -= h[j] * multiplier
                    rounded += (abs(p[j]) + abs(h[j] * multiplier)) * h[outputs + j]
        else:
            here, later = if_less(abs(work.rows[0] - line[STEP]), 0.5, 1.0, 0.0), positive
            for j in range(inputs):
                rounded += here * abs(p[j]) * body[inputs + j]
                p[j] += here * work.direction[j]
                rounded += here * abs(p[j]) * body[inputs + j]
    rounding = EPSILON * ((terms + 4.0) * (size + positive) + rounded) + SMALLEST
    return signed + positive + rounding, positive - later
