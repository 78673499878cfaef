"""Bounded quantities in unit coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.sets import Box, Set


class Noise(NamedTuple):
    """A noise as ``center + gain z``, with the size of each unit ball in z."""

    center: Array
    gain: Array
    sizes: tuple[int, ...]


def unit_form(gain: Array, regions: Sequence[Set]) -> Noise:
    """Write `gain` times a point of the one set in `regions`, or of none. Idle coordinates are left out."""
    if not regions:
        return Noise(np.zeros(len(gain)), gain[:, :0], ())
    (region,) = regions
    factor = gain * region.radius if isinstance(region, Box) else gain @ region.factor
    factor = factor[:, factor.any(axis=0)]
    count = factor.shape[1]
    return Noise(
        gain @ region.center, factor, (1,) * count if isinstance(region, Box) or not count else (count,)
    )
