"""Bounds that hold while some sensors are arbitrarily wrong: the union over the subsets that may be right."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from setvalued.arrays import as_count
from setvalued.bounding.bounder import Bounder, EmptySet, Goal, Outcome
from setvalued.bounding.premises import Premises
from setvalued.bounding.solvers import last_resort
from setvalued.errors import InconsistentDataError, ModelError, name_sensors
from setvalued.estimators.fusion import bound_within, contradiction, hearing, refuted, reporting
from setvalued.models import BaseModel
from setvalued.sets.union import cover

#: Each subset of sensors costs a solve at every step.
MAX_SUBSETS = 5_000


class Verdict(NamedTuple):
    """The bound on the union, and the sensors that the data prove right and prove wrong."""

    outcome: Outcome
    right: list[int]
    wrong: list[int]


def as_max_faulty(value: int, sensors: int) -> int:
    """Check the number of sensors that may be wrong."""
    count = as_count(value, "max_faulty")
    if count and count >= sensors:
        raise ModelError(
            f"max_faulty is {count} and the model has {sensors} sensor(s), so no reading could be trusted. "
            "Keep it below the number of sensors."
        )
    if math.comb(sensors, count) > MAX_SUBSETS:
        raise ModelError(
            f"max_faulty={count} with {sensors} sensors needs more solves per step than the limit of "
            f"{MAX_SUBSETS:,} subsets. Lower max_faulty, or join sensors that fail together into one."
        )
    return count


def subsets(sensors: Sequence[int], max_faulty: int) -> list[tuple[int, ...]]:
    """Return subsets of which at least one holds only sensors that are right."""
    return list(combinations(sensors, max(len(sensors) - max_faulty, 0)))


def judge(model: BaseModel, bounder: Bounder, premises: Premises, goal: Goal, max_faulty: int) -> Verdict:
    """Bound the state if at most `max_faulty` sensors of the target row are wrong."""
    sensors = reporting(model, premises)
    outcomes = {}
    for subset in subsets(sensors, max_faulty):
        try:
            outcomes[subset] = bound_within(
                model.state_bounds, bounder, hearing(model, premises, subset), goal
            )[0]
        except EmptySet:
            continue
    if not outcomes:
        if len(sensors) <= max_faulty or refuted(model, bounder, hearing(model, premises, [])):
            raise contradiction(model, bounder, hearing(model, premises, []))
        names = [model.sensor_names[i] for i in sensors]
        reason = f"more than {max_faulty} of {name_sensors(names)} must be wrong"
        raise InconsistentDataError(premises.rows[premises.target].reading.step, names, reason)
    right = [i for i in sensors if all(i in subset for subset in outcomes)]
    wrong = [i for i in sensors if not any(i in subset for subset in outcomes)]
    if len(sensors) <= max_faulty:
        wrong = [i for i in sensors if refuted(model, bounder, hearing(model, premises, [i]))]
    return Verdict(_union(list(outcomes.values())), right, wrong)


def _union(outcomes: list[Outcome]) -> Outcome:
    sets = tuple(map(cover, zip(*(outcome.sets for outcome in outcomes), strict=True)))
    lower, upper = np.min([o.lower for o in outcomes], axis=0), np.max([o.upper for o in outcomes], axis=0)
    return Outcome(sets, lower, upper, last_resort(outcome.solver for outcome in outcomes))
