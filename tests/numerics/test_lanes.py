"""Arithmetic on lanes is arithmetic on each, and compiles to vector instructions."""

import platform
import re

import numba
import numpy as np
import pytest

from setvalued.numerics import lanes


def blend(numbers):
    table = lanes.table(numbers)
    table[2] = table[0] * table[1] + table[0] / table[1]


def test_compiled_lanes_equal_numpy_and_use_packed_instructions():
    numbers = np.random.default_rng(0).uniform(1, 2, (3, lanes.LANES))
    compiled = numba.njit(blend)
    compiled(numbers)
    np.testing.assert_allclose(numbers[2], numbers[0] * numbers[1] + numbers[0] / numbers[1], rtol=1e-15)
    if platform.machine().lower() not in ("x86_64", "amd64"):
        pytest.skip("the instructions are those of x86")
    assembly = compiled.inspect_asm(compiled.signatures[0])
    assert re.search(r"divpd", assembly) and not re.search(r"(div|mul)sd", assembly)
