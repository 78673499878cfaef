"""The one loop of set-membership estimation on a moving horizon (Bertsekas and Rhodes, 1971; Schweppe, 1968).

Each row goes the same way. Late readings are put in their own rows. The model's maps yield the row's stages.
If those are convex, the recursion and the long window bound the state from them, as the policy says.
Otherwise the branches do. `advance` takes one row, and `advance_many` gives the same bits, faster.
With faults, `hypotheses` takes each of several horizons through this loop.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import singledispatch
from typing import TYPE_CHECKING

import numpy as np

from setvalued.errors import ModelError
from setvalued.horizon import diffuse
from setvalued.horizon.contradictions import blame, keeping, measured_in
from setvalued.horizon.estimates import Batch, Estimate, Listed, relabelled
from setvalued.horizon.lengths import SHORT
from setvalued.horizon.memory import Horizon, Past, reaching_back
from setvalued.horizon.policy import Policy
from setvalued.horizon.row_enclosure import a_priori_boxes, enclosed_row, unwrapped
from setvalued.models import BaseModel
from setvalued.sets.box import trusted_box
from setvalued.solvers.premises import EmptySet, common_corners
from setvalued.solvers.rows import Reading, Readings, Row
from setvalued.solvers.solver import Solver
from setvalued.solvers.stages import Slabs

if TYPE_CHECKING:
    import cvxpy

Names = tuple[str, ...]
#: After a row that a compiled loop could not do, it is offered so many, and twice as many after each success.
FIRST_STRIDE = 64
#: At every so many steps, one branch that is left may hand back, if the second number of rows will be convex.
HAND_BACK_EVERY, CONVEX_ROWS = 16, 64
#: An idle period stays so for readings under this share of it.
IDLE_SHARE = 0.1


@singledispatch
def advance(policy: Policy, horizon: Horizon, reading: Reading, solver: Solver) -> tuple[Horizon, Estimate]:
    """Return the horizon after one more row of the log, and that row's estimate."""
    move = _move_late if policy.logged.delay else _move
    try:
        return move(policy, horizon, reading, solver)
    except EmptySet:
        quiet, before = solver.proving_to(None), horizon._replace(proven=None)
        raise blame(
            policy.logged, reading, lambda fewer: move(policy, before, fewer, quiet), policy.cases.max_faulty
        ) from None


@singledispatch
def advance_many(
    policy: Policy, horizon: Horizon, readings: Readings, solver: Solver
) -> Iterator[tuple[Horizon, Batch]]:
    """Yield the horizon and the estimates after some rows at a time, up to any error."""
    done, stride = 0, readings.steps
    while done < readings.steps:
        stop = min(done + stride, readings.steps)
        for after, batch in (
            () if policy.logged.delay else _batches(policy, horizon, readings.part(done, stop), solver)
        ):
            horizon, done = after, done + len(batch)
            yield horizon, batch
        stride = 2 * stride if done == stop else FIRST_STRIDE
        if done < stop:
            horizon, estimate = advance(policy, horizon, readings.at(done), solver)
            done += 1
            yield horizon, Listed(estimate)


def pass_over(policy: Policy, horizon: Horizon, readings: Readings, solver: Solver) -> Horizon:
    """Return the horizon after rows of the log whose bounds nobody wants."""
    for after, _ in advance_many(policy, horizon, readings, solver):
        horizon = after
    return horizon


def _batches(
    policy: Policy, horizon: Horizon, readings: Readings, solver: Solver
) -> Iterator[tuple[Horizon, Batch]]:
    """Yield as many of the rows as a compiled loop can do, which may be none."""
    recursion, long = policy.recursion, policy.long_of(horizon.lengths)
    if horizon.diffuse:
        return
    if policy.branching and not policy.takes_convex_rows:
        yield from policy.branching.batches(horizon, readings, solver)
    elif policy.graphs:
        return
    elif recursion and not horizon.blocks:
        yield from recursion.batches(
            horizon, readings.part(0, long.resting_rows(readings)) if long else readings, solver
        )
    elif long and not recursion:
        yield from long.batches(horizon, readings, solver)


def _move(policy: Policy, horizon: Horizon, reading: Reading, solver: Solver) -> tuple[Horizon, Estimate]:
    """Take one row that has its readings on time, or raise `EmptySet`."""
    if horizon.diffuse:
        return diffuse.advance(policy, horizon, reading, solver, _move_convex)
    if not policy.graphs:
        return _move_convex(policy, horizon, policy.maps.row(reading), solver)
    horizon, row = _convex_row(policy, horizon, reading, solver)
    if row:
        horizon, estimate = _move_convex(policy, horizon, row, solver)
        return _after_convex_row(policy, horizon, estimate, row)
    assert policy.branching is not None
    if policy.branching.is_boxed:
        for horizon_after, batch in policy.branching.batches(horizon, Readings.of([reading]), solver):
            return horizon_after, batch[0]
    return policy.branching.advance(horizon, reading, solver)


