"""Watch the gaps between a log's rows."""

from __future__ import annotations

import statistics
from array import array
from collections.abc import Iterator

from setvalued.files.errors import FileError
from setvalued.models.stamps import UNEVEN_GAP

#: The usual step is the median of this many gaps, the first.
SAMPLED_GAPS = 1_000
#: Against a stated step, a stamp may be off by this share of one step, and its clock by this share.
JITTER, DRIFT = 0.5, 0.01


class Spacing:
    """Follows stamps that count units of `seconds`. If a `step` is stated, it refuses any other rate."""

    def __init__(self, seconds: float, step: float | None) -> None:
        self._seconds, self._step = seconds, step
        self._first: float | None = None
        self._last = self._widest = 0.0
        self._count, self._place = 0, ""
        self._gaps = array("d")

    def add(self, position: float, source: str, line: int) -> None:
        """Take in one row. Its `position` is NaN if it has no stamp."""
        if self._first is None:
            if position == position:
                self._first = self._last = position
            return
        self._count += 1
        if position == position:
            gap, self._last = position - self._last, position
            if gap > self._widest:
                self._widest, self._place = gap, f"{source} {line}"
            if gap and len(self._gaps) < SAMPLED_GAPS:
                self._gaps.append(gap)
            if self._step:
                self._require_step(self._step, gap * self._seconds, f"{source} {line}")

    @property
    def _duration(self) -> float:
        return (self._last - (self._first or 0.0)) * self._seconds

    def _require_step(self, step: float, gap: float, place: str) -> None:
        if abs(gap - step) >= JITTER * step:
            found = f"comes {gap:.6g} s after the row before it"
        elif abs(self._duration - self._count * step) > (JITTER + DRIFT * self._count) * step:
            found = f"ends rows that are {self._duration / self._count:.6g} s apart on average"
        else:
            return
        raise FileError(
            f"{place} {found}, but the model states step = {step:g} s. Give a log at that rate, with a row "
            "of empty readings for each skipped step; or correct step or time_unit; "
            "or use continuous = true."
        )

    def in_words(self) -> str | None:
        """Return the duration and the usual step, if there are any."""
        if not self._gaps:
            return None
        duration, usual = self._duration, statistics.median_low(self._gaps) * self._seconds
        return f"{_shown(duration)} s in all, with a usual step of {_shown(usual)} s"

    def notes(self) -> Iterator[str]:
        """Yield what a model with equal steps should know."""
        if (
            self._duration > 0
            and (ratio := self._widest * self._seconds * self._count / self._duration) > UNEVEN_GAP
        ):
            yield (
                f"{self._place} comes after a gap {ratio:.1f} times the mean, but the model "
                "takes one equal step for each row. For uneven time, use continuous = true."
            )


def _shown(seconds: float) -> str:
    return f"{seconds:,.0f}" if 1e4 <= seconds < 1e15 else f"{seconds:,.4g}"
