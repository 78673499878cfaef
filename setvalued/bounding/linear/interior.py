"""A primal-dual interior-point method for the multipliers of a tape.

Each unknown's barrier has a curvature. With one over that as its variance, Newton's system is a Kalman
smoother, so an iteration costs time in proportion to the tape. Every iteration yields multipliers that prove
a bound, and the best are kept. The two sides of a direction are neighbouring lanes, and end together.
"""

from __future__ import annotations

import math

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.bounding.kernels.compiling import compiled, in_place, inlined
from setvalued.bounding.kernels.rounding import SMALLEST, add_outward
from setvalued.bounding.linear.balls import aim_balls, begin_balls, measure_balls, weigh_balls
from setvalued.bounding.linear.costate import bound_from_multipliers
from setvalued.bounding.linear.intervals import aim, begin, measure, weigh
from setvalued.bounding.linear.lanes import (
    LANES,
    Lanes,
    everywhere,
    if_less,
    in_any_lane,
    larger,
    partner,
    past,
    plain,
    table,
)
from setvalued.bounding.linear.smoother import find_gains, find_innovations, find_slopes
from setvalued.bounding.linear.tape import (
    BEST,
    BODY,
    COLUMNS,
    KIND,
    MULTIPLIER,
    NOISES,
    READING,
    STEP,
    STORE,
    UNKNOWN,
    WEIGHTED,
    Whole,
    make_plan,
)
from setvalued.bounding.linear.work import FIELDS, LIVE, SLOPE, VARIANCE, Work

#: What is found for each side: its bound, how far that may be from the best one, and the first row's part.
BOUND, GAP, START, FINDINGS = range(4)
#: The first multipliers exceed those of least squares by this many times their mean.
FIRST_LEVEL = 5.0


@inlined
def _start(work: Work, least: Lanes) -> tuple[Lanes, Lanes]:
    """Begin in the middle of every ball, with multipliers of the size that least squares would give them.

    Return that size in all, which is at least `least`, and the number of barrier terms.
    """
    for o in range(len(work.plan)):
        line = work.plan[o]
        live = if_less(work.rows[1], line[STEP], 0.0, 1.0)
        for c in range(line[UNKNOWN], line[UNKNOWN] + line[NOISES]):
            z = past(work.unknowns, FIELDS * c)
            for field in range(FIELDS):
                z[field] = 0.0
            z[VARIANCE], z[LIVE] = 1.0, live
        if line[KIND] == READING:
            work.stores[line[STORE] + WEIGHTED] = work.stores[line[STORE] + BEST] = 0.0
    find_gains(work)
    find_slopes(work)
    mass, terms = least, everywhere(0.0)
    for c in range(work.plan[-1, UNKNOWN]):
        z = past(work.unknowns, FIELDS * c)
        mass, terms = mass + abs(z[SLOPE]), terms + 2.0 * z[LIVE]
    begin(work, FIRST_LEVEL * mass / terms)
    begin_balls(work, FIRST_LEVEL * mass / terms)
    return mass, terms


@inlined
def _propose(work: Work, tolerance: Lanes, span: Lanes, budget: Whole) -> Lanes:
    """Store the best multipliers. Return the duality gap as a share of the half-width."""
    mass, terms = _start(work, if_less(0.0, tolerance, SMALLEST, 1.0))
    floor = 1e-9 * mass + 16 * EPSILON * span
    primal = dual = everywhere(0.0)
    best, least_gap = everywhere(math.inf), everywhere(math.inf)
    active, infeasible, iteration = everywhere(1.0), everywhere(1.0), 0
    while iteration < budget[0] and in_any_lane(active):
        weigh(work, primal, dual)
        weigh_balls(work, primal, dual)
        find_gains(work)
        for first_try in range(1, -1, -1):
            find_innovations(work)
            constant = find_slopes(work)
            step = measure_balls(work, measure(work))
            better = if_less(constant + step.most, best, active, 0.0)
            if in_any_lane(better):
                best = if_less(0.0, better, constant + step.most, best)
                _keep(work, better)
            share = everywhere(1.0) if first_try else if_less(least_gap, 0.01, 0.995, 0.945)
            primal, dual = share / larger(step.primal, share), share / larger(step.dual, share)

            # The step leads to a trajectory that all but fits. What it reaches is nearly a lower bound.
            residual, half_width = infeasible * (1.0 - primal), 0.5 * (best + partner(best))
            gap = abs(best - (constant + step.reached + primal * step.gained)) + residual * mass
            gap = larger(gap - floor, 0.0) / larger(half_width, floor)
            least_gap = if_less(gap, least_gap, if_less(0.0, active, gap, least_gap), least_gap)
            wanted = if_less(0.0, tolerance, least_gap - tolerance, residual)
            # Once μ is far below the gap, rounding has taken over. NaN ends a lane too.
            going = if_less(
                1e-4 * tolerance * larger(half_width, floor) * (1.0 - residual), step.gap, wanted, 0.0
            )
            going = if_less(0.0, going, 1.0, 0.0)
            active *= if_less(half_width, -floor, 0.0, larger(going, partner(going)))
            if not first_try or not in_any_lane(active):
                break
            left = 1.0 + (primal * (step.by_primal + dual * step.by_both) + dual * step.by_dual) / step.gap
            mu, trust = (
                step.gap / terms * larger(left * left * left, 1e-6),
                -larger(-6.0 * primal * dual, -1.0),
            )
            aim(work, mu, trust)
            aim_balls(work, mu, trust)
        infeasible, iteration = infeasible * (1.0 - primal), iteration + 1
    return least_gap


