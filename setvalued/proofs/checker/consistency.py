"""Turn down derivations whose conditions nothing satisfies, since any bound at all follows from those."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from setvalued.proofs.checker.conditions import Conditions, Row
from setvalued.proofs.checker.conflicts import find_conflict
from setvalued.proofs.checker.errors import ProofError
from setvalued.proofs.checker.lifting import Lifted
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.sets import Set

#: Derivations with more rows than this overlap so much that they are searched together.
SHORT_ROWS = 8
CONFLICT = "no state fits the model and the data exactly, so any bound would follow from them"


class Derivation(NamedTuple):
    """The arguments of some `Conditions`, and what a rule has noted about them. See `rules`."""

    step: int
    start: Sequence[Set]
    rows: Sequence[Row]
    refuted: bool
    room: Fraction
    lifted: Lifted | None = None


class Consistency:
    """Takes the derivations of one proof, in order. `finish` settles those that are still waiting."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._waiting: list[Derivation] = []
        self._last: Derivation | None = None

    def require(self, derivation: Derivation) -> None:
        """Raise `ProofError`, now or within a window's length, if the conditions contradict each other."""
        if len(derivation.rows) > SHORT_ROWS and not derivation.refuted:
            self._waiting.append(derivation)
            if derivation.step - self._waiting[0].step >= len(self._waiting[0].rows):
                self.finish()
        elif not self.allows(derivation):
            raise ProofError(derivation.step, CONFLICT)

    def require_one(self, step: int, cases: Iterable[Sequence[Derivation]]) -> None:
        """Raise `ProofError` unless, in some case, no derivation is contradictory."""
        if not any(all(map(self.allows, case)) for case in cases):
            raise ProofError(step, f"whichever sensors are wrong, {CONFLICT}")

    def finish(self) -> None:
        """Search what is waiting. Values that satisfy all the conditions at once satisfy those of each."""
        waiting, self._waiting = self._waiting, []
        if len(waiting) > 1 and self.allows(_together(waiting)):
            return
        for derivation in waiting:
            if not self.allows(derivation):
                raise ProofError(derivation.step, CONFLICT)

    def allows(self, derivation: Derivation) -> bool:
        """Tell whether the conditions survive both their own multipliers and a search for others."""
        step, start, rows, refuted, room, lifted = derivation
        if refuted:
            return False
        if not (self._last and self._last[:3] == derivation[:3] and self._last.room <= room):
            if (
                find_conflict(lifted or Lifted(Conditions(self._problem, step, start, rows)), room)
                is not None
            ):
                return False
            self._last = derivation
        return True


def _together(derivations: Sequence[Derivation]) -> Derivation:
    last = derivations[-1].step
    first = min(derivation.step + 1 - len(derivation.rows) for derivation in derivations)
    columns: dict[int, set[int]] = {k: set() for k in range(first, last + 1)}
    sets: dict[int, dict[int, Set]] = {k: {} for k in range(first - 1, last + 1)}
    for step, start, rows, *_ in derivations:
        sets[step - len(rows)].update((id(region), region) for region in start)
        for k, row in enumerate(rows, step + 1 - len(rows)):
            columns[k].update(row.columns)
            sets[k].update((id(region), region) for region in row.sets)
    rows = [Row(columns[k], list(sets[k].values())) for k in columns]
    room = min(derivation.room for derivation in derivations)
    return Derivation(last, list(sets[first - 1].values()), rows, False, room)
