"""Stamps that a file holds in binary, and so only to within some *blur*."""

from __future__ import annotations

import datetime
import math
from decimal import Decimal
from typing import Self

import numpy as np

from setvalued.files.decimals import Written
from setvalued.models.pace import DAY

#: Digits are beyond doubt if their last place is this many times the blur. Few stamps are so by chance.
CLEAR = 8
#: In days, what the few roundings that turn a time of day into a serial can add up to.
ARITHMETIC = 2.0**-51


class Single(float):
    """A number that was stored in single precision. It prints with the digits of that precision."""

    def __repr__(self) -> str:
        return str(np.float32(self))


class ShownWhole(Written):
    """A number whose fraction a spreadsheet hides. That is how pandas writes a duration, in days."""


class SerialDate(str):
    """A spreadsheet's date or time as text, and its `blur` in seconds."""

    blur: float

    def __new__(cls, text: str, blur: float = 0.0) -> Self:
        date = super().__new__(cls, text)
        date.blur = blur
        return date


def digits_blur(number: float) -> float:
    """Return how far the shortest digits of a stored number may be from the number that was meant."""
    if isinstance(number, int):
        return 0.0
    spacing = float(np.spacing(np.float32(abs(number)))) if isinstance(number, Single) else math.ulp(number)
    last_place = min(int(Decimal(repr(number).removesuffix(".0")).as_tuple().exponent), 0)
    return 0.0 if 10.0**last_place >= CLEAR * spacing else spacing


class SerialReader:
    """Reads *serial* days since an `epoch`. Their writer rounded each to a double, and to 15 to 17 digits."""

    def __init__(self, epoch: datetime.datetime) -> None:
        self._epoch, self._digits = epoch, 15  # the most that a serial has had so far

    def read(self, days: float, is_duration: bool) -> str:
        """Return the time as text, with all the digits that the serial supports and no others."""
        if not -6e5 < days < 2.9e6:  # outside the years of a date
            return "#VALUE!"
        ticks, places, blur = self._seconds(Decimal(repr(days)).normalize())
        seconds, part = divmod(abs(ticks) if is_duration else ticks, 10**places)
        if is_duration:
            whole = f"{'-' * (ticks < 0)}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        else:
            early = self._epoch.year < 1904 and 0 < days < 60  # Day 60 is a 29 February that never was.
            moment = self._epoch + datetime.timedelta(days=early, seconds=seconds)
            whole = str(moment.time() if 0 <= seconds < DAY else moment)
        return SerialDate(whole + f".{part:0{places}}".ljust(7, "0") * bool(part or is_duration), blur)

    def _seconds(self, written: Decimal) -> tuple[int, int, float]:
        """Return the shortest decimal that fits a serial, as ``ticks / 10**places``, and its blur."""
        self._digits = max(self._digits, len(written.as_tuple().digits))
        (days, per), doubles = written.as_integer_ratio(), max(math.ulp(float(written)) / 2, ARITHMETIC)
        room, narrow = (
            DAY * (10.0 ** (written.adjusted() + 1 - digits) / 2 + doubles)
            for digits in (self._digits, max(self._digits, 16))
        )
        for places in range(3, 10):
            scaled = days * DAY * 10**places
            ticks = (2 * scaled + per) // (2 * per)
            change = abs(scaled - ticks * per) / (per * 10**places)
            is_clear = 10.0**-places >= CLEAR * room
            # Fifteen digits may be sixteen that end in 0, so they excuse only a change that leaves no doubt.
            if change <= (room if is_clear else narrow):
                return ticks, places, 0.0 if is_clear else room + change
        return ticks, places, room + change
