"""Turn down derivations whose conditions nothing satisfies, since any bound at all follows from those."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from operator import ge, le
from typing import Any, NamedTuple

from setvalued.proofs.checker.conditions import Conditions, Row
from setvalued.proofs.checker.conflicts import find_conflict
from setvalued.proofs.checker.errors import CONFLICT, ProofError
from setvalued.proofs.checker.lifting import Lifted
from setvalued.proofs.checker.points import fits
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.sets import Box, Set

#: Derivations with more rows than this overlap so much that they wait, and are settled together.
SHORT_ROWS = 8
#: They wait for this many steps, or for as many as they reach back. So each row is gone through about twice.
GROUP_STEPS = 128


class Derivation(NamedTuple):
    """The arguments of some `Conditions`, and what a rule has noted about them. See `rules`.

    `rounding` finds, on demand, a share for `Problem.loosened` with which the claims still follow and the
    multipliers refute nothing. It is zero if there is none. One that `waits` does so even if it is short.
    """

    step: int
    start: Sequence[Set]
    rows: Sequence[Row]
    refuted: bool
    room: Fraction = Fraction(0)
    lifted: Lifted | None = None
    rounding: Callable[[], Fraction] | None = None
    waits: bool = False


class Consistency:
    """Takes the derivations of one proof, in order. `finish` settles those that are still `waiting`."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.waiting: list[Derivation] = []
        self.first = problem.steps  # the earliest row of any that waits
        self._last: Derivation | None = None

    def require(self, derivation: Derivation) -> None:
        """Raise `ProofError`, now or in `finish`, if the conditions contradict each other."""
        if (derivation.waits or len(derivation.rows) > SHORT_ROWS) and not derivation.refuted:
            self.waiting.append(derivation)
            self.first = min(self.first, derivation.step + 1 - len(derivation.rows))
        elif not self.allows(derivation):
            raise ProofError(derivation.step, CONFLICT)

    def require_one(self, step: int, cases: Iterable[Sequence[Derivation]]) -> None:
        """Raise `ProofError` unless, in some case, no derivation is contradictory."""
        if not any(all(map(self.allows, case)) for case in cases):
            raise ProofError(step, f"whichever sensors are wrong, {CONFLICT}")

    def is_due(self, step: int) -> bool:
        """Tell whether to `finish` at the end of a step."""
        if not self.waiting:
            return False
        since = self.waiting[0].step
        return step + 1 == self._problem.steps or step - since >= max(GROUP_STEPS, since - self.first)

    def finish(self, point: Any = None, place: str = "A point") -> None:
        """Settle what is waiting. Values that satisfy all the conditions at once satisfy those of each."""
        waiting, self.waiting, self.first = self.waiting, [], self._problem.steps
        if waiting and point is not None:
            joint = together(waiting)
            if fits(point, Conditions(self._problem, *joint[:3]), joint.room, place):
                return
        self._search(waiting)

    def _search(self, group: Sequence[Derivation]) -> None:
        if group and not self.allows(together(group) if len(group) > 1 else group[0]):
            if len(group) == 1:
                raise ProofError(group[0].step, CONFLICT)
            self._search(group[: len(group) // 2])
            self._search(group[len(group) // 2 :])

    def allows(self, derivation: Derivation) -> bool:
        """Tell whether the conditions survive both their own multipliers and a search for others."""
        step, start, rows, refuted, room, lifted, rounding, _ = derivation
        if not refuted:
            if self._last and self._last[:3] == derivation[:3] and self._last.room <= room:
                return True
            if find_conflict(lifted or Lifted(Conditions(self._problem, step, start, rows)), room) is None:
                self._last = derivation
                return True
        if rounding is None or not (share := rounding()):
            return False
        loosened = Lifted(Conditions(self._problem.loosened(share), step, start, rows))
        return find_conflict(loosened, Fraction(0)) is None


def together(derivations: Sequence[Derivation]) -> Derivation:
    """Return the derivation that has the conditions of them all."""
    last = derivations[-1].step
    first = min(derivation.step + 1 - len(derivation.rows) for derivation in derivations)
    columns: dict[int, set[int]] = {k: set() for k in range(first, last + 1)}
    sets: dict[int, dict[int, Set]] = {k: {} for k in range(first - 1, last + 1)}
    distinct: dict[tuple[int, int], Row] = {}
    for step, start, rows, *_ in derivations:
        sets[step - len(rows)].update(zip(map(id, start), start, strict=True))
        distinct.update(zip(enumerate(map(id, rows), step + 1 - len(rows)), rows, strict=True))
    for (k, _), row in distinct.items():
        columns[k].update(row.columns)
        sets[k].update(zip(map(id, row.sets), row.sets, strict=True))

    def rounding() -> Fraction:
        return min(
            derivation.rounding() if derivation.rounding else Fraction(0) for derivation in derivations
        )

    rows = [Row(columns[k], _innermost(sets[k].values())) for k in columns]
    room = min(derivation.room for derivation in derivations)
    return Derivation(last, _innermost(sets[first - 1].values()), rows, False, room, None, rounding)


def _innermost(sets: Iterable[Set]) -> list[Set]:
    """Leave out each box that holds a later one."""
    kept: list[Set] = []
    for region in sets:
        if isinstance(region, Box):
            kept = [other for other in kept if not (isinstance(other, Box) and _holds(other, region))]
        kept.append(region)
    return kept


def _holds(outer: Box, inner: Box) -> bool:
    return all(map(le, outer.lower, inner.lower)) and all(map(ge, outer.upper, inner.upper))
