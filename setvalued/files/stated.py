"""The sets of a model file. Their corners are worked out from the digits as written."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import numpy as np

from setvalued.arrays import as_vector
from setvalued.files.decimals import EXACT, Side, exact, outward
from setvalued.sets import Box
from setvalued.sets.box import rounded_from


def exact_vector(numbers: Any, name: str, size: int | None = None, *, finite: bool = True) -> list[Decimal]:
    """Check numbers as `as_vector` does, and return them without rounding."""
    as_vector(numbers, name, size, finite=finite)
    return [exact(number) for number in np.array(numbers, dtype=object).flat]


def box_between(lower: Any, upper: Any, *, enclose: bool) -> Box:
    """Return the box with these corners. See `_corner` for `enclose`."""
    stated = Box(lower, upper)
    low, high = exact_vector(lower, "lower", finite=False), exact_vector(upper, "upper", finite=False)
    return rounded_from(
        stated, [_corner(x, -1, enclose) for x in low], [_corner(x, 1, enclose) for x in high]
    )


def box_around(center: Any, radius: Any, *, enclose: bool) -> Box:
    """Return the box ``center ± radius``, which is centered on zero if `center` is None."""
    center = [0] * len(as_vector(radius, "radius")) if center is None else center
    stated = Box.around(center, radius)
    pairs = list(zip(exact_vector(center, "center"), exact_vector(radius, "radius"), strict=True))
    return rounded_from(
        stated,
        [_corner(EXACT.subtract(c, r), -1, enclose or c != 0) for c, r in pairs],
        [_corner(EXACT.add(c, r), 1, enclose or c != 0) for c, r in pairs],
    )


def _corner(bound: Decimal, side: Side, enclose: bool) -> float:
    """Round a bound outward.

    Unless told to `enclose` it, a number such as 0.3 that a double prints as means that double, as it does in
    Python. The same model then has the same fingerprint, whether it comes from a file or from code.
    """
    nearest = float(bound)
    return nearest if not enclose and Decimal(repr(nearest)) == bound else outward(bound, side)
