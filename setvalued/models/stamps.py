"""Time stamps: numbers in a stated unit, or dates. Their differences are taken exactly."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from setvalued.arrays import Array
from setvalued.errors import ModelError

SECONDS_PER = {"s": Fraction(1)} | {
    unit: Fraction(1, 1000**power) for power, unit in enumerate(["ms", "us", "ns", "ps", "fs", "as"], 1)
}
TIME_UNITS = ("s", "ms", "us", "ns")
EPOCH = datetime.datetime(1970, 1, 1)
#: What a stamp can count from.
KINDS = NUMBER, DATE, ZONED_DATE = "number or duration", "date without a time zone", "date with a time zone"
# `fromisoformat` takes any character for the T, and a fraction of an hour or a minute for one of a second.
_ISO = re.compile(
    r"\d{4}(?:-?\d\d-?\d\d|-?W\d\d-?\d)"
    r"(?:[Tt _]\d\d(?::?\d\d(?::?\d\d(?:[.,]\d+)?)?)? ?(?:Z|[+-]\d\d(?::?\d\d){0,2})?)?"
)


class CheckedStamps(tuple[Any, ...]):
    """Stamps from the reader of a log. It has judged their zone and precision, which they no longer show."""

    __slots__ = ()


class ExactStamp(float):
    """A stamp such as 0.1 from a log: a float to every other use, and `exact` when gaps are taken."""

    __slots__ = ("exact",)
    exact: Fraction

    def __new__(cls, exact: Fraction) -> Self:
        stamp = super().__new__(cls, exact)
        stamp.exact = exact
        return stamp

    def __reduce__(self) -> tuple[type, tuple[Fraction]]:
        return ExactStamp, (self.exact,)


def as_seconds(stamp: Any, unit: str, name: str = "time") -> Fraction:
    """Return a stamp as exact seconds. Dates count from 1970, in UTC unless they name a zone."""
    if isinstance(stamp, ExactStamp):
        return stamp.exact * SECONDS_PER[unit]
    given, rest = stamp, Fraction(0)
    if isinstance(stamp, str):
        if dropped := re.search(r"[.,]\d{6}(\d{1,30})", stamp):  # A datetime ends at microseconds.
            rest = Fraction(f"0.000000{dropped[1]}")
        try:
            stamp = datetime.datetime.fromisoformat(stamp) if _ISO.fullmatch(stamp) else None
        except ValueError:
            stamp = None
    if hasattr(stamp, "asm8"):  # pandas, whose nanoseconds a datetime would drop
        stamp = stamp.asm8
    elif isinstance(stamp, datetime.datetime) and stamp.tzinfo is not None:
        stamp = np.datetime64(stamp.astimezone(datetime.UTC).replace(tzinfo=None))
    elif isinstance(stamp, datetime.date):
        stamp = np.datetime64(stamp)
    elif isinstance(stamp, datetime.timedelta):
        stamp = np.timedelta64(stamp)

    if isinstance(stamp, np.datetime64 | np.timedelta64):
        own, multiple = np.datetime_data(stamp.dtype)
        has_no_length = stamp.dtype.kind == "m" and own in ("Y", "M")
        if not np.isnat(stamp) and not has_no_length:
            if own not in SECONDS_PER:
                stamp, own, multiple = stamp.astype(f"{stamp.dtype.kind}8[s]"), "s", 1
            return int(stamp.astype(np.int64)) * multiple * SECONDS_PER[own] + rest
    elif isinstance(stamp, Integral | Fraction):
        return (stamp if isinstance(stamp, Fraction) else int(stamp)) * SECONDS_PER[unit]
    elif isinstance(stamp, Decimal) and stamp.is_finite():
        return Fraction(stamp) * SECONDS_PER[unit]
    elif isinstance(stamp, Real) and math.isfinite(stamp):
        ratio = (stamp if isinstance(stamp, np.floating) else float(stamp)).as_integer_ratio()
        return Fraction(*ratio) * SECONDS_PER[unit]
    raise ModelError(f"{name} is {given!r}. Give a finite number, or a date such as 2025-04-07T11:40:16.")


def elapsed(before: Fraction, now: Fraction, step: int) -> float:
    """Return the seconds between two rows, rounded once to the nearest float. Time must not run backwards."""
    try:
        gap = float(now - before)
    except OverflowError:
        raise ModelError(f"The time of step {step} is too far from the one before it. Correct it.") from None
    if now < before:
        raise ModelError(
            f"The time of step {step} is {-gap:.6g} s before that of the step before it. "
            "Sort the rows by time."
        )
    return gap or (math.ulp(0) if now > before else 0.0)  # Only equal stamps mean no motion.


def plain_gaps(stamps: Sequence[Any], unit: str) -> Array | None:
    """Return what `elapsed` would for all the gaps at once, or None where that takes exact fractions."""
    kinds = set(map(type, stamps))
    if len(kinds) != 1 or not kinds <= {float, np.float64, int, np.int64, np.datetime64}:
        return None
    values, per_second = np.array(stamps), 1 / SECONDS_PER[unit]
    if values.dtype.kind == "M":
        own, multiple = np.datetime_data(values.dtype)
        if own not in TIME_UNITS or multiple != 1 or len({stamp.dtype for stamp in stamps}) > 1:
            return None
        values, per_second = values.view(np.int64), 1 / SECONDS_PER[own]
    whole = values.dtype.kind == "i" and values.min() > -(2**62) and values.max() < 2**62
    if not (whole or (values.dtype.kind == "f" and per_second == 1 and np.abs(values).max() < 1e300)):
        return None
    gaps = np.diff(values)
    return gaps / int(per_second) if ((gaps >= 0) & (gaps < 2**53)).all() else None


def require_time_unit(time_unit: Any) -> str:
    """Return the name of a unit that a model's stamps can have."""
    if time_unit not in TIME_UNITS:
        raise ModelError(f"time_unit is {time_unit!r}. Choose from {', '.join(TIME_UNITS)}.")
    return str(time_unit)


