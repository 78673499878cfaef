"""Search for multipliers which show that no values satisfy some conditions, whatever a proof's own may be.

This is a primal-dual interior-point method on the worst violation of a set, in decimals of over a hundred
digits. It ends with values that lie in every set, or with weights θ for which ``Σ θ_j Q_j`` stays positive.
The bounds on model error are not convex, and are left out. A mistake here could only turn a proof down.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from operator import mul

from setvalued.proofs.checker.algebra import ONE, magnitude
from setvalued.proofs.checker.lifting import Lifted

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