def _move_convex(policy: Policy, horizon: Horizon, row: Row, solver: Solver) -> tuple[Horizon, Estimate]:
    estimate = None
    if policy.recursion:
        horizon, estimate = policy.recursion.advance(horizon, row, solver)
    if long := policy.long_of(horizon.lengths):
        horizon, estimate = long.advance(horizon, row, solver, estimate)
    assert estimate is not None
    return horizon, estimate


def _convex_row(
    policy: Policy, horizon: Horizon, reading: Reading, solver: Solver
) -> tuple[Horizon, Row | None]:
    """Return a reading's convex stages, or None if it needs branches, and the horizon in the form for that.

    A row of linear maps is convex if it can have no outlier, and if each of its windings is settled. A policy
    without branches takes any other row as its enclosure, with the remainder as noise.
    """
    graphs, past = policy.graphs, horizon.recent[-1]
    if graphs is None or not policy.takes_convex_rows:
        return horizon, None
    if horizon.is_branched and (horizon := _handed_back(policy, horizon, reading.step, solver)).is_branched:
        return horizon, None
    row, before = graphs.row(reading), np.array([past.lower, past.upper])
    sure = not policy.branching or policy.cases.readings_until_outlier(horizon.branches[0].ages)
    plain = unwrapped(graphs, row, before) if policy.maps.exact and sure else None
    if plain and (policy.branching or (policy.idle and _is_small(policy.model, plain))):
        return horizon, policy.maps.row(plain)
    if policy.branching:
        return _branched(policy, horizon, reading.step, solver), None
    boxes = a_priori_boxes(graphs, row, before, trusting=not policy.cases.max_faulty)
    start = past._replace(held=(*past.held, trusted_box(*boxes[0])))
    return horizon._replace(recent=(start,)), enclosed_row(graphs, row, boxes).within(trusted_box(*boxes[1]))


def _is_small(model: BaseModel, reading: Reading) -> bool:
    """Tell whether every period dwarfs its reading. Otherwise the enclosure's box is worth having."""
    pairs = zip(model.sensors, model.sensor_slices, strict=True)
    periodic = (
        (sensor.period, reading.measurement[own]) for sensor, own in pairs if sensor.period is not None
    )
    return not any(
        ((period > 0) & (np.abs(values) > IDLE_SHARE * period)).any() for period, values in periodic
    )


def _after_convex_row(
    policy: Policy, horizon: Horizon, estimate: Estimate, row: Row
) -> tuple[Horizon, Estimate]:
    """Keep what a later row that is not convex will need: the hypothesis, and the last box."""
    past, reading = horizon.recent[-1], row.reading
    if policy.branching:
        ages = policy.cases.aged(horizon.branches[0].ages, measured_in(policy.model, reading))
        horizon = policy.branching.unbranched(horizon, ages)
        if not policy.recursion:
            horizon = horizon._replace(recent=(Past((), estimate.lower, estimate.upper),))
    elif row.sets:  # It was enclosed over a box, which holds too.
        box = trusted_box(*common_corners([trusted_box(past.lower, past.upper), *row.sets]))
        horizon = horizon._replace(recent=(Past(estimate.sets, box.lower, box.upper),))
        estimate = Estimate(
            reading.step, (*estimate.sets, box), box.lower, box.upper, estimate.solver, estimate.faulty
        )
    return horizon, estimate


def _branched(policy: Policy, horizon: Horizon, step: int, solver: Solver) -> Horizon:
    """Give the last convex rows to a branch, from an arrival set on."""
    branching, n = policy.branching, policy.model.size
    assert branching is not None
    if horizon.blocks:
        blocks = horizon.blocks[reaching_back(horizon.blocks, step, SHORT) :]
        box, slabs = blocks[0].arrival.box, blocks[0].arrival.slabs
        readings = [block.readings.at(k) for block in blocks for k in range(block.readings.steps)]
    else:
        box = np.array([horizon.recent[0].lower, horizon.recent[0].upper])
        slabs, readings = Slabs(np.eye(n), *box), [past.row.reading for past in horizon.recent[1:]]
    if (first := step - len(readings)) > 0:
        faces, bounds = branching.faces, np.array([slabs.lower, slabs.upper])
        bounds = np.hstack([box, bounds[:, :faces]])
        horizon = branching.opened(
            horizon, _silence(policy.model, first - 1), bounds, slabs.directions[:faces]
        )
    for reading in readings:
        horizon = branching.advance(horizon, reading, solver, sure=True)[0]
    return horizon._replace(blocks=(), closed=None)


def _silence(model: BaseModel, step: int) -> Reading:
    """Return a row with no values, for the start of a window, where its motion plays no part."""
    rest = np.zeros(model.input_size)
    duration = 0.0 if step and model.time_unit else None
    return Reading(
        step, np.full(model.outputs, np.nan), rest, duration, None, rest if model.input_readers else None
    )


