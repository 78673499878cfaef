"""Between decimal text and doubles: exact sums, and bounds that are rounded outward."""

from __future__ import annotations

import math
from decimal import ROUND_05UP, ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any, Literal, Self

import numpy as np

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
_POWERS = np.array([float(10**k) for k in range(23)])  # all exact


class Written(float):
    """The double nearest to a decimal number. It remembers the number's `text`."""

    __slots__ = ("text",)
    text: str

    def __new__(cls, text: str) -> Self:
        number = super().__new__(cls, text)
        number.text = text
        return number

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self.text,)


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


def outward_texts(bounds: Array, side: Any) -> list[str]:
    """Return for each bound, on its `side`, digits that are as good as those of `outward_text`.

    A bound times a power of ten is split exactly into a whole number of 18 digits and a rest (Dekker, 1971).
    That is rounded outward to the fewest digits that stay within half the way to the next double.
    """
    sides = np.broadcast_to(side, bounds.shape)
    usual = (np.abs(bounds) >= 1e-4) & (np.abs(bounds) < 1e15)
    size, away = np.where(usual, np.abs(bounds), 1.0), np.where(bounds < 0, -sides, sides)
    places = 17 - np.floor(np.log10(size)).astype(np.int64)
    power = _POWERS[places]
    (a, b), (c, d), product = _halves(size), _halves(power), size * power
    # With the sign of `away`, every rounding below is upward.
    rest = away * (((a * c - product) + a * d + b * c) + b * d)
    exact_up = away * product.astype(np.int64) + np.ceil(rest).astype(np.int64)
    room = np.abs(np.nextafter(size, away * np.inf) - size) * power * 0.499999 - (np.ceil(rest) - rest)
    digits = np.zeros_like(exact_up)
    for unit in (1, 10, 100, 1000):
        added = -exact_up % unit
        digits = np.where(usual & (added < room), np.abs(exact_up + added), digits)
    texts = [
        f"{'-' if negative else ''}{text[:-k] or 0}.{text[-k:].zfill(k).rstrip('0') or 0}"
        for text, k, negative in zip(
            map(str, digits.tolist()), places.tolist(), (bounds < 0).tolist(), strict=True
        )
    ]
    for j in np.flatnonzero(digits == 0).tolist():
        texts[j] = outward_text(float(bounds[j]), sides[j])
    return texts


def _halves(values: Array) -> tuple[Array, Array]:
    """Split doubles into parts whose products are exact."""
    spread = values * (2.0**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def _is_inside(number: Decimal, bound: Decimal, side: Side) -> bool:
    return number > bound if side < 0 else number < bound
