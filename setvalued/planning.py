"""Answers before there is a log: the widest bounds, and the smallest fault that is sure to be detected.

Two trajectories give the same readings just if half their difference reads zero. With linear maps, that half
is a trajectory of the *centered* model: the one whose sets are moved to the origin, and which has no input.
So no readings leave a wider set than zeros do there, and one run is the answer.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from operator import length_hint
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import EPSILON, Array, as_count, as_series
from setvalued.errors import ModelError, UndetectableWarning
from setvalued.estimators.clock import Clock
from setvalued.estimators.saved.resumable import require_model
from setvalued.estimators.trajectory import Trajectory
from setvalued.horizon import loop
from setvalued.horizon.estimates import FEW_STATES, Estimate, Outputs, as_outputs
from setvalued.horizon.memory import Horizon
from setvalued.horizon.policy import Policy
from setvalued.horizon.simplex_window import SimplexWindow
from setvalued.models import BaseModel
from setvalued.models.delays import on_time, without_delays
from setvalued.models.discretization import discretize
from setvalued.models.faults import Fault, as_faults, hypothesis
from setvalued.models.model import stage_at
from setvalued.models.rebuilding import with_stages
from setvalued.models.stage import Stage, require_set
from setvalued.models.unsupported import Method, require_supported
from setvalued.sets import AnySet, Box, Ellipsoid, Set, Zonotope
from setvalued.sets.hull import Hull, stated
from setvalued.solvers.rows import Readings
from setvalued.solvers.solver import Solver

#: "Long after the first row" doubles the rows before a fault, within these limits, until the answer has
#: changed by less than this share, and by no more than the time before.
FEWEST_ROWS, MOST_ROWS, SETTLED = 32, 2**16, 2e-3
#: Beside outputs, up to so many states are solved for too.
MOST_STATES = 30
#: With many states, a window begins with so many rows.
EXACT_ROWS = 200
#: A fault is sought within so many times its likely size.
ROOM = 1e3
#: What a fault adds to a reading is mere rounding, if it is under this share of its terms.
CANCELLED = 1e-12


def worst_case(
    model: BaseModel,
    initial: AnySet,
    steps: int,
    *,
    times: Any = None,
    measured: ArrayLike | None = None,
    outputs: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Trajectory:
    """Return bounds about zero, whose `radius` no readings and no inputs can exceed.

    Some readings reach it, unless the model has `state_bounds`.

    Parameters
    ----------
    model
        A `Model` or a `ContinuousModel` with ``n`` states, without model error, outliers or periods.
    initial
        A set of dimension ``n``, in the states' units, that holds the state at step 0.
    steps
        The number of rows.
    times
        ``(steps,)``: a stamp for each row. It is a date, ISO 8601 text, or a number in the model's
        `time_unit`.
    measured
        ``(steps, m)``: True where a row has a value. The default is everywhere.
    outputs
        Combinations ``C x`` to bound too, as the result's `outputs`: see `WindowEstimator`. With more than
        30 states, only those are then near exact.

    Examples
    --------
    >>> import setvalued as sv
    >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
    >>> sv.worst_case(tank, sv.Box(0, 10), 3, measured=[True, False, False]).radius.round(3).tolist()
    [[1.0], [1.2], [1.4]]
    """
    n = require_model(model).size
    named = None if outputs is None else as_outputs(outputs, model.states)
    axes = np.eye(n)[: 0 if named and n > MOST_STATES else n]
    directions = np.vstack([axes, named.matrix]) if named else axes
    estimates, stamps = worst_estimates(model, initial, steps, directions, times, measured)
    found = np.empty((steps, n + len(directions) - len(axes)))
    for radius, estimate in zip(found, estimates, strict=True):
        radius[:n] = estimate.upper
        radius[len(radius) - len(directions) :] = list(map(estimate.support, directions))
    bounds = Trajectory.from_bounds(-found[:, :n], found[:, :n], states=model.states, times=stamps)
    if named:
        own = Trajectory.from_bounds(-found[:, n:], found[:, n:], states=named.names, times=stamps)
        vars(bounds)["outputs"] = own
    return bounds


def worst_estimates(
    model: BaseModel, initial: AnySet, steps: int, directions: Array, times: Any, measured: ArrayLike | None
) -> tuple[Iterator[Estimate], Any]:
    """Return the estimates of the run on zeros, and their stamps. Ask for their `support` along `directions`.

    With few states, that takes in more rows than an estimate's own sides do, and solves to the end. With
    many, such a cold solve would be slow, so the window follows the directions as its outputs.
    """
    model, initial = _centered_problem(model, initial)
    zeros = _zeros(model, as_count(steps, "steps"), measured)
    _, readings, timeline = Clock().read_series(model, zeros, _no_inputs(model, steps), times)
    policy, horizon = _begun(model, initial, directions)
    batches = (batch for _, batch in loop.advance_many(policy, horizon, readings, Solver("auto")))
    return chain.from_iterable(timeline.given(batches)), timeline.stamps


def _begun(model: BaseModel, initial: Set, directions: Array) -> tuple[Policy, Horizon]:
    """Return the default policy and its first horizon, but with longer windows than a run can afford."""
    policy = Policy.windowed(model, initial, "auto", 0, None, True, Outputs((), directions))
    policy = policy.interior() if model.size <= FEW_STATES else policy
    horizon = policy.begin()
    if isinstance(policy.long, SimplexWindow):
        rows = min(EXACT_ROWS, policy.long.structure.ceiling // 2)
        horizon = horizon._replace(lengths=horizon.lengths._replace(near=rows, far=rows))
    return policy, horizon


def smallest_fault(
    model: BaseModel,
    initial: AnySet,
    fault: Fault,
    *,
    within: int,
    start: int | None = None,
    times: Any = None,
    measured: ArrayLike | None = None,
) -> float:
    """Return the size past which a constant fault contradicts the model by row ``start + within``.

    That holds for either sign, whatever the noise does. If no reading can show the fault by then, the size is
    infinite, and an `UndetectableWarning` says why.

    Parameters
    ----------
    model
        A `Model` or a `ContinuousModel` with ``n`` states, without model error, outliers or periods.
    initial
        A set of dimension ``n``, in the states' units, that holds the state at step 0.
    fault
        Only its `dynamics` and `sensors` count.
    within
        So many more rows may pass, after that in which it begins.
    start
        The first row whose readings and motion it acts on. None means long after the first row. The fault
        then ends with the given rows, and those after the first are repeated before them.
    times
        A stamp for each row, at least up to ``start + within``. It is a date, ISO 8601 text, or a number in
        the model's `time_unit`.
    measured
        ``(rows, m)``: True where a row has a value. The default is everywhere.

    Examples
    --------
    >>> import setvalued as sv
    >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
    >>> leak = sv.Fault("leak", (0, 5), dynamics=[-1])
    >>> round(sv.smallest_fault(tank, sv.Box(0, 10), leak, within=10), 3)
    0.8
    """
    (model, initial), (fault,) = _centered_problem(model, initial, limits=False), as_faults([fault], model)
    needed = as_count(within, "within") + (0 if start is None else as_count(start, "start")) + 1
    given = length_hint(measured) or length_hint(times) or max(needed, 2)
    if given < (least := max(needed, 2 * (start is None))):
        raise ModelError(f"There are {given} rows of times or measured. Give at least {least}.")
    if start is None and model.varies:
        raise ModelError("The model changes from step to step, so the answer does too. Give start.")
    zeros = _zeros(model, given, measured)
    _, readings, timeline = Clock().read_series(model, zeros, _no_inputs(model, given), times)
    steps = range(given) if timeline.steps is None else timeline.steps.tolist()
    if start is not None:
        return _hidden(model, initial, fault, readings.part(0, steps[needed - 1] + 1), steps[start])
    rows, found, change = FEWEST_ROWS, math.nan, math.nan
    while rows <= max(MOST_ROWS, 8 * readings.steps):
        repeats = 1 + -(-rows // (readings.steps - 1))
        places = [0, *[*range(1, readings.steps)] * repeats]
        longer = Readings(0, *(None if part is None else part[places] for part in readings[1:-1]))  # type: ignore[arg-type]
        before, last = found, change
        found = _hidden(model, initial, fault, longer, longer.steps - readings.steps + steps[-needed])
        change, rows = abs(found - before), 2 * longer.steps
        if math.isinf(found) or change <= min(SETTLED * found, max(last, 1e-6 * found)):
            return found + (change if math.isfinite(found) else 0.0)
    raise ModelError(
        f"The smallest fault is {found:.3g} after {longer.steps:,} rows, and still moves. Give start."
    )


def _hidden(model: BaseModel, initial: Set, fault: Fault, readings: Readings, start: int) -> float:
    """Return twice the largest constant fault from `start` on, under which the centered model reads zero."""
    readings, model = (
        readings._replace(measurements=on_time(model, readings.measurements)),
        without_delays(model),
    )
    if not (peak := _peak(model, fault, readings.part(start))):
        return math.inf
    found, n = 1 / peak, model.size
    while True:
        size = ROOM * found
        constant = Fault(fault.name, size, dynamics=fault.dynamics, sensors=fault.sensors, rate=0)
        larger, first = hypothesis(model, initial, constant, 0, start)
        policy, horizon = _begun(larger, first, np.eye(n + 1)[n:])
        found = _last_size(policy, horizon, readings)
        if found < size / 2 and (found > size / ROOM**2 or found * peak < 1e-30):
            return 2 * found
        if found >= size / 2 and policy.diffuse:
            radius = np.r_[first.radius[:n], math.inf]
            free = policy.without_limits((n,)).remade(Box(-radius, radius))
            if math.isinf(_last_size(free, free.begin(), readings)):
                return _undetectable(fault, "Another start would give the same readings. Bound initial", 4)


def _last_size(policy: Policy, horizon: Horizon, readings: Readings) -> float:
    """Return the largest value of the last state at the last row."""
    solver, done, last = Solver("auto"), 0, readings.steps - 1
    if policy.long and not policy.diffuse:
        done, horizon = policy.long.remember(horizon, readings.part(0, last), solver, True)
    horizon = loop.pass_over(policy, horizon, readings.part(done, last), solver)
    return loop.advance(policy, horizon, readings.at(last), solver)[1].support(np.eye(policy.model.size)[-1])


def _undetectable(fault: Fault, cause: str, depth: int) -> float:
    warnings.warn(
        f"No size of the fault {fault.name!r} can be detected in time. {cause}, or add a sensor that it "
        "reaches.",
        UndetectableWarning,
        stacklevel=depth,
    )
    return math.inf


def _peak(model: BaseModel, fault: Fault, readings: Readings) -> float:
    """Return the most that one unit of a fault adds to any of the readings. If that is nothing, say why."""
    x, peak, pushed = np.zeros(model.size), 0.0, np.array(fault.dynamics or [0.0] * model.size)[:, None]
    for reading in map(readings.at, range(readings.steps)):
        if reading.step > readings.first:
            stage, push = stage_at(model, reading.step - 1), pushed
            if reading.duration is not None:
                stage, push = discretize(stage, pushed, reading.duration)[:2]
            x = stage.matrix @ x + push[:, 0]
        for sensor, own in zip(model.sensors, model.sensor_slices, strict=True):
            values = reading.measurement[own]
            terms = stage_at(sensor, reading.step, values).matrix * x
            terms = np.column_stack([terms, fault.sensors[own] if fault.sensors else 0 * values])
            added = np.abs(terms.sum(axis=1) + values)
            peak = added[added > CANCELLED * np.abs(terms).sum(axis=1)].max(initial=peak)
    if not peak:
        moved = [name for name, value in zip(model.states, x, strict=True) if value]
        cause = f"It moves {', '.join(moved)}, but that" if moved else "It moves no state by then, and"
        _undetectable(fault, f"{cause} changes no reading that has arrived. Allow more rows", 5)
    return peak


def _centered_problem(model: BaseModel, initial: AnySet, limits: bool = True) -> tuple[BaseModel, Set]:
    require_supported(Method.PLANNING, require_model(model), initial=initial)
    bounds, change = model.state_bounds, (_centered_stage, ())
    bounds = _centered(bounds) if bounds and limits else None
    model = with_stages(model, change, [change] * len(model.sensors), bounds, model.states)
    return model, _centered(require_set(initial, "initial", model.size, bounded=False))


def _centered_stage(stage: Stage) -> Stage:
    return replace(stage, noises=tuple(map(_centered, stage.noises)))


def _centered(region: Set) -> Set:
    if isinstance(stated(region), Zonotope):
        return Hull(Zonotope(np.zeros(region.dimension), stated(region).generators))
    if isinstance(region, Ellipsoid):
        return Ellipsoid(np.zeros(region.dimension), region.shape_matrix)
    radius = region.radius * (1 + 2 * EPSILON)
    return Box(-radius, radius)


def _zeros(model: BaseModel, steps: int, measured: ArrayLike | None) -> Array:
    """Return readings of zero, and NaN where there is none."""
    mask = (
        np.ones((steps, model.outputs))
        if measured is None
        else as_series(measured, "measured", model.outputs)
    )
    if len(mask) != steps or not np.isin(mask, (0, 1)).all():
        raise ModelError(f"measured must have {steps} rows, with True or False for each measured value.")
    return np.where(mask, 0.0, np.nan)


def _no_inputs(model: BaseModel, steps: int) -> Array | None:
    return np.zeros((steps, model.input_size)) if model.input_size else None
