"""The one rule for time, which logs and Python's stamps both follow.

A discrete model has a step: the stated one, or else the usual gap between its rows. A gap of several whole
steps is so many steps without readings, and any other gap is refused. Under any model, so are stamps that
fall, that are stored too coarsely for their gaps, or that lack a zone and show a change of the clocks.
"""

from __future__ import annotations

import datetime
import math
import statistics
import warnings
import zoneinfo
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from itertools import accumulate, islice
from typing import Any, Literal

import numpy as np

from setvalued.arrays import Array
from setvalued.errors import ModelError, StampWarning
from setvalued.limits import MAX_SKIPPED_STEPS
from setvalued.models.stamps import (
    DATE,
    EPOCH,
    SECONDS_PER,
    CheckedStamps,
    as_seconds,
    blur_of,
    elapsed,
    is_label,
    plain_gaps,
    same_kind,
)

#: The step of a model that takes one for each row. Its stamps are mere labels.
ROW: Literal["row"] = "row"
Step = float | Literal["row"] | None

#: The usual gap is that of this many, the first.
SAMPLED_GAPS = 500
#: Fewer gaps than this may look even by chance.
FEW_GAPS = 16
#: A gap may be off by this share of a step, and the rate of a log by this share.
JITTER, DRIFT = 0.25, 0.01
#: Stamps are too coarse if the way they are stored blurs them by this share of the usual gap.
COARSE = 1e-3
#: Until a stream has run for so many seconds, its first gaps may be a burst, and say little of the rest.
SETTLING = 0.01
HOUR, DAY = 3600, 86_400

_REMEDIES = {
    "step": 'Give the model its step, or step="row" if the stamps are mere labels, or use a ContinuousModel.',
    "blur": "Record them as whole numbers, as dates, or as doubles that count from the start.",
    "zone": "Give the stamps their time zone, even if that is UTC.",
}


class PaceError(ModelError):
    """A stamp breaks the rule. The message goes on from its place, and the `cause` picks the remedy."""

    def __init__(self, cause: Literal["step", "blur", "zone"], message: str) -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(slots=True)
