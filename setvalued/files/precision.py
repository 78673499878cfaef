"""Stamps that a file holds in binary, and so only to within some *blur*."""

from __future__ import annotations

import math
from decimal import Decimal

import numpy as np

from setvalued.files.decimals import Written

#: Digits are beyond doubt if their last place is this many times the blur. Few stamps are so by chance.
CLEAR = 8
#: Shares of the mean gap. A blur above the first gets a note. Above the second, single precision is refused.
NOTED_BLUR, REFUSED_BLUR = 1e-9, 1e-3


class Single(float):
    """A number that was stored in single precision. It prints with the digits of that precision."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(np.float32(self))


class ShownWhole(Written):
    """A number whose fraction a spreadsheet hides. That is how pandas writes a duration, in days."""

    __slots__ = ()


class SerialDate(str):
    """A spreadsheet's date or time as text, and its `blur` in seconds."""

    blur = 0.0


def blur_of(number: float) -> float:
    """Return how far the shortest digits of a stored number may be from the number that was meant."""
    if isinstance(number, int):
        return 0.0
    spacing = float(np.spacing(np.float32(abs(number)))) if isinstance(number, Single) else math.ulp(number)
    last_place = min(int(Decimal(repr(number).removesuffix(".0")).as_tuple().exponent), 0)
    return 0.0 if 10.0**last_place >= CLEAR * spacing else spacing


class BlurWatch:
    """Compares the largest blur of a file's stamps with their mean gap, in whatever order they come."""

    def __init__(self) -> None:
        self.blur = 0.0
        self._count, self._first, self._last = 0, math.inf, -math.inf

    def add(self, time: float, blur: float) -> None:
        """Take in one stamp."""
        self._count, self.blur = self._count + 1, max(self.blur, blur)
        self._first, self._last = min(self._first, time), max(self._last, time)

    def exceeds(self, share: float) -> bool:
        """Tell whether the blur is more than this share of the mean gap."""
        return self._count > 1 and self.blur * (self._count - 1) > share * (self._last - self._first)
