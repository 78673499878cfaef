"""Boxes and ellipsoids in fractions. A side is a coordinate j and a sign: −1 for lower, +1 for upper."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from operator import add, mul, sub
from typing import Any, NamedTuple

from setvalued.proofs.checker.algebra import never_negative, quadratic_form, root_above
from setvalued.proofs.checker.errors import ProofFormatError
from setvalued.proofs.checker.reading import Matrix, Vector, fields, gappy_vector, matrix, vector

#: The shares of its own diagonal that may be added to the shape matrix of a flat ellipsoid.
PADDINGS = (Fraction(0), *(Fraction(1, 2**k) for k in range(60, 19, -1)))


class Box(NamedTuple):
    """``{x : lower ≤ x ≤ upper}``. None is an infinite side."""

    lower: list[Any]
    upper: list[Any]

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.lower)

    def side(self, j: int, sign: int) -> Any:
        """Return where a side lies."""
        return self.upper[j] if sign > 0 else self.lower[j]

    def respects(self, j: int, sign: int, bound: Fraction) -> bool:
        """Tell whether no point of the set lies beyond `bound` on that side."""
        return self.side(j, sign) is not None and sign * (bound - self.side(j, sign)) >= 0


class Ellipsoid(NamedTuple):
    """``{center + P v : v'Pv ≤ 1}`` for the shape matrix P. `padded` is that of an ellipsoid around it."""

    center: Vector
    shape: Matrix
    padded: Matrix

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.center)

    def hull(self) -> Box:
        """Return a box around the set."""
        radius = [root_above(max(row[j], Fraction(0))) for j, row in enumerate(self.padded)]
        return Box(list(map(sub, self.center, radius)), list(map(add, self.center, radius)))

    def respects(self, j: int, sign: int, bound: Fraction) -> bool:
        """Tell whether no point of the set lies beyond `bound` on that side."""
        reach = sign * (bound - self.center[j])
        return reach >= 0 and reach**2 >= self.shape[j][j]

    def support(self, a: list[int]) -> tuple[Fraction, Fraction]:
        """Return a'center, and a number that a'x does not exceed it by."""
        if not any(a):
            return Fraction(0), Fraction(0)
        square = sum((c * sum(map(mul, row, a)) for c, row in zip(a, self.padded, strict=True)), Fraction(0))
        return sum(map(mul, self.center, a), Fraction(0)), root_above(Fraction(square))


Set = Box | Ellipsoid


def are_apart(sets: Sequence[Set]) -> bool:
    """Tell whether, along some coordinate, a lower side of one of the sets lies above an upper side."""
    boxes = [region if isinstance(region, Box) else region.hull() for region in sets]
    for j in range(sets[0].dimension if sets else 0):
        lower, upper = ([side for s in boxes if (side := s.side(j, sign)) is not None] for sign in (-1, 1))
        if lower and upper and max(lower) > min(upper):
            return True
    return False


def read_set(value: Any, place: str, size: int, others: tuple[str, ...] = (), *, finite: bool = True) -> Set:
    """Read a set from an object that has its two keys and the `others`."""
    if not (isinstance(value, dict) and "center" in value):
        fields(value, place, ("lower", "upper", *others))
        read = vector if finite else gappy_vector
        return Box(*(list(read(value[key], f"{place}.{key}", size)) for key in ("lower", "upper")))
    fields(value, place, ("center", "shape_matrix", *others))
    P = matrix(value["shape_matrix"], f"{place}.shape_matrix", size, size)
    if any(P[i][j] != P[j][i] for i in range(size) for j in range(i)):
        raise ProofFormatError(f"{place}.shape_matrix is not symmetric.")
    return Ellipsoid(vector(value["center"], f"{place}.center", size), P, P)


def read_assumed_set(value: Any, place: str, size: int, *, finite: bool = True) -> Set:
    """Read a set of the model. A flat ellipsoid is padded until it is definite, which only assumes less."""
    region = read_set(value, place, size, finite=finite)
    if isinstance(region, Box):
        if any(None not in pair and pair[0] > pair[1] for pair in zip(*region, strict=True)):
            raise ProofFormatError(f"{place} has a lower side above its upper side.")
        return region
    for share in PADDINGS:
        P = [[c + share * c * (i == j) for j, c in enumerate(row)] for i, row in enumerate(region.shape)]
        if never_negative(quadratic_form(P, range(size))):
            return region._replace(padded=P)
    raise ProofFormatError(f"{place}.shape_matrix is not positive semidefinite.")