class Pace:
    """Follows the gaps between rows, in seconds. So far, `steps` of them have taken the time `span`.

    `usual` is the step if that `is_stated`, or else the usual gap, which may be off by its `error`. Where
    rows come one by one it is None at first, and the mean so far stands in. `spread` is the most that a gap
    has differed from that, and `latest` the last gap but 0. Since the `last` stamp, which is of some `kind`,
    there have been `unstamped` rows.
    """

    usual: float | None = None
    is_stated: bool = False
    error: float | None = None
    steps: int = 0
    span: float = 0.0
    spread: float = 0.0
    latest: float = 0.0
    unstamped: int = 0
    last: Fraction | None = None
    kind: str | None = None

    @property
    def step(self) -> float:
        """The usual gap as far as it is known, or 0."""
        return self.usual or (self.span / self.steps if self.steps else 0.0)

    def expect(self, gaps: Iterable[float], discrete: bool) -> None:
        """Make the mean of the first gaps the usual one. For a discrete model, those near their median."""
        sample = [gap for gap in islice(gaps, SAMPLED_GAPS) if gap > 0]
        if discrete and sample:
            median = statistics.median_low(sample)
            sample = [gap for gap in sample if 0.7 * median < gap < 1.4 * median]
        if sample:
            self.usual = mean = sum(sample) / len(sample)
            # The stamps stray from an even pace by these amounts, and the two that give the mean may too.
            strays = list(accumulate(gap - mean for gap in sample))
            error = 2 * (max(strays) - min(strays)) / max(len(sample) - 3, 0.25)
            self.error = _cautious(error, mean, len(sample))

    def follow(self, gap: float, blur: float = 0.0, local: float | None = None) -> None:
        """Take in a gap of a continuous model. `local` is the stamp before it, if that has no zone."""
        if local is not None:
            self._require_steady(local, gap)
        self.steps, self.span = self.steps + (gap > 0), self.span + gap
        if blur:
            burst = self.usual is None and self.span < SETTLING
            usual = SETTLING / max(self.steps, 1) if burst and blur < COARSE * COARSE else self.step
            _require_sharp(blur, usual or 1.0, COARSE)

    def count(self, gap: float, blur: float = 0.0, local: float | None = None) -> int:
        """Take in a gap of a discrete model, and return how many steps without a row lie within it."""
        if local is not None:
            self._require_steady(local, gap)
        least = self.unstamped + 1
        step, steps = self.usual or self.step or gap / least, least
        if blur:
            _require_sharp(blur, step or 1.0, JITTER / 4)
        if not gap:
            raise PaceError("step", "has the stamp of the row before it, but a discrete model moves on.")
        off = abs(gap - steps * step)
        if off > JITTER * step:
            steps = self._whole_steps(gap, step)
            off = abs(gap - steps * step)
        self.steps += steps
        self.span += gap
        self.unstamped, self.spread = 0, off if off > self.spread else self.spread
        if self.usual is None and self.steps >= SAMPLED_GAPS:  # A mean that went on would follow any rate.
            self.usual = step = self.span / self.steps
        # Independent jitter adds up as the root of the number of steps.
        drift = abs(self.span / step - self.steps) - DRIFT * self.steps
        if drift > JITTER and self.usual and drift > JITTER * (1 + math.sqrt(self.steps)):
            mean = self.span / self.steps
            raise PaceError("step", f"ends rows that are {mean:.6g} apart on average, {self._at(step)}")
        return steps - least

    def _whole_steps(self, gap: float, step: float) -> int:
        steps = round(min(gap / step, 1e300))
        found = f"comes {gap / step:,.7g} steps after the stamp before it, {self._at(step)}"
        if steps > MAX_SKIPPED_STEPS + 1:
            raise PaceError("step", f"{found} That is past the limit of {MAX_SKIPPED_STEPS:,} skipped steps.")
        if steps < 1 or self.unstamped or abs(gap - steps * step) > JITTER * step:
            rows = f"{self.unstamped + 1:,} steps, one for each row" if self.unstamped else "whole steps"
            raise PaceError("step", f"{found} A discrete model takes {rows}.")
        # Over many steps, a small error in their length adds up to a whole one.
        mean = self.span / self.steps if self.steps else step
        error = 3 * self.spread / max(self.steps - 2, 0.5)
        if abs(gap - steps * mean) > step / 2 + steps * error:
            raise PaceError("step", f"{found} But the rows before it are {mean:.7g} apart on average.")
        if self.error == 0 or (self.error is None and self.steps < 2):  # Only this gap can show any jitter.
            error = max(error, min(abs(gap - steps * step), 1e-5 * step))
        error = self.error or _cautious(error, step, self.steps)
        if not self.is_stated and steps * error > step / 2:
            raise PaceError("step", f"{found} The rows are too few or too uneven to be sure of that number.")
        return steps

    def _at(self, step: float) -> str:
        return f"with a step of {step:.6g} ({'as stated' if self.is_stated else 'the usual gap'})."

    def _require_steady(self, local: float, gap: float) -> None:
        """Refuse a gap that is an hour off the usual one, just when some zone's clocks move by that hour."""
        if gap == self.latest > 0:
            return
        for usual in self.step, self.latest or self.step:
            odd, room = gap - usual, HOUR * 0.75 if usual < HOUR / 2 else HOUR / 12
            shift = HOUR if odd > 0 else -HOUR
            if abs(odd - shift) <= room and shift < gap <= DAY / 2 and clocks_move(local, local + gap, shift):
                raise PaceError(
                    "zone",
                    f"comes an hour {'late' if odd > 0 else 'early'}, just when the clocks change in some "
                    "places, and its stamp has no time zone.",
                )
        self.latest = gap or self.latest


def _cautious(error: float, step: float, gaps: int) -> float:
    """Return the error of the mean of some gaps. A few that jitter at all may hide the most allowed."""
    return max(error, JITTER * step / max(gaps, 1)) if gaps < FEW_GAPS and error > 1e-6 * step else error


def _require_sharp(blur: float, gap: float, share: float) -> None:
    if blur > share * gap:
        raise PaceError(
            "blur",
            f"is stored only to about {blur:.1g} s, which is too coarse for the gaps between the rows.",
        )


def clocks_move(before: float, after: float, shift: float) -> bool:
    """Tell whether some zone's clocks move by `shift` between two local times, in seconds since 1970."""
    if not 0 < before < 2**33:  # No zone has known rules for other years.
        return False
    first, second = (EPOCH + datetime.timedelta(seconds=round(local, 2)) for local in (before, after))
    for zone in _zones_that_change(first.date()):
        (start, _), (_, end) = pairs = offsets_at(first, zone), offsets_at(second, zone)
        if end - start == shift and all(early >= late for early, late in pairs):
            return True
    return False


def offsets_at(local: datetime.datetime, zone: zoneinfo.ZoneInfo) -> tuple[int, int]:
    """Return a local time's offsets from UTC by the rule before a change of the clocks, and by that after.

    The first is the larger if that time comes twice, and the smaller if it is skipped (PEP 495).
    """
    early, late = (zone.utcoffset(local.replace(fold=fold)) or datetime.timedelta() for fold in (0, 1))
    return int(early.total_seconds()), int(late.total_seconds())


