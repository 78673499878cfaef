"""Several integers in one, so that one operation of Python serves all the sides of a set."""

from __future__ import annotations

from base64 import b64decode, b64encode
from collections.abc import Iterable, Sequence
from operator import lshift
from typing import Any, NamedTuple

from setvalued.proofs.checker.errors import Unproven


class Table(NamedTuple):
    """Integers, a row for each equation and a column for each side.

    Each has `size` bytes, the lowest first, and is stored with ``2^(8 · size − 1)`` added.
    """

    content: bytes
    size: int
    sides: int

    @classmethod
    def of(cls, columns: Sequence[Sequence[int]]) -> Table:
        """Return the table with these columns."""
        values = [value for row in zip(*columns, strict=True) for value in row]
        size = max(map(abs, values), default=0).bit_length() // 8 + 1
        half = 1 << 8 * size - 1
        return cls(
            b"".join([(value + half).to_bytes(size, "little") for value in values]), size, len(columns)
        )

    @classmethod
    def read(cls, text: Any, size: int, sides: int) -> Table:
        """Return the table that is written in Base64."""
        try:
            content = b64decode(text, validate=True)
        except (TypeError, ValueError):
            raise Unproven("has multipliers that are not written in Base64") from None
        if len(content) % (size * sides):
            raise Unproven("has more multipliers for some sides than for others")
        return cls(content, size, sides)

    def written(self) -> dict[str, Any]:
        """Return its keys in a proof."""
        return {"bytes": self.size, "multipliers": b64encode(self.content).decode()}

    @property
    def rows(self) -> int:
        """The number of equations."""
        return len(self.content) // (self.size * self.sides)


class Overflow(Exception):
    """A lane has outgrown its bits."""


class Lanes:
    """The integers v stand as ``Σ v[k] · 2^(k · width)``. Sums and multiples of that act on each lane.

    Every lane must stay under ``2^(width − 2)`` in size, and `width` must be whole bytes, and at least
    ``2 · bits + 2``.
    """

    def __init__(self, count: int, width: int, bits: int) -> None:
        self._shifts, self._width, self._bits = range(0, count * width, width), width, bits
        self._ones = ones = self.pack([1] * count)
        self._signs = ones << width - 1
        self._half, self._kept = ones << bits, (ones << bits + 1) - ones
        self._bias, self._beyond = ones << 2 * bits, (ones << width) - (ones << 2 * bits + 1)

    def pack(self, values: Iterable[int]) -> int:
        """Return the integers as one."""
        return sum(map(lshift, values, self._shifts))

    def negated_rows(self, table: Table) -> list[int]:
        """Return the negative of each row of a table, packed."""
        lane, half = self._width // 8, self._ones << 8 * table.size - 1
        spread, row = bytearray(table.rows * table.sides * lane), table.sides * lane
        for k in range(table.size):
            spread[k::lane] = table.content[k :: table.size]
        return [half - int.from_bytes(spread[at : at + row], "little") for at in range(0, len(spread), row)]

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
