"""The rules that derive a set from a start and some rows. Each is a function, and a line in `RULES`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cache, partial
from operator import le
from typing import Any, NamedTuple

from setvalued.proofs.checker.conditions import Conditions, Row
from setvalued.proofs.checker.consistency import Derivation
from setvalued.proofs.checker.errors import SideUnproven, Unproven
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.reading import MAX_PLACES, Matrix, items, vector, whole, wholes
from setvalued.proofs.checker.rules import LinearRule, QuadraticRule
from setvalued.proofs.checker.sets import Box, Ellipsoid, Set, Slabs, common_box, sides
from setvalued.proofs.checker.windows.costate import Window
from setvalued.proofs.checker.windows.intervals import contracted
from setvalued.proofs.checker.windows.rounds import RoundRule

#: A conflict is put down to the rounding of the data if the claims survive one of these shares of it.
ROUNDINGS = [Fraction(1, 2**k) for k in (50, 52, 53, 54)]


class Claim(NamedTuple):
    """An entry of a proof, with its set and its premises. `place` names it."""

    problem: Problem
    step: int
    region: Any
    start: Sequence[Set]
    rows: Sequence[Row]
    entry: dict[str, Any]
    place: str

    def multipliers(self, count: int) -> Matrix:
        """Read so many lists of multipliers."""
        place = f"{self.place}.multipliers"
        return [vector(row, place) for row in items(self.entry["multipliers"], place, count)]


def _by_conditions(kind: type[LinearRule | QuadraticRule], claim: Claim) -> Derivation:
    problem, step, region, start, rows, *_ = claim
    rule = kind(Conditions(problem, step, start, rows))
    if isinstance(region, Box):
        for (j, sign), row in zip(sides(problem.size), claim.multipliers(2 * problem.size), strict=True):
            try:
                rule.prove_side(j, sign, region.side(j, sign), row)
            except Unproven as error:
                raise SideUnproven(j, sign, str(error)) from None
    else:
        assert isinstance(rule, QuadraticRule)
        rule.prove_ellipsoid(region, claim.multipliers(1)[0])
    crossed = isinstance(region, Box) and region.is_empty()
    return Derivation(step, start, rows, rule.refuted or crossed, rule.room, rule.lifted)


def _interval(claim: Claim) -> Derivation:
    """No multipliers can magnify a conflict here, so this rule always has room for rounding."""
    problem, step, region, start, rows, entry, _ = claim
    if len(rows) != 1 or entry["multipliers"] != []:
        raise Unproven("needs one row and no multipliers for the interval rule")
    _require(signed_sides(contracted(problem, step, start, rows[0])), signed_sides(region))
    # The search takes no infinite side, so the claim closes the row's box.
    box = common_box([region, *rows[0].sets], problem.size)
    row = Row(rows[0].columns, [box, *(other for other in rows[0].sets if not isinstance(other, Box))])
    return Derivation(step, start, [row], False, rounding=lambda: ROUNDINGS[0])


def _costate(claim: Claim) -> Derivation:
    problem, step, region, start, rows, entry, place = claim
    wanted, directions = signed_sides(region), region.directions if isinstance(region, Slabs) else []
    places, place = whole(entry["places"], f"{place}.places"), f"{place}.multipliers"
    multipliers = [wholes(row, place) for row in items(entry["multipliers"], place, len(wanted))]
    window = Window(problem, step, start, rows)
    _require(bounds := window.bounds(directions, multipliers, min(places, MAX_PLACES)), wanted)

    @cache
    def rounding() -> Fraction:
        for share in ROUNDINGS:
            with suppress(Unproven):
                looser = Window(problem.loosened(share), step, start, rows)
                _require(looser.bounds(directions, multipliers, min(places, MAX_PLACES)), wanted)
                return share
        return Fraction(0)

    refuted = region.is_empty()
    if window.uncertain:  # The search leaves out the bounds on model error, so the multipliers must tell.
        tightest = [*map(min, bounds, signed_sides(window.last_box)), *bounds[2 * problem.size :]]
        refuted |= any(a + b < 0 for a, b in zip(tightest[::2], tightest[1::2], strict=True))
    return Derivation(step, start, rows, refuted, rounding=rounding)


def _round(claim: Claim) -> Derivation:
    if claim.rows:
        raise Unproven("has rows, which the round rule does not take")
    RoundRule(claim.start).prove_ellipsoid(claim.region, claim.multipliers(1)[0])
    return Derivation(claim.step, claim.start, [], False, rounding=lambda: ROUNDINGS[0])


def signed_sides(region: Box | Slabs) -> list[Fraction]:
    """Return the bounds on ``−a'x`` and on ``a'x``, for each axis a and then each slab."""
    boxes = [region.box, region.sides] if isinstance(region, Slabs) else [region]
    return [side for box in boxes for lower, upper in zip(*box, strict=True) for side in (-lower, upper)]


def _require(proven: Sequence[Fraction], claimed: Sequence[Fraction]) -> None:
    if not all(holds := list(map(le, proven, claimed))):
        j, upper = divmod(holds.index(False), 2)
        raise SideUnproven(j, 1 if upper else -1, "does not follow from its premises")


class Rule(NamedTuple):
    """How to check a claim, which sets it may be, the first format that has it, and its further keys."""

    check: Callable[[Claim], Derivation]
    proves: tuple[type, ...]
    since: int = 1
    keys: tuple[str, ...] = ()
    least_rows: int = 1


RULES = {
    "quadratic": Rule(partial(_by_conditions, QuadraticRule), (Box, Ellipsoid)),
    "linear": Rule(partial(_by_conditions, LinearRule), (Box,)),
    "interval": Rule(_interval, (Box,), 2),
    "costate": Rule(_costate, (Box, Slabs), 2, ("places",), 0),
    "round": Rule(_round, (Ellipsoid,), 2, (), 0),
}
