"""One step of a node and one of the center. Both are Theorem 4 of Zhu (2012), on different premises."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from setvalued.arrays import Array
from setvalued.bounding.bounder import Bounder
from setvalued.bounding.method import EmptySet, Goal
from setvalued.bounding.premises import Premises
from setvalued.bounding.rows import Row
from setvalued.errors import InconsistentDataError, UnboundedError, name_sensors
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.fusion import bound_within, contradiction
from setvalued.models import BaseModel
from setvalued.sets import Box, Set


class Belief(NamedTuple):
    """What a node or the center carries to its next step: sets that hold the state, and a box around them."""

    held: tuple[Set, ...]
    lower: Array
    upper: Array

    @classmethod
    def of(cls, region: Set) -> Belief:
        """Return the belief that consists of one set."""
        return cls((region,), region.lower, region.upper)


class Update(NamedTuple):
    """The result of one step, and the premises that it was drawn from."""

    belief: Belief
    estimate: Estimate
    premises: Premises


def local_step(model: BaseModel, bounder: Bounder, goal: Goal, before: Belief, row: Row, name: str) -> Update:
    """Bound the state from a node's last sets and a row in which only its sensor has values."""
    premises = Premises(before.held, (row,))
    try:
        return _update(model, bounder, goal, premises)
    except EmptySet:
        raise contradiction(model, bounder, premises) from None
    except UnboundedError:
        raise UnboundedError(
            f"Step {row.reading.step}: the bounds of node {name!r} have outgrown floating point. "
            "A node that cannot see an unstable state needs feedback, or state_bounds."
        ) from None


def fused_step(
    model: BaseModel,
    bounder: Bounder,
    goal: Goal,
    before: Belief,
    row: Row,
    received: Mapping[str, Sequence[Set]],
) -> Update:
    """Bound the state from the center's last sets, a row with no values, and the sets of each node."""
    try:
        return _fuse(model, bounder, goal, before, row, received)
    except EmptySet:
        raise _blame(model, bounder.watched_by(None), goal, before, row, received) from None


def feedback_sets(bounder: Bounder, fused: Sequence[Set], goal: Goal) -> tuple[Set, ...]:
    """Return what the center sends back: its own ellipsoids, and one box around all that it knows.

    So feedback does not grow with the number of nodes.
    """
    own = () if goal.boxed else fused[goal.sides : goal.sides + len(goal.weights)]
    return (*own, bounder.hull(fused))


def with_feedback(bounder: Bounder, belief: Belief, feedback: Sequence[Set], step: int, name: str) -> Belief:
    """Return a node's belief, narrowed by the center's sets for the same step."""
    try:
        return intersection(bounder, [*belief.held, *feedback])
    except EmptySet:
        raise InconsistentDataError(step, [name], f"sensor {name!r} contradicts the fused sets") from None


def intersection(bounder: Bounder, sets: Sequence[Set]) -> Belief:
    """Return the belief that all the sets hold the state, or raise `EmptySet`. Boxes become one box."""
    box = bounder.hull(sets)
    ellipsoids: list[Set] = [region for region in sets if not isinstance(region, Box)]
    held = (*ellipsoids, box) if len(ellipsoids) < len(sets) else tuple(ellipsoids)
    return Belief(held, box.lower, box.upper)


def _update(model: BaseModel, bounder: Bounder, goal: Goal, premises: Premises) -> Update:
    (sets, lower, upper, solver), known = bound_within(model.state_bounds, bounder, premises, goal)
    row = premises.rows[0]
    used = premises.replacing(row.within(*known)) if known else premises
    return Update(
        Belief(sets + known, lower, upper), Estimate(row.reading.step, sets, lower, upper, solver), used
    )


def _fuse(
    model: BaseModel,
    bounder: Bounder,
    goal: Goal,
    before: Belief,
    row: Row,
    received: Mapping[str, Sequence[Set]],
) -> Update:
    # In the order of the names, so that not even rounding depends on the order of arrival.
    theirs = [region for name in sorted(received) for region in received[name]]
    belief, own, premises = _update(model, bounder, goal, Premises(before.held, (row.within(*theirs),)))
    belief = intersection(bounder, [*belief.held, *theirs])
    estimate = Estimate(own.step, (*own.sets, *theirs), belief.lower, belief.upper, own.solver)
    return Update(belief, estimate, premises)


def _blame(
    model: BaseModel,
    bounder: Bounder,
    goal: Goal,
    before: Belief,
    row: Row,
    received: Mapping[str, Sequence[Set]],
) -> InconsistentDataError:
    """Explain a failed fusion by a least group of nodes that still fails."""

    def fails(names: Iterable[str]) -> bool:
        try:
            _fuse(model, bounder, goal, before, row, {name: received[name] for name in names})
        except EmptySet:
            return True
        return False

    if fails([]):
        return contradiction(model, bounder, Premises(before.held, (row,)))
    culprits = sorted(received)
    for name in sorted(received):
        if fails(rest := [other for other in culprits if other != name]):
            culprits = rest
    verdict = "each other" if len(culprits) > 1 else "what the center knew before"
    reason = f"the sets of {name_sensors(culprits)} contradict {verdict}"
    return InconsistentDataError(row.reading.step, culprits, reason)
