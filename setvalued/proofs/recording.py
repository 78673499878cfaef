"""Watch an estimator derive its sets, and write down each derivation once it has passed the exact check."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from setvalued.arrays import Array
from setvalued.models import ContinuousModel
from setvalued.proofs.checker import sets as exact
from setvalued.proofs.checker.conditions import Conditions, Row
from setvalued.proofs.checker.errors import ProofError, ProofFormatError, Unproven
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.reading import require_size
from setvalued.proofs.proof import Proof
from setvalued.proofs.widening import widen
from setvalued.proofs.writing import as_text, write_problem, write_set
from setvalued.sets import Box, Set
from setvalued.sets.box import trusted_box

if TYPE_CHECKING:
    from setvalued.bounding.premises import Premises, Reading
    from setvalued.estimators.base import Estimator
    from setvalued.estimators.estimate import Estimate


def require_covered(estimator: Estimator[Any]) -> None:
    """Refuse, by name, an estimator whose bounds the checker could not check."""
    if isinstance(estimator.model, ContinuousModel):
        raise ProofFormatError(
            "Proofs do not cover a continuous model (ContinuousModel), since a matrix exponential is not "
            "rational. Certify a discrete model, or run without a proof."
        )
    if getattr(estimator, "_max_faulty", 0):
        raise ProofFormatError("Proofs do not cover max_faulty. Set it to 0, or run without a proof.")


@dataclass(eq=False)
class _Fact:
    """A set that holds the state at one step. In its `entry`, the `grounds` stand for their references."""

    region: exact.Set
    entry: dict[str, Any] = field(default_factory=dict)
    grounds: Sequence[_Fact] = ()
    reference: str | int | None = None
    needed: bool = False


class Recorder:
    """The `Witness` of one run."""

    def __init__(self, estimator: Estimator[Any], readings: Sequence[Reading]) -> None:
        require_covered(estimator)
        self._initial, self._limits = estimator.initial, estimator.model.state_bounds
        self._model, self._readings = estimator.model, readings
        self._document = write_problem(estimator.model, estimator.initial, readings)
        self._problem = Problem(self._document)
        self._facts: list[dict[Set, _Fact]] = [{} for _ in readings]
        self._boxes: list[Box] = []

    def admit(self, region: Set, premises: Premises, multipliers: Array, *, linear: bool = False) -> Set:
        """Record a set, and return the one to use, which may be a little wider."""
        step = premises.rows[premises.target].reading.step
        start = self._find(premises.start, max(premises.rows[0].reading.step - 1, 0))
        held = [self._find(row.sets, row.reading.step) for row in premises.rows]
        columns = [np.flatnonzero(~np.isnan(row.reading.measurement)).tolist() for row in premises.rows]
        rows = [Row(used, [fact.region for fact in facts]) for used, facts in zip(columns, held, strict=True)]
        try:
            conditions = Conditions(self._problem, step, [fact.region for fact in start], rows)
            region, multipliers = widen(region, multipliers, premises, conditions, linear)
        except Unproven as error:
            raise ProofError(step, str(error)) from None
        derivation = {
            "rule": "linear" if linear else "quadratic",
            "start": start,
            "rows": [{"columns": used, "sets": facts} for used, facts in zip(columns, held, strict=True)],
            "multipliers": multipliers.tolist(),
        }
        self._add(step, region, derivation, [*start, *(fact for facts in held for fact in facts)])
        return region

    def enclose(self, box: Box, sets: Sequence[Set]) -> None:
        """Record that each side of `box` lies at or beyond the same side of one of the sets."""
        step = len(self._boxes)
        around = self._find(sets, step)
        self._add(step, box, {"rule": "enclosure", "around": around}, around)

    def conclude(self, estimate: Estimate) -> None:
        """End a step. Its box and its sets go into the proof, with all that they rest on."""
        box = trusted_box(estimate.lower, estimate.upper)
        for fact in self._find([box, *estimate.sets], estimate.step):
            fact.needed = True
        self._boxes.append(box)

    def proof(self) -> Proof:
        """Return the proof of the steps concluded so far, without the sets that nothing uses."""
        for facts in reversed(self._facts):
            for fact in reversed(facts.values()):
                for ground in fact.grounds if fact.needed else ():
                    ground.needed = True
        steps = []
        for step, (box, facts) in enumerate(zip(self._boxes, self._facts, strict=False)):
            kept = [fact for fact in facts.values() if fact.needed]
            for position, fact in enumerate(kept):
                fact.reference = position
            sets = [_with_references(fact.entry) for fact in kept]
            steps.append(write_set(box) | {"checksum": self._problem.checksum(step), "sets": sets})
        document = self._document
        if len(steps) < len(self._readings):
            document = write_problem(self._model, self._initial, self._readings[: len(steps)])
        text = as_text(document, steps)
        require_size(len(text))
        return Proof(text, len(steps))

    def _add(self, step: int, region: Set, derivation: dict[str, Any], grounds: Sequence[_Fact]) -> None:
        """Keep the first derivation of a set, so that none can rest on itself."""
        if region not in self._facts[step]:
            written = write_set(region)
            read = exact.read_set(written, f"A set of step {step}", region.dimension)
            self._facts[step][region] = _Fact(read, written | derivation, grounds)

    def _find(self, sets: Sequence[Set], step: int) -> list[_Fact]:
        found = []
        for region in sets:
            if region in self._facts[step]:
                found.append(self._facts[step][region])
            elif self._problem.state_bounds is not None and region == self._limits:
                found.append(_Fact(self._problem.state_bounds, reference="state_bounds"))
            elif step == 0 and region == self._initial:
                found.append(_Fact(self._problem.initial, reference="initial"))
            else:
                raise ProofError(step, f"the estimator used {region!r} without deriving it")
        return found


def _with_references(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_references(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_references(item) for item in value]
    return value.reference if isinstance(value, _Fact) else value
