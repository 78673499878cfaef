"""Polynomials of degree one and two in numbered unknowns, and the test that one is never negative."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from fractions import Fraction
from math import isqrt, lcm
from typing import NamedTuple

from setvalued.proofs.checker.reading import Matrix

#: Unknown number 0 is the constant 1.
ONE = 0
UNIT = Fraction(1)

#: The coefficient of each unknown.
Linear = dict[int, Fraction]
#: The coefficient of each product of two unknowns, the higher number first.
Quadratic = dict[tuple[int, int], Fraction]


def linear(coefficients: Iterable[Fraction], unknowns: Iterable[int]) -> Linear:
    """Return ``Σ coefficient · unknown``, for unknowns that all differ."""
    return {i: c for c, i in zip(coefficients, unknowns, strict=True) if c}


def products(terms: Iterable[tuple[Fraction | int, Linear, Linear]]) -> Quadratic:
    """Return ``Σ weight · a · b`` over the terms (weight, a, b)."""
    total: Quadratic = {}
    for weight, a, b in terms:
        for i, x in a.items():
            factor = x if weight == 1 else weight * x
            for j, y in b.items():
                key = max(i, j), min(i, j)
                total[key] = total[key] + factor * y if key in total else factor * y
    return total


def weighted_sum(terms: Iterable[tuple[Fraction | int, Quadratic]]) -> Quadratic:
    """Return ``Σ weight · quadratic``."""
    total: Quadratic = {}
    for weight, quadratic in terms:
        for key, c in quadratic.items():
            total[key] = total[key] + weight * c if key in total else weight * c
    return total


def quadratic_form(P: Matrix, unknowns: Iterable[int]) -> Quadratic:
    """Return ``v'Pv`` for the unknowns v."""
    v = list(unknowns)
    pairs = ((a, b) for a in range(len(v)) for b in range(a + 1))
    return {(max(v[a], v[b]), min(v[a], v[b])): P[a][b] + P[b][a] if a != b else P[a][a] for a, b in pairs}


def integers(values: Collection[Fraction]) -> tuple[list[int], int]:
    """Return the numerators over a common denominator, and that denominator."""
    ratios = [value.as_integer_ratio() for value in values]
    unit = lcm(*{below for _, below in ratios})
    return [above * (unit // below) for above, below in ratios], unit


def dot(a: Iterable[Fraction], b: Iterable[Fraction], start: Fraction | int = 0) -> Fraction:
    """Return ``start + Σ a · b``. It is reduced only once."""
    above, below = start.as_integer_ratio()
    for x, y in zip(a, b, strict=True):
        (p, q), (r, s) = x.as_integer_ratio(), y.as_integer_ratio()
        unit = lcm(below, q * s)
        above, below = above * (unit // below) + p * r * (unit // (q * s)), unit
    return Fraction(above, below)


def magnitude(value: Fraction) -> int:
    """Return about the binary logarithm of the absolute value."""
    return value.numerator.bit_length() - value.denominator.bit_length()


def root_above(value: Fraction) -> Fraction:
    """Return a fraction that is not below the square root, and within one part in 2¹⁰⁰ of it."""
    root = isqrt(value.numerator * value.denominator << 200)
    return Fraction(root + bool(value), value.denominator << 100)


def never_negative(quadratic: Quadratic, bits: int = 256) -> bool:
    """Return True only if the quadratic is at least zero for all values of the unknowns."""
    return floor_of(quadratic, [], bits) is not None


class Floor(NamedTuple):
    """A sum never goes below `least`. If `unneeded`, it seems to stay positive without its claim."""

    least: Fraction
    unneeded: bool


def floor_of(claim: Quadratic, parts: Iterable[tuple[Fraction, Quadratic]], bits: int) -> Floor | None:
    """Return None unless ``claim + Σ weight · quadratic`` is never negative.

    Twice its matrix, with the unknowns rescaled, is split exactly as ``L L' + R`` with L in integers. If
    each diagonal entry of R outweighs the rest of its row, R is positive semidefinite and so is the sum.
    L is a Cholesky factor to so many `bits`. Too few can turn a true claim down, but never pass a false one.
    The constant comes last in L, so the square of its last entry is a floor. The constant's row is also
    eliminated without the claim, whose own squares must be of the lowest unknowns.
    """
    ratios: dict[tuple[int, int], tuple[int, int]] = {}  # Reducing them would take most of the time.
    for weight, quadratic in (UNIT, claim), *parts:
        above, below = weight.as_integer_ratio()
        for key, c in quadratic.items():
            a, b = c.as_integer_ratio()
            a, b = a * above, b * below
            if known := ratios.get(key):
                a, b = a * known[1] + known[0] * b, b * known[1]
            ratios[key] = a, b
    order = sorted({i for key, (a, _) in ratios.items() if a for i in key}, reverse=True)
    if any(ratios.get((i, i), (0, 1))[0] <= 0 for i in order):
        return None
    shifts = {i: bits - (ratios[i, i][0].bit_length() - ratios[i, i][1].bit_length()) // 2 for i in order}
    rows: dict[int, dict[int, int]] = {i: {} for i in order}  # the matrix, rounded down, less L L' so far

    def entry_of(i: int, j: int, a: int, b: int) -> int:
        shift = shifts[i] + shifts[j] + (i == j)
        return (a << shift) // b if shift >= 0 else a // (b << -shift)

    for (i, j), (a, b) in ratios.items():
        if a:
            rows[i][j] = entry_of(i, j, a, b)
    bare = {i: row.get(ONE, 0) for i, row in rows.items()}
    for (i, j), c in claim.items():
        if j == ONE and i in bare and ONE in bare:
            bare[i] -= entry_of(i, j, *c.as_integer_ratio())

    reserve, root = len(order) << (bits + 2), 0  # kept back from L for the diagonal of R
    surplus = dict.fromkeys(order, 0)  # at most R[i, i] − Σ |R[i, j]|
    for i in order:
        rest = rows[i].pop(i)
        if rest <= reserve:
            return None
        root, column = isqrt(rest - reserve), []
        surplus[i] += rest - root**2
        share = 0 if i == ONE or (i, i) in claim else bare[i] // root
        bare[ONE] = bare.get(ONE, 0) - share**2
        for j in sorted(rows[i]):
            entry, remainder = divmod(rows[i][j], root)
            surplus[i] -= remainder + 1  # 0 ≤ R[i, j] < remainder + 1
            surplus[j] -= remainder + 1
            column.append((j, entry))
            if j != ONE:
                bare[j] -= entry * share
            row = rows[j]
            for k, other in column:
                row[k] = row.get(k, 0) - entry * other
    if any(value < 0 for value in surplus.values()):
        return None
    least = root**2 / Fraction(2) ** (2 * shifts[ONE] + 1) if ONE in shifts else Fraction(0)
    return Floor(least, ONE not in shifts or bare[ONE] > 0)
