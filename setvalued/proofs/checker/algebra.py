"""Polynomials of degree one and two in numbered unknowns, and the test that one is never negative."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from math import isqrt
from operator import mul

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
            factor = weight * x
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
    return products((1, {i: UNIT}, linear(row, v)) for i, row in zip(v, P, strict=True))


def magnitude(value: Fraction) -> int:
    """Return about the binary logarithm of the absolute value."""
    return value.numerator.bit_length() - value.denominator.bit_length()


def root_above(value: Fraction) -> Fraction:
    """Return a fraction that is not below the square root, and within one part in 2¹⁰⁰ of it."""
    root = isqrt(value.numerator * value.denominator << 200)
    return Fraction(root + bool(value), value.denominator << 100)


def never_negative(quadratic: Quadratic, bits: int = 256) -> bool:
    """Return True only if the quadratic is at least zero for all values of the unknowns.

    Twice its matrix, with the unknowns rescaled, is split exactly as ``L L' + R`` with L in integers. If
    each diagonal entry of R outweighs the rest of its row, R is positive semidefinite and so is the sum.
    L is a Cholesky factor to so many `bits`. Too few can turn a true claim down, but never pass a false one.
    """
    order = sorted({i for key, c in quadratic.items() if c for i in key}, reverse=True)
    if any(quadratic.get((i, i), 0) <= 0 for i in order):
        return False
    shifts = {i: bits - magnitude(quadratic[i, i]) // 2 for i in order}

    def floor_of_entry(i: int, j: int) -> int:
        c, shift = quadratic.get((i, j), 0), shifts[i] + shifts[j] + (i == j)
        return (c.numerator << max(shift, 0)) // (c.denominator << max(-shift, 0))

    reserve = len(order) << (bits + 2)  # kept back from L for the diagonal of R
    L: list[list[int]] = []
    surplus = dict.fromkeys(order, 0)  # at most R[i, i] − Σ |R[i, j]|
    for i in order:
        row: list[int] = []
        for j, above in zip(order, L, strict=False):
            entry, remainder = divmod(floor_of_entry(j, i) - sum(map(mul, row, above)), above[-1])
            row.append(entry)
            surplus[i] -= remainder + 1  # 0 ≤ R[i, j] < remainder + 1
            surplus[j] -= remainder + 1
        rest = floor_of_entry(i, i) - sum(map(mul, row, row))
        if rest <= reserve:
            return False
        row.append(isqrt(rest - reserve))
        surplus[i] += rest - row[-1] ** 2
        L.append(row)
    return all(value >= 0 for value in surplus.values())