@lru_cache(maxsize=16)
def _zones_that_change(day: datetime.date) -> list[zoneinfo.ZoneInfo]:
    first, last = (datetime.datetime.fromordinal(day.toordinal() + days) for days in (-1, 3))
    return [zone for zone in _zones() if zone.utcoffset(first) != zone.utcoffset(last)]


@lru_cache(maxsize=1)
def _zones() -> list[zoneinfo.ZoneInfo]:
    return list(map(zoneinfo.ZoneInfo, zoneinfo.available_timezones()))


def as_step(step: Any) -> Step:
    """Check the `step` of a discrete model."""
    if step is None or (isinstance(step, str) and step == ROW):
        return None if step is None else ROW
    try:
        length = float(as_seconds(step, "s")) if same_kind(None, step, 0).startswith("number") else 0.0
    except (ValueError, OverflowError):
        length = 0.0
    if length <= 0:
        raise ModelError(f'step is {step!r:.60}. Give the time from one row to the next, or "row".')
    return length


def durations_after(pace: Pace, stamps: Sequence[Any], unit: str, first: int) -> tuple[Pace, Array]:
    """Return the pace after rows of a continuous model, and the seconds that lead to each, or −1."""
    after, gaps = _measured(pace, stamps, unit, first, discrete=False)
    if not isinstance(stamps, CheckedStamps):
        _apply(after, pace, stamps, gaps, unit, first, discrete=False)
    after.usual = after.error = None
    return after, np.fmax(gaps, -1.0)


def skipped_before(pace: Pace, stamps: Sequence[Any], step: Step, first: int) -> tuple[Pace, list[int]]:
    """Return the pace after rows of a discrete model, and the steps that were skipped before each."""
    if step == ROW or (pace.last is None and all(is_label(own) for own in stamps if own is not None)):
        return pace, [0] * len(stamps)
    try:
        after, gaps = _measured(pace, stamps, "s", first, discrete=True)
    except ModelError as error:
        raise ModelError(f'{error} If the stamps are mere labels, give the model step="row".') from None
    if step is not None:
        after.usual, after.is_stated = float(step), True
    skipped = _apply(after, pace, stamps, gaps, "s", first, discrete=True)
    if after.is_stated or after.steps < SAMPLED_GAPS:
        after.usual = None
    after.is_stated, after.error = False, None
    return after, skipped


def warn_of_skipped(skipped: Sequence[int]) -> None:
    """Say that the usual gap, which nobody has vouched for, has put steps between the rows."""
    warnings.warn(
        f"By their usual gap, the stamps skip {sum(skipped):,} step(s), which were taken without readings. "
        'To confirm that, give the model its step. If the stamps are mere labels, give it step="row".',
        StampWarning,
        stacklevel=2,
    )


def _measured(pace: Pace, stamps: Sequence[Any], unit: str, first: int, discrete: bool) -> tuple[Pace, Array]:
    """Return a copy of the pace with the last stamp, and each row's gap from the stamp before it, or NaN."""
    after, gaps = replace(pace), np.full(len(stamps), np.nan)
    plain = plain_gaps(stamps, unit) if len(stamps) > 1 else None
    for k, stamp in enumerate(stamps if plain is None else stamps[:1]):
        if stamp is not None or not discrete:
            now = as_seconds(stamp, unit, f"The time of step {first + k}")
            after.kind = same_kind(after.kind, stamp, first + k)
            if after.last is not None:
                gaps[k] = elapsed(after.last, now, first + k)
            after.last = now
    if plain is not None:
        gaps[1:], after.last = plain, as_seconds(stamps[-1], unit)
    if len(stamps) > 2 and not pace.steps:
        whole = (gap for gap, stamp in zip(gaps[1:].tolist(), stamps, strict=False) if stamp is not None)
        after.expect(whole, discrete)
    return after, gaps


def _apply(
    pace: Pace, before: Pace, stamps: Sequence[Any], gaps: Array, unit: str, first: int, discrete: bool
) -> list[int]:
    """Hold each gap to the rule, and return the steps that were skipped before each row."""
    checked, skipped = isinstance(stamps, CheckedStamps), [0] * len(stamps)
    blur = 0.0 if checked else max(map(blur_of, stamps), default=0.0) / SECONDS_PER[unit].denominator
    local = None
    if pace.kind == DATE and pace.last is not None and not checked:
        local = float(pace.last) - float(np.nansum(gaps))
    take, has_begun = pace.count if discrete else pace.follow, before.last is not None
    for k, gap in enumerate(gaps.tolist()):
        if gap != gap:
            pace.unstamped += has_begun
            has_begun |= stamps[k] is not None
            continue
        try:
            skipped[k] = take(gap, blur, local) or 0
        except PaceError as error:
            row = f"The time of step {first + k + sum(skipped)}"
            raise ModelError(f"{row} {error} {_REMEDIES[error.cause]}") from None
        local = None if local is None else local + gap
    return skipped
