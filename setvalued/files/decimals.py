"""Between decimal text and doubles: exact sums, and bounds that are rounded outward."""

from __future__ import annotations

import math
from decimal import ROUND_05UP, ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Literal, Self

from setvalued.arrays import Array

#: −1 for a lower bound and 1 for an upper one.
Side = Literal[-1, 1]

#: Every double, and every midpoint of two, has fewer digits than this. A longer result is cut so that it ends
#: in neither 0 nor 5, which leaves it between the same two of them. So it converts as the exact one would.
EXACT = Context(prec=1100, rounding=ROUND_05UP, traps=[])

#: Rounded to 18 digits in either direction, a double reads back as itself. Mostly 17 are enough.
_OUTWARD = {
    side: [Context(prec=digits, rounding=rounding) for digits in (17, 18)]
    for side, rounding in ((-1, ROUND_FLOOR), (1, ROUND_CEILING))
}


class Written(float):
    """The double nearest to a decimal number. It remembers the number's `text`."""

    __slots__ = ("text",)
    text: str

    def __new__(cls, text: str) -> Self:
        number = super().__new__(cls, text)
        number.text = text
        return number

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Written, (self.text,)


def exact(number: str | float) -> Decimal:
    """Return the very number that was written or stored."""
    source = number.text if isinstance(number, Written) else number
    return EXACT.create_decimal(source.replace("_", "") if isinstance(source, str) else source)


def outward(bound: Decimal, side: Side) -> float:
    """Return the nearest double that is not inside a bound."""
    nearest = float(bound)
    return math.nextafter(nearest, side * math.inf) if _is_inside(Decimal(nearest), bound, side) else nearest


def outward_text(bound: float, side: Side) -> str:
    """Return digits that read back as `bound` and that, taken as a decimal number, are not inside it."""
    text, value = repr(bound), Decimal(bound)
    if _is_inside(Decimal(text), value, side):
        for context in _OUTWARD[side]:
            text = f"{context.plus(value):g}"
            if float(text) == bound:
                break
    return text


def outward_texts(bounds: Array, side: Side) -> list[str]:
    """Return `outward_text` of each bound."""
    return [outward_text(bound, side) for bound in bounds.tolist()]


def _is_inside(number: Decimal, bound: Decimal, side: Side) -> bool:
    return number > bound if side < 0 else number < bound
