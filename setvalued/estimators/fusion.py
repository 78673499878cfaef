"""One measurement update with everything around it: physical limits, and whom to blame if nothing fits."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from setvalued.bounding.bounder import Bounder, Outcome
from setvalued.bounding.method import EmptySet, Goal
from setvalued.bounding.premises import Premises
from setvalued.bounding.rows import Reading
from setvalued.bounding.solvers import last_resort
from setvalued.errors import InconsistentDataError, UnboundedError, name_sensors
from setvalued.models import BaseModel
from setvalued.sets import Ellipsoid, Set


def bound_within(
    limits: Set | None, bounder: Bounder, premises: Premises, goal: Goal
) -> tuple[Outcome, tuple[Set, ...]]:
    """Bound a state that never leaves `limits`. Also return the sets that stood in for the limits.

    Limits that the first answer respects cost nothing more. A box of limits may have infinite sides, so
    it is cut down to the first answer before it joins the premises.
    """
    solvers = []
    if not isinstance(limits, Ellipsoid):
        outcome = bounder.bound(premises, goal)
        if limits is None or (
            (limits.lower <= outcome.lower).all() and (outcome.upper <= limits.upper).all()
        ):
            return outcome, ()
        limits, solvers = bounder.hull([*outcome.sets, limits]), [outcome.solver]
    limited = bounder.bound(premises.replacing(premises.rows[premises.target].within(limits)), goal)
    box = bounder.hull([*limited.sets, limits])
    return Outcome(limited.sets, box.lower, box.upper, last_resort([*solvers, limited.solver])), (limits,)


def reporting_in(model: BaseModel, reading: Reading) -> list[int]:
    """Return the sensors that have a value in a reading."""
    missing = np.isnan(reading.measurement)
    return [i for i, columns in enumerate(model.sensor_slices) if not missing[columns].all()]


def reporting(model: BaseModel, premises: Premises) -> list[int]:
    """Return the sensors that have a value in the target row."""
    return reporting_in(model, premises.rows[premises.target].reading)


def columns_of(model: BaseModel, sensors: Iterable[int]) -> NDArray[np.bool_]:
    """Mark the columns of some sensors."""
    columns = np.zeros(model.outputs, dtype=bool)
    for i in sensors:
        columns[model.sensor_slices[i]] = True
    return columns


def hearing(model: BaseModel, premises: Premises, sensors: Iterable[int]) -> Premises:
    """Return the premises with all other sensors silent in the target row."""
    return premises.replacing(premises.rows[premises.target].keeping(columns_of(model, sensors)))


def contradiction(model: BaseModel, bounder: Bounder, premises: Premises) -> InconsistentDataError:
    """Explain premises that hold no state."""
    reading = premises.rows[premises.target].reading
    return blame(model, reading, lambda sensors: refuted(model, bounder, hearing(model, premises, sensors)))


def failing(
    model: BaseModel, reading: Reading, advance: Callable[[Reading], object]
) -> Callable[[Iterable[int]], bool]:
    """Return a test for `blame`: whether `advance` finds no state when only some sensors are heard."""

    def fails(sensors: Iterable[int]) -> bool:
        heard = np.where(columns_of(model, sensors), reading.measurement, np.nan)
        try:
            advance(reading._replace(measurement=heard))
        except (EmptySet, InconsistentDataError):
            return True
        except UnboundedError:  # Fewer sensors may lose the bounds, which contradicts nothing.
            pass
        return False

    return fails


def blame(model: BaseModel, reading: Reading, fails: Callable[[list[int]], bool]) -> InconsistentDataError:
    """Explain a reading that no state fits, by the sensors that fail alone or else a least set that fails."""
    step = reading.step
    past = "the earlier rows" if step else "the initial set"
    past = f"the model and {past}" if model.state_bounds is None else f"the model, state_bounds and {past}"
    if fails([]):
        return InconsistentDataError(step, (), f"no state agrees with {past}")
    suspects = reporting_in(model, reading)
    culprits = [i for i in suspects if fails([i])]
    if culprits or len(suspects) < 2:
        culprits = culprits or suspects
        verdict = f"{'contradicts' if len(culprits) == 1 else 'each contradict'} {past}"
    else:
        culprits, verdict = suspects, "contradict each other"
        for i in suspects:
            if fails(rest := [j for j in culprits if j != i]):
                culprits = rest
    names = [model.sensor_names[i] for i in culprits]
    return InconsistentDataError(step, names, f"{name_sensors(names)} {verdict}")


def refuted(model: BaseModel, bounder: Bounder, premises: Premises) -> bool:
    """Tell whether the premises, with the model's limits, can be proven to hold no state."""
    try:
        goal = Goal(bool(premises.recent), np.ones((1, model.size)), relative=True)
        bound_within(model.state_bounds, bounder.watched_by(None), premises, goal)
    except EmptySet:
        return True
    return False
