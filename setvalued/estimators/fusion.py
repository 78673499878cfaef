"""One measurement update with everything around it: physical limits, and whom to blame if nothing fits."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from setvalued.bounding.bounder import Bounder, EmptySet, Goal, Outcome
from setvalued.bounding.premises import Premises
from setvalued.bounding.solvers import last_resort
from setvalued.errors import InconsistentDataError, name_sensors
from setvalued.models import BaseModel
from setvalued.sets import Box, Set


def bound_within(
    limits: Set | None, bounder: Bounder, premises: Premises, goal: Goal
) -> tuple[Outcome, tuple[Set, ...]]:
    """Bound a state that never leaves `limits`. Also return the sets that stood in for the limits.

    Limits that the first answer respects cost nothing more. A box of limits may have infinite sides, so
    it is cut down to the first answer before it joins the premises.
    """
    outcome = bounder.bound(premises, goal)
    if limits is None:
        return outcome, ()
    if isinstance(limits, Box):
        if (limits.lower <= outcome.lower).all() and (outcome.upper <= limits.upper).all():
            return outcome, ()
        limits = bounder.hull([*outcome.sets, limits])
    limited = bounder.bound(premises.replacing(premises.rows[premises.target].within(limits)), goal)
    box = bounder.hull([*limited.sets, limits])
    return Outcome(limited.sets, box.lower, box.upper, last_resort([outcome.solver, limited.solver])), (
        limits,
    )


def reporting(model: BaseModel, premises: Premises) -> list[int]:
    """Return the sensors that have a value in the target row."""
    missing = np.isnan(premises.rows[premises.target].reading.measurement)
    return [i for i, columns in enumerate(model.sensor_slices) if not missing[columns].all()]


def hearing(model: BaseModel, premises: Premises, sensors: Iterable[int]) -> Premises:
    """Return the premises with all other sensors silent in the target row."""
    columns = np.zeros(model.outputs, dtype=bool)
    for i in sensors:
        columns[model.sensor_slices[i]] = True
    return premises.replacing(premises.rows[premises.target].keeping(columns))


def contradiction(model: BaseModel, bounder: Bounder, premises: Premises) -> InconsistentDataError:
    """Explain premises that hold no state, by the sensors that fail alone or else a least set that fails."""
    step = premises.rows[premises.target].reading.step

    def fails(sensors: Iterable[int]) -> bool:
        return refuted(model, bounder, hearing(model, premises, sensors))

    past = "the earlier rows" if step else "the initial set"
    past = f"the model and {past}" if model.state_bounds is None else f"the model, state_bounds and {past}"
    if fails([]):
        return InconsistentDataError(step, (), f"no state agrees with {past}")
    suspects = reporting(model, premises)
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
