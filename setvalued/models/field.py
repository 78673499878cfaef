"""Check what both kinds of sensor share: a name, a period, a delay, and an allowance of outliers."""

from __future__ import annotations

from typing import Any

from setvalued.arrays import Array, as_count, as_vector, show
from setvalued.errors import ModelError
from setvalued.limits import MAX_DELAY


def as_name(name: Any) -> str | None:
    """Check a sensor's name."""
    if name is not None and (not isinstance(name, str) or not name):
        raise ModelError(f"name must be a non-empty string, but is {name!r}.")
    return name


def as_period(period: Any, outputs: int | None) -> Array | None:
    """Return the period of each output, or None if no output has one."""
    if period is None:
        return None
    periods = as_vector(period, "period")
    if (periods < 0).any() or outputs not in (None, len(periods)):
        each = "each output" if outputs is None else f"each of the {outputs} outputs"
        raise ModelError(
            f"period is {show(periods)}. Give a positive number for {each}, or 0 where it has none."
        )
    return periods if periods.any() else None


def as_delay(delay: Any) -> int:
    """Return the number of rows by which a reading is late."""
    rows = as_count(delay, "delay")
    if rows > MAX_DELAY:
        raise ModelError(
            f"delay is past the limit of {MAX_DELAY:,} rows. Move the column up in the log instead."
        )
    return rows


def as_outliers(outliers: Any) -> tuple[int, int] | None:
    """Return ``(q, m)``, or None if no reading may be wild."""
    if outliers is None:
        return None
    if not isinstance(outliers, list | tuple) or len(outliers) != 2:
        raise ModelError(f"outliers is {outliers!r}. Give (q, m), for at most q wild readings in any m.")
    q, m = as_count(outliers[0], "outliers[0]"), as_count(outliers[1], "outliers[1]", 1)
    if q >= m or m >= 2**53:
        raise ModelError(
            f"outliers is ({q}, {m}), so no reading could be trusted. Keep q below m, and m below 2^53."
        )
    return (q, m) if q else None