def as_stamps(times: Any, steps: int) -> tuple[Any, ...]:
    """Return one stamp per step, each as the user gave it."""
    if not np.iterable(times) or isinstance(times, str):
        times = [times]
    if not isinstance(times, list | tuple) and hasattr(times, "__array__"):
        stored = np.asarray(times)
        if stored.dtype.kind == "f" and not np.ma.isMaskedArray(times):
            times = stored  # Going through a Series would hide the precision.
    if np.ndim(times) == 2 and np.shape(times)[1] == 1:
        # Rows in a list may hold stamps that an array would round.
        times = [row[0] for row in times] if isinstance(times, list | tuple) else np.asarray(times)[:, 0]
    stamps = times if isinstance(times, CheckedStamps) else tuple(times)
    if len(stamps) != steps:
        raise ModelError(f"times has {len(stamps)} stamps, but must have one for each of the {steps} rows.")
    return stamps


def kind_of(stamp: Any) -> str:
    """Return what a stamp counts from. Only stamps of one kind can be subtracted."""
    if isinstance(stamp, str):
        stamp = datetime.datetime.fromisoformat(stamp)
    if isinstance(stamp, datetime.date | np.datetime64):
        return DATE if getattr(stamp, "tzinfo", None) is None else ZONED_DATE
    return NUMBER


def same_kind(kind: str | None, stamp: Any, step: int) -> str:
    """Return the kind of a valid stamp, which must be that of those before it."""
    own = kind_of(stamp)
    if kind not in (None, own):
        raise ModelError(
            f"The time of step {step} is a {own}, but the one before it is a {kind}. Use one kind throughout."
        )
    return own


def is_label(stamp: Any) -> bool:
    """Tell whether a stamp is a word, which no reading could make a time of."""
    return isinstance(stamp, str) and any(map(str.isalpha, stamp)) and not any(map(str.isdigit, stamp))


def blur_of(stamp: Any) -> float:
    """Return how far rounding to binary may have moved a stamp. A count that fits with ease is exact."""
    if isinstance(stamp, ExactStamp) or not isinstance(stamp, float | np.floating):
        return 0.0
    spacing = math.ulp(stamp) if isinstance(stamp, float) else float(np.spacing(abs(stamp)))
    return 0.0 if stamp % 1 == 0 and 8 * spacing <= 1 else spacing
