"""Sets between pairs of parallel planes. They stay inside the solvers: users see boxes and ellipsoids."""

from __future__ import annotations

from dataclasses import dataclass

from setvalued.arrays import Array
from setvalued.sets import Set


@dataclass(frozen=True, eq=False)
class Slabs:
    """``{x : lower ≤ directions x ≤ upper}``."""

    directions: Array
    lower: Array
    upper: Array


Region = Set | Slabs