@in_place
def _keep(work: Work, lanes: Lanes) -> None:
    for o in range(len(work.plan)):
        if work.plan[o, KIND] == READING:
            store = past(work.stores, work.plan[o, STORE])
            store[BEST] = if_less(0.0, lanes, store[MULTIPLIER], store[BEST])


@compiled
def bound_directions(
    tape: Array,
    directions: Array,
    rows: Whole,
    tolerance: float,
    budget: Whole,
    found: Array,
    multipliers: Array,
) -> None:
    """Bound each direction from both sides, for each line of `rows`: a row to bound, and the last to use.

    `found` and `multipliers` have a line for each side, the lower first. The multipliers are kept only if
    there is room. ``budget[0]`` limits the iterations. If it is negative, the multipliers are given. A
    `tolerance` of zero asks only whether any trajectory fits.
    """
    size, sides = directions.shape[1], len(found)
    nothing = np.empty((0, COLUMNS), np.int64)
    counts = make_plan(tape, rows[-1, 1], nothing, nothing, nothing)
    plan = np.empty((counts.operations, COLUMNS), np.int64)
    singles, balls = np.empty((counts.singles, 3), np.int64), np.empty((counts.balls, 3), np.int64)
    make_plan(tape, rows[-1, 1], plan, singles, balls)
    stride, ends = counts.widest, np.empty(plan[-1, STEP] + 1, np.int64)
    for o in range(len(plan)):
        ends[plan[o, STEP]] = o + 1
    # The first lines are set and read lane by lane: the two rows, a span, the findings, and the direction.
    front = 3 + FINDINGS
    stores = front + 2 * size + stride * (2 * stride + 3)
    unknowns = stores + counts.stored
    room = np.empty((unknowns + FIELDS * counts.unknowns + 1) * LANES)
    skip = -room.ctypes.data // 8 % LANES  # No vector then straddles two cache lines.
    memory = room[skip : skip + len(room) - LANES].reshape((-1, LANES))
    every = table(memory)
    vectors = past(every, front + 2 * size)

    for first in range(0, sides, LANES):
        last_row = 0
        for lane in range(LANES):
            side = min(first + lane, sides - 2 + lane % 2)
            row, k = divmod(side // 2, len(directions))
            body, span, last_row = plan[ends[rows[row, 0]] - 1, BODY], 0.0, rows[row, 1]
            for j in range(size):
                memory[front + j, lane] = directions[k, j] if side % 2 else -directions[k, j]
                span += abs(directions[k, j]) * tape[body + size + j]
            memory[0, lane], memory[1, lane], memory[2, lane] = rows[row, 0], last_row, span
        while_single = while_ball = 0
        for s in range(len(singles)):
            while_single += singles[s, 1] <= last_row
        for b in range(len(balls)):
            while_ball += balls[b, 1] <= last_row
        work = Work(
            plain(tape),
            plan[: ends[last_row]],
            singles[:while_single],
            balls[:while_ball],
            stride,
            past(every, unknowns),
            past(every, stores),
            past(every, front),
            past(every, front + size),
            every,
            past(vectors, 3 * stride),
            past(vectors, stride * (3 + stride)),
            past(vectors, 2 * stride),
            past(vectors, stride),
            vectors,
        )
        if budget[0] == 0:
            return
        if budget[0] > 0:
            every[3 + GAP] = _propose(work, everywhere(tolerance), every[2], budget)
        reading = 0
        for o in range(len(work.plan) if multipliers.shape[1] else 0):
            if plan[o, KIND] == READING:
                best = memory[stores + plan[o, STORE] + BEST]
                for lane in range(min(LANES, sides - first)):
                    if budget[0] < 0:
                        best[lane] = multipliers[first + lane, reading]
                    multipliers[first + lane, reading] = best[lane]
                reading += 1
        every[3 + BOUND], every[3 + START] = bound_from_multipliers(work)
        for lane in range(min(LANES, sides - first)):
            body = plan[ends[int(memory[0, lane])] - 1, BODY]
            middle = magnitude = terms = 0.0
            for j in range(size):
                entry = memory[front + j, lane]
                if entry != 0.0:
                    terms += (magnitude > 0.0) + (abs(entry) != 1.0)
                    middle, magnitude = (
                        middle + entry * tape[body + j],
                        magnitude + abs(entry * tape[body + j]),
                    )
            reach = add_outward(memory[3 + BOUND, lane], terms * EPSILON * magnitude, 1.0)
            bound, line = add_outward(middle, reach, 1.0), found[first + lane]
            line[BOUND] = bound if abs(bound) < math.inf else math.inf
            line[GAP], line[START] = memory[3 + GAP, lane], memory[3 + START, lane]
    room[0] = 0.0  # This keeps the memory alive until here.
