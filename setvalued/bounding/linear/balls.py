"""The barrier of the unknowns that lie in unit balls, with the scaling of Nesterov and Todd (1997).

A ball is the cone condition on ``s = (1, z)``, with the multiplier ``y = (t, −w)``. The scaling is a
hyperbolic rotation by the tilt v, and the curvature in z is ``(I + 2 v v') / variance``.
The functions are those of `intervals`.
"""

from __future__ import annotations

from setvalued.bounding.kernels.compiling import in_place
from setvalued.bounding.linear.intervals import Step
from setvalued.bounding.linear.lanes import Lanes, Table, everywhere, if_less, larger, past, root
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


@in_place
def _dot(z: Table, size: int, first: int, second: int) -> Lanes:
    total = everywhere(0.0)
    for c in range(size):
        total += z[FIELDS * c + first] * z[FIELDS * c + second]
    return total


@in_place
def begin_balls(work: Work, level: Lanes) -> None:
    """See `intervals.begin`."""
    for b in range(len(work.balls)):
        z, size = past(work.unknowns, FIELDS * work.balls[b, 0]), work.balls[b, 2]
        z[DOWN] = root(_dot(z, size, SLOPE, SLOPE)) + 2.0 * level
        for c in range(size):
            z[FIELDS * c + UP] = z[FIELDS * c + SLOPE]


@in_place
def weigh_balls(work: Work, primal: Lanes, dual: Lanes) -> None:
    """See `intervals.weigh`."""
    for b in range(len(work.balls)):
        z, size = past(work.unknowns, FIELDS * work.balls[b, 0]), work.balls[b, 2]
        t = z[DOWN] + dual * z[CHANGE_DOWN]
        z[DOWN], z[AIM_DOWN] = t, 0.0
        inside, spare, product = everywhere(1.0), t * t, t
        for c in range(size):
            entry = past(z, FIELDS * c)
            value, w = entry[VALUE] + primal * entry[CHANGE], entry[UP] + dual * entry[CHANGE_UP]
            entry[VALUE], entry[UP], entry[MEAN], entry[AIM_UP] = value, w, value, 0.0
            inside, spare, product = inside - value * value, spare - w * w, product - w * value
        of_s, of_y = 1.0 / root(inside), root(spare)
        variance = 1.0 / (of_s * of_y)
        scale = -1.0 / root(2.0 + 2.0 * product * of_s / of_y)
        for c in range(size):
            entry = past(z, FIELDS * c)
            entry[VARIANCE], entry[TILT] = variance, scale * (entry[UP] / of_y + entry[VALUE] * of_s)


@in_place
def _nearness(square: Lanes, cross: Lanes, change: Lanes) -> Lanes:
    """Return one over the first α at which ``square + 2 α cross + α² change`` is zero."""
    return (root(larger(cross * cross - square * change, 0.0)) - cross) / square


@in_place
def measure_balls(work: Work, step: Step) -> Step:
    """See `intervals.measure`, whose result this adds to."""
    primal, dual, gap, by_primal, by_dual, by_both, most, reached, gained = step
    for b in range(len(work.balls)):
        z, size = past(work.unknowns, FIELDS * work.balls[b, 0]), work.balls[b, 2]
        t, variance, live, tilt = z[DOWN], z[VARIANCE], z[LIVE], _dot(z, size, TILT, TILT)
        along = 2.0 * _dot(z, size, TILT, SLOPE) / (1.0 + 2.0 * tilt)
        zz = zd = dd = ww = we = ee = wz = wd = ez = ed = ss = vd = everywhere(0.0)
        for c in range(size):
            entry = past(z, FIELDS * c)
            value, w, slope = entry[VALUE], entry[UP], entry[SLOPE]
            d = if_less(0.0, live, entry[MEAN] - value + variance * (slope - along * entry[TILT]), 0.0)
            e = if_less(0.0, live, slope - w, 0.0)
            entry[CHANGE], entry[CHANGE_UP] = d, e
            zz, zd, dd, vd = zz + value * value, zd + value * d, dd + d * d, vd + entry[TILT] * d
            ww, we, ee, ss = ww + w * w, we + w * e, ee + e * e, ss + slope * slope
            wz, wd, ez, ed = wz + w * value, wd + w * d, ez + e * value, ed + e * d
        rise = if_less(0.0, live, z[AIM_DOWN] - t - 2.0 * root(1.0 + tilt) * vd / variance, 0.0)
        z[CHANGE_DOWN] = rise
        primal = larger(_nearness(1.0 - zz, -zd, -dd), primal)
        dual = larger(_nearness(t * t - ww, t * rise - we, rise * rise - ee), dual)
        gap, by_primal = gap + live * (t - wz), by_primal - wd
        by_dual, by_both = by_dual + (rise - ez), by_both - ed
        most, reached, gained = most + root(ss), reached + (wz + ez), gained + (wd + ed)
    return Step(primal, dual, gap, by_primal, by_dual, by_both, most, reached, gained)


@in_place
def aim_balls(work: Work, mu: Lanes, trust: Lanes) -> None:
    """See `intervals.aim`. Every vector here is a combination of z, the tilt v and the first try d."""
    for b in range(len(work.balls)):
        z, size = past(work.unknowns, FIELDS * work.balls[b, 0]), work.balls[b, 2]
        zz = zv = zd = vv = vd = dd = everywhere(0.0)
        for c in range(size):
            entry = past(z, FIELDS * c)
            value, v, d = entry[VALUE], entry[TILT], entry[CHANGE]
            zz, zv, zd = zz + value * value, zv + value * v, zd + value * d
            vv, vd, dd = vv + v * v, vd + v * d, dd + d * d
        v0, inside, variance = root(1.0 + vv), 1.0 - zz, z[VARIANCE]
        turn = 1.0 / (1.0 + v0)
        # Rotated, s is (s0, z + sv·v) and its change is (vd, d + dv·v).
        s0, sv, dv = v0 + zv, 1.0 + zv * turn, vd * turn
        # The second-order term, divided by s in the cone's algebra, is (c0, cz·z + cd·d + cv·v).
        quotient = (s0 * (2.0 * vd * vd + dd) - 2.0 * vd * (zd + s0 * vd)) / inside
        c0, cz, cd = -vd - quotient, quotient / s0, -1.0 - 2.0 * vd / s0
        cv = cz * sv + cd * dv
        # Rotated once more, it leaves the aim (r0, rz·z + rd·d + rv·v).
        vc, weight, pull = cz * zv + cd * vd + cv * vv, -trust / variance, 2.0 * mu / inside
        rz, rd, rv = weight * cz - pull, weight * cd, weight * (cv + c0 + vc * turn)
        z[AIM_DOWN] = pull + weight * (v0 * c0 + vc)
        rv -= 2.0 * (rz * zv + rd * vd + rv * vv) / (1.0 + 2.0 * vv)
        for c in range(size):
            entry = past(z, FIELDS * c)
            entry[MEAN] = entry[VALUE] + variance * (
                rz * entry[VALUE] + rd * entry[CHANGE] + rv * entry[TILT]
            )
