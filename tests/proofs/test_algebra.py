import ast
import random
import sys
from fractions import Fraction
from pathlib import Path

import pytest

from setvalued.proofs import checker
from setvalued.proofs.checker.algebra import never_negative, quadratic_form, root_above


def semidefinite(matrix):
    """Decide by plain elimination in fractions."""
    while matrix:
        (pivot, *top), *rest = matrix
        if pivot < 0 or (pivot == 0 and any(top)):
            return False
        matrix = [[c - row[0] * t / (pivot or 1) for c, t in zip(row[1:], top, strict=True)] for row in rest]
    return True


def near_singular(rng, shift):
    """Return a singular Gram matrix plus `shift` times the identity, in wildly different units."""
    size = rng.randint(2, 6)
    rows = [
        [Fraction(rng.randint(1, 99), rng.choice([-7, 3, 8])) for _ in range(size - 1)] for _ in range(size)
    ]
    units = [Fraction(10) ** rng.randint(-150, 150) for _ in range(size)]
    return [
        [
            (sum(x * y for x, y in zip(rows[i], rows[j], strict=True)) + shift * (i == j))
            * units[i]
            * units[j]
            for j in range(size)
        ]
        for i in range(size)
    ]


@pytest.mark.parametrize("bits", [2, 5, 8, 16, 64])
def test_no_precision_passes_an_indefinite_matrix(bits):
    rng, passed = random.Random(bits), 0
    for _ in range(300):
        matrix = near_singular(rng, rng.choice([-1, 1]) * Fraction(2) ** rng.randint(-2 * bits, 16))
        if never_negative(quadratic_form(matrix, range(len(matrix))), bits):
            passed += 1
            assert semidefinite(matrix)
    assert passed or bits < 8


def test_the_sign_of_an_eigenvalue_far_below_rounding_decides():
    rng = random.Random(0)
    for sign in [-1, 1] * 30:
        matrix = near_singular(rng, Fraction(sign, 10**60))
        assert never_negative(quadratic_form(matrix, range(len(matrix)))) == (sign > 0)


def test_an_unknown_with_no_square_must_appear_nowhere():
    assert never_negative({(0, 0): Fraction(1), (1, 1): Fraction(0), (1, 0): Fraction(0)})
    assert not never_negative({(0, 0): Fraction(1), (1, 0): Fraction(1, 10**400)})


@pytest.mark.parametrize("value", [0, 1, 2, Fraction(1, 3), 5e-324, 1e308])
def test_roots_round_up(value):
    assert value <= root_above(Fraction(value)) ** 2 <= Fraction(value) * (1 + Fraction(1, 2**98))


def test_the_checker_imports_only_the_standard_library():
    modules = set()
    for path in Path(checker.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                modules |= {f"{node.module}.{alias.name}" for alias in node.names}
    outside = {name for name in modules if name.split(".")[0] not in sys.stdlib_module_names}
    assert {name for name in outside if not name.startswith(checker.__name__)} == {
        "setvalued.errors.SetValuedError",
        "setvalued.limits",
    }
