"""Turn down derivations whose conditions nothing satisfies, since any bound at all follows from those.

`find_conflict` searches for multipliers which show that, whatever a proof's own may be. It is a primal-dual
interior-point method on the worst violation of a set, in decimals of over a hundred digits. It ends with
values that lie in every set, or with weights θ for which ``Σ θ_j Q_j`` stays positive.

A proof may offer such values itself, which `fits` checks at far less cost. Both have the same blind spots:
the share `FINEST`, and the bounds on model error, which are not convex. No mistake here could widen a claim.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from math import ceil
from operator import ge, le, mul
from typing import Any, NamedTuple

from setvalued.proofs.checker.algebra import ONE, integers, magnitude, never_negative, quadratic_form
from setvalued.proofs.checker.conditions import Conditions, Equation, Lifted, Member, Row
from setvalued.proofs.checker.errors import CONFLICT, ProofError
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.reading import MAX_PLACES, fields, whole, wholes
from setvalued.proofs.checker.sets import Box, Ellipsoid, Set, Slabs

#: Sets of ordinary size that miss each other by less than this share of it count as touching.
FINEST = Fraction(1, 10**40)
ITERATIONS = 150
#: The worst violation is unknown number 1 here, and the others move up by one.
LEVEL = 1

Point = dict[int, Decimal]
Terms = list[tuple[int, int, Decimal]]  # (i, j, c) with i ≥ j stands for c · z_i · z_j
_ZERO = Decimal(0)


def find_conflict(lifted: Lifted, room: Fraction) -> list[Fraction] | None:
    """Return multipliers with ``Σ θ_j Q_j ≥ 2`` if the sets conflict even as ``Q_j ≤ room``, or else None.

    Among sets of more than ordinary size, a search that does not settle returns its last multipliers.
    """
    found = _search(lifted, room)[0]
    if found is None:
        return None
    theta = dict(zip(lifted.convex, found, strict=True))
    return [Fraction(theta.get(j, 0)) for j in range(len(lifted.bounds))]


def find_values(lifted: Lifted, room: Fraction) -> Point | None:
    """Return the values at which the search ends, by unknown, unless the sets conflict."""
    found, z = _search(lifted, room)
    return None if found is not None else {i - 1: value for i, value in z.items() if i > LEVEL}


def _search(lifted: Lifted, room: Fraction) -> tuple[list[Decimal] | None, Point]:
    sizes = [magnitude(c) for j in lifted.convex for (a, b), c in lifted.bounds[j].items() if a == b != ONE]
    sizes += [2 * magnitude(c) for e in lifted.equations for i, c in e.items() if i != ONE]
    spread, inflation = max(map(abs, sizes), default=0) // 3, lifted.conditions.inflation()
    with localcontext(Context(prec=150 + 4 * spread)):
        return _Search(lifted, spread).run(_decimal(max(room, FINEST / inflation)), inflation)


def _place(unknown: int) -> int:
    return unknown and unknown + 1


def _decimal(value: Fraction) -> Decimal:
    return Decimal(value.numerator) / value.denominator


class _Search:
    """Minimises s such that ``Q_j(z) + slack_j = s``, with the weights as dual variables."""

    def __init__(self, lifted: Lifted, spread: int) -> None:
        self._bounds = [
            [(_place(i), _place(j), _decimal(c)) for (i, j), c in lifted.bounds[k].items()]
            for k in lifted.convex
        ]
        kappa, self._noise = Decimal(10) ** (50 + 2 * spread), Decimal(10) ** (-130 - 4 * spread)
        self._penalty: dict[int, Point] = defaultdict(dict, {ONE: {ONE: -kappa * _decimal(lifted.blur)}})
        for equation in lifted.equations:
            _add(self._penalty, _square({_place(i): _decimal(c) for i, c in equation.items()}), kappa)

    def run(self, room: Decimal, inflation: Fraction) -> tuple[list[Decimal] | None, Point]:
        """Return the multipliers of the sets, if they conflict, and the last values."""
        weights = [1 / Decimal(len(self._bounds)) for _ in self._bounds]
        z, least = self._minimum(zip(weights, self._bounds, strict=True))
        slacks: list[Decimal] = []
        length = Decimal("0.7")
        for _ in range(ITERATIONS + magnitude(inflation) // 2):
            if least > room * (sum(weights) or 1):
                return [2 * weight / least for weight in weights], z
            values = [_value(bound, z) for bound in self._bounds]
            if max(values, default=_ZERO) <= room:
                return None, z
            if not slacks:
                z[LEVEL] = 2 * max(values) + Decimal("0.2")
                slacks = [z[LEVEL] - value for value in values]
            aim = max((1 - length) ** 2, Decimal("0.01")) * sum(map(mul, weights, slacks)) / len(slacks)
            new, *targets = self._newton(z, values, weights, slacks, aim)
            # Go most of the way to where a weight or a slack would reach zero.
            pairs = zip(weights + slacks, targets[0] + targets[1], strict=True)
            length = min([Decimal(1), *(Decimal("0.98") * a / (a - b) for a, b in pairs if b < a)])
            z = {i: value + length * (new[i] - value) for i, value in z.items()}
            weights = [a + length * (b - a) for a, b in zip(weights, targets[0], strict=True)]
            slacks = [a + length * (b - a) for a, b in zip(slacks, targets[1], strict=True)]
            if z[LEVEL] - sum(map(mul, weights, slacks)) > room:
                least = self._minimum(zip(weights, self._bounds, strict=True))[1]
        return weights if inflation > 1 else None, z

    def _newton(
        self, z: Point, values: list[Decimal], weights: list[Decimal], slacks: list[Decimal], aim: Decimal
    ) -> tuple[Point, list[Decimal], list[Decimal]]:
        """Return where a full step leads, if each product of a weight and its slack is to be `aim`."""
        model, tangents = [(1 - sum(weights, _ZERO), [(LEVEL, ONE, Decimal(1))])], []
        for bound, value, weight, slack in zip(self._bounds, values, weights, slacks, strict=True):
            tangent = defaultdict(Decimal, {LEVEL: Decimal(-1)})  # that of Q_j − s
            for i, j, c in bound:
                tangent[i] += c * z[j]
                tangent[j] += c * z[i]
            tangent[ONE] -= value
            tangents.append(tangent)
            model += [
                (weight, bound),
                (weight / slack / 2, _square(tangent | {ONE: tangent[ONE] + aim / weight})),
            ]
        new = self._minimum(model)[0]
        moved = [-sum((c * new[i] for i, c in tangent.items()), _ZERO) for tangent in tangents]
        return new, [w + (aim - w * b) / a for w, a, b in zip(weights, slacks, moved, strict=True)], moved

    def _minimum(self, parts: Iterable[tuple[Decimal, Terms]]) -> tuple[Point, Decimal]:
        """Return where ``Σ weight · terms`` and the penalty on the equations is least, and that value.

        Later unknowns go first, so a long window stays banded. One that nothing bounds is set to zero.
        """
        rows = defaultdict(dict, {i: dict(row) for i, row in self._penalty.items()})
        for weight, terms in parts:
            _add(rows, terms, weight)
        noise = {i: row.get(i, _ZERO) * self._noise for i, row in rows.items()}
        order = sorted(rows)[1:]
        for i in reversed(order):
            pivot = rows[i].pop(i, _ZERO)
            column = list(rows[i].items()) if pivot > noise[i] else []
            inverse = -1 / (2 * pivot) if column else _ZERO
            rows[i] = {j: c * inverse for j, c in column}
            for j, factor in rows[i].items():
                row = rows[j]
                for k, c in column:
                    if k <= j:
                        row[k] = row.get(k, _ZERO) + (factor * c if k < j else factor * c / 2)
        z = defaultdict(Decimal, {ONE: Decimal(1)})
        for i in order:
            z[i] = sum((c * z[j] for j, c in rows[i].items()), _ZERO)
        return z, rows[ONE][ONE]


def _value(terms: Terms, z: Point) -> Decimal:
    return sum((c * z[i] * z[j] for i, j, c in terms), _ZERO)


def _square(form: Point) -> Terms:
    return [
        (i, j, a * b if i == j else 2 * a * b) for i, a in form.items() for j, b in form.items() if j <= i
    ]


def _add(rows: dict[int, Point], terms: Terms, weight: Decimal) -> None:
    for i, j, c in terms:
        row = rows[i]
        row[j] = row.get(j, _ZERO) + weight * c


def fits(point: Any, conditions: Conditions, room: Fraction, place: str) -> bool:
    """Tell whether the point satisfies the equations, and lies in the sets if they are looser by `room`."""
    fields(point, place, ("places", "values"))
    unit = 1 << min(whole(point["places"], place), MAX_PLACES)
    finest = FINEST / ceil(conditions.inflation())
    z, room = [unit, *wholes(point["values"], place)], max(room, finest)
    if len(z) != conditions.count + 1:
        return False
    held = {ONE}.union(*(c.unknowns for c in conditions.listed if isinstance(c, Member)))
    for condition in conditions.listed:
        if isinstance(condition, Equation):
            coefficients, scale = integers(condition.residual.values())
            terms = list(map(mul, coefficients, map(z.__getitem__, condition.residual)))
            if excess := abs(sum(terms)):
                size = max(
                    [abs(term) for term, i in zip(terms, condition.residual, strict=True) if i in held]
                )
                excess -= size // finest.denominator
            if excess > 0 and excess > condition.blur * scale * unit:
                return False
        elif isinstance(condition, Member):
            x, region = [z[i] for i in condition.unknowns], condition.region
            if isinstance(region, Ellipsoid):
                inside = _in_ellipsoid([Fraction(c, unit) for c in x], region, room)
            else:
                inside = _in_box(((c, unit) for c in x), region.hull(), room, finest)
            if isinstance(region, Slabs):
                along = ((sum(map(mul, d, x)), scale * unit) for d, scale in map(integers, region.directions))
                inside = inside and _in_box(along, region.sides, room, finest)
            if not inside:
                return False
    return True


def _in_box(ratios: Iterable[tuple[int, int]], box: Box, room: Fraction, finest: Fraction) -> bool:
    for (a, b), lower, upper in zip(ratios, *box, strict=True):
        (p, q), (r, s) = lower.as_integer_ratio(), upper.as_integer_ratio()
        if p * b > a * q or r * b < a * s:
            margin = room * (upper - lower) / 4 + finest * abs(lower)
            if not lower - margin <= Fraction(a, b) <= upper + margin:
                return False
    return True


def _in_ellipsoid(x: Sequence[Fraction], ellipsoid: Ellipsoid, room: Fraction) -> bool:
    """It is inside if ``s'Ps − 2 s'(x − center) + 1`` is never negative."""
    s = range(1, len(x) + 1)
    cross = {(a, ONE): 2 * (c - value) for a, c, value in zip(s, ellipsoid.center, x, strict=True)}
    return never_negative(quadratic_form(ellipsoid.padded, s) | cross | {(ONE, ONE): 1 + 2 * room})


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
