"""Several integers in one, so that one operation of Python serves all the sides of a set."""

from __future__ import annotations

from collections.abc import Iterable
from operator import lshift


class Overflow(Exception):
    """A lane has outgrown its bits."""


class Lanes:
    """The integers v stand as ``Σ v[k] · 2^(k · width)``. Sums and multiples of that act on each lane.

    Every lane must stay under ``2^(width − 2)`` in size, and `width` must be at least ``2 · bits + 2``.
    """

    def __init__(self, count: int, width: int, bits: int) -> None:
        self._shifts, self._width, self._bits = range(0, count * width, width), width, bits
        ones = self.pack([1] * count)
        self._signs = ones << width - 1
        self._half, self._kept = ones << bits, (ones << bits + 1) - ones
        self._bias, self._beyond = ones << 2 * bits, (ones << width) - (ones << 2 * bits + 1)

    def pack(self, values: Iterable[int]) -> int:
        """Return the integers as one."""
        return sum(map(lshift, values, self._shifts))

    def unpack(self, packed: int) -> list[int]:
        """Return the lanes."""
        lifted, sign = packed + self._signs, 1 << self._width - 1
        mask = 2 * sign - 1
        return [(lifted >> shift & mask) - sign for shift in self._shifts]

    def positive(self, packed: int) -> int:
        """Return ``max(v, 0)``. With the top bit of each lane added, that bit stays set only if v ≥ 0."""
        lifted = packed + self._signs
        signs = lifted & self._signs
        return lifted & signs - (signs >> self._width - 1)

    def rounded(self, packed: int) -> int:
        """Return ``⌊v / 2^bits⌋``, or raise `Overflow` if that exceeds ``2^bits`` in size."""
        lifted = packed + self._bias
        if lifted & self._beyond:
            raise Overflow
        return (lifted >> self._bits & self._kept) - self._half
