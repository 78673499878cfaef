"""Bounds that hold while some sensors are arbitrarily wrong: the union over the subsets that may be right."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import combinations
from typing import NamedTuple, Protocol, runtime_checkable

from setvalued.arrays import as_count
from setvalued.bounding.bounder import Bounder, Outcome
from setvalued.bounding.method import EmptySet, Goal
from setvalued.bounding.premises import Premises
from setvalued.bounding.solvers import last_resort
from setvalued.errors import InconsistentDataError, ModelError, name_sensors
from setvalued.estimators.fusion import bound_within, contradiction, hearing, refuted, reporting
from setvalued.limits import MAX_SUBSETS
from setvalued.models import BaseModel
from setvalued.sets import Set
from setvalued.sets.box import trusted_box
from setvalued.sets.union import cover


@runtime_checkable
class CaseWitness(Protocol):
    """A `Witness` that can also follow the cases of which sensors are right."""

    def supposing(self, sensors: tuple[int, ...]) -> AbstractContextManager[None]:
        """Within this, sets are taken to hold only if those sensors are right at the current step."""

    def refute(self, premises: Premises) -> None:
        """Record that no state fits the premises, the model's limits and the sets of the supposed case."""

    def unite(self, region: Set, parts: dict[tuple[int, ...], Set]) -> Set:
        """Record a set around that of each case which is not refuted. Return the one to use."""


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
    cases, outcomes = subsets(sensors, max_faulty), {}
    witness = bounder.witness if bounder.witness and isinstance(bounder.witness, CaseWitness) else None
    for subset in cases:
        with witness.supposing(subset) if witness else nullcontext(), suppress(EmptySet):
            case = hearing(model, premises, subset)
            outcomes[subset] = bound_within(model.state_bounds, bounder, case, goal)[0]
    if not outcomes:
        if len(sensors) <= max_faulty or refuted(model, bounder, hearing(model, premises, [])):
            raise contradiction(model, bounder, hearing(model, premises, []))
        names = [model.sensor_names[i] for i in sensors]
        reason = f"more than {max_faulty} of {name_sensors(names)} must be wrong"
        raise InconsistentDataError(premises.rows[premises.target].reading.step, names, reason)
    for subset in cases:
        if witness and subset not in outcomes:
            with witness.supposing(subset):
                witness.refute(hearing(model, premises, subset))
    right = [i for i in sensors if all(i in subset for subset in outcomes)]
    wrong = [i for i in sensors if not any(i in subset for subset in outcomes)]
    if len(sensors) <= max_faulty:
        wrong = [i for i in sensors if refuted(model, bounder, hearing(model, premises, [i]))]
        for i in wrong:
            if witness:  # No case relies on this sensor, so its conflict needs a proof of its own.
                with witness.supposing((i,)):
                    with suppress(EmptySet):
                        bound_within(model.state_bounds, bounder, hearing(model, premises, [i]), goal)
                    witness.refute(hearing(model, premises, [i]))
    return Verdict(_union(outcomes, witness), right, wrong)


def _union(cases: dict[tuple[int, ...], Outcome], witness: CaseWitness | None) -> Outcome:
    def around(parts: Sequence[Set]) -> Set:
        return witness.unite(cover(parts), dict(zip(cases, parts, strict=True))) if witness else cover(parts)

    outcomes = cases.values()
    sets = tuple(map(around, zip(*(outcome.sets for outcome in outcomes), strict=True)))
    hull = around([trusted_box(outcome.lower, outcome.upper) for outcome in outcomes])
    return Outcome(sets, hull.lower, hull.upper, last_resort(outcome.solver for outcome in outcomes))