def _handed_back(policy: Policy, horizon: Horizon, step: int, solver: Solver) -> Horizon:
    """If one branch is left, and its rows are convex over its boxes, take them again as convex rows."""
    (branch, *others), (first, *later), n = horizon.branches, horizon.recent, policy.model.size
    assert policy.branching is not None and policy.graphs is not None
    if others or step % HAND_BACK_EVERY or branch.tied > first.row.reading.step or not later:
        return horizon
    if policy.cases.readings_until_outlier(branch.ages) < CONVEX_ROWS:
        return horizon
    readings = []
    for past, trust, before in zip(later, branch.trust[1:], branch.bounds[:, :, :n], strict=False):
        row = policy.graphs.row(keeping(policy.model, past.row.reading, np.flatnonzero(trust)))
        if (plain := unwrapped(policy.graphs, row, before)) is None:
            return horizon
        readings.append(plain)
    box, template = branch.bounds[0, :, :n].copy(), first.row.template
    horizon = policy.branching.unbranched(
        Horizon((Past.of(trusted_box(*box)),), horizon.lengths), branch.ages
    )
    if policy.long and not policy.recursion:
        sets = [Slabs(template, *branch.bounds[0, :, n:])] * bool(len(template))
        horizon = policy.long.begin(horizon, box, readings[0].step, *sets)
    for reading in readings:
        horizon = _move_convex(policy, horizon, policy.maps.row(reading), solver)[0]
    return (
        horizon
        if policy.recursion
        else horizon._replace(recent=(Past((), later[-1].lower, later[-1].upper),))
    )


def _move_late(
    policy: Policy, horizon: Horizon, reading: Reading, solver: Solver
) -> tuple[Horizon, Estimate]:
    """Take a row of the log. The horizon stays `delay` rows behind, and takes those again each time."""
    settled, ahead, last, faulty = _catch_up(policy, horizon, reading, solver)
    estimate = _move(policy, ahead, last, solver)[1]
    if any(faulty):
        estimate = relabelled(
            estimate, faulty=as_logged(policy.logged, [*faulty, estimate.faulty], len(faulty))
        )
    return settled, estimate


def _catch_up(
    policy: Policy, horizon: Horizon, reading: Reading, solver: Solver
) -> tuple[Horizon, Horizon, Reading, list[Names]]:
    """Return the next horizon, that before the last row, that row on time, and the faults before it."""
    model, faulty = policy.logged, list[Names]()
    rows = Readings.of([reading._replace(measurement=np.full(model.outputs, np.nan))])
    rows = horizon.pending.then(rows) if horizon.pending else rows
    for sensor, columns in zip(model.sensors, model.sensor_slices, strict=True):
        if sensor.delay < rows.steps:
            rows.measurements[-1 - sensor.delay, columns] = reading.measurement[columns]

    def through(horizon: Horizon, rows: Readings, lasting: bool) -> Horizon:
        done, long = 0, policy.long_of(horizon.lengths)
        if long and not (policy.recursion or policy.graphs or horizon.diffuse):  # It needs no solve.
            done, horizon = long.remember(horizon, rows, solver, lasting)
            faulty.extend([()] * done)
        for after, batch in _batches(policy, horizon, rows.part(done), solver) if done < rows.steps else ():
            horizon, done = after, done + len(batch)
            faulty.extend(batch.faulty())
        for k in range(done, rows.steps):
            horizon, estimate = _move(policy, horizon, rows.at(k), solver)
            faulty.append(estimate.faulty)
        return horizon

    if rows.steps > model.delay:
        horizon, rows = through(horizon, rows.part(0, 1), True), rows.part(1)
    return (
        horizon._replace(pending=rows),
        through(horizon, rows.part(0, rows.steps - 1), False),
        rows.at(rows.steps - 1),
        faulty,
    )


def as_logged(model: BaseModel, faulty: Sequence[Names], row: int) -> Names:
    """Return the sensors whose reading in a row of the log is faulty, from the faults of the rows on time."""
    pairs = zip(model.sensor_names, model.sensors, strict=True)
    return tuple(name for name, sensor in pairs if sensor.delay <= row and name in faulty[row - sensor.delay])


def program(policy: Policy, horizon: Horizon, reading: Reading, solver: Solver) -> cvxpy.Problem:
    """Return the convex program that `advance` would solve for the last row. Those before it are solved."""
    if horizon.hypotheses:
        raise ModelError(
            "With faults, each hypothesis has a program of its own. Ask an estimator without them."
        )
    try:
        before, last = (
            _catch_up(policy, horizon, reading, solver)[1:3] if policy.logged.delay else (horizon, reading)
        )
        if before.diffuse:
            raise ModelError("There is no one program while a state is unbounded. Take more rows first.")
        before, row = (
            _convex_row(policy, before, last, solver) if policy.graphs else (before, policy.maps.row(last))
        )
        if row and (part := policy.recursion or policy.long_of(before.lengths)):
            return part.program(before, row, solver)
        assert policy.branching is not None
        return policy.branching.program(before, last, solver)
    except EmptySet:
        advance(policy, horizon, reading, solver)  # This explains it.
        raise blame(policy.logged, reading, lambda _: None) from None
