"""A spreadsheet holds a date, a time of day or a duration as a *serial* number of days."""

from __future__ import annotations

import datetime
import math
from fractions import Fraction

from setvalued.files.decimals import EXACT, exact
from setvalued.files.precision import CLEAR, SerialDate

DAY = 86_400
#: In days, what the few roundings that turn a time of day into a serial can add up to.
ARITHMETIC = 2.0**-51
#: Day 0 in the two date systems. The first counts a 29 February 1900 that never was, as day 60.
ORIGINS = {False: datetime.datetime(1899, 12, 30), True: datetime.datetime(1904, 1, 1)}


class SerialReader:
    """Reads the serials of one workbook. Its writer rounded each to a double, and then to 15 to 17 digits."""

    def __init__(self, from_1904: bool) -> None:
        self._from_1904 = from_1904
        self._digits = 15  # the most that a serial has had so far

    def read(self, serial: str, is_duration: bool) -> str:
        """Return the time as text, with all the digits that the serial supports and no others."""
        days = float(serial)
        if not abs(days) < 3e6:  # past the year 9999
            return "#VALUE!"
        ticks, places, blur = self._seconds(serial if days else "0")
        seconds, part = divmod(abs(ticks) if is_duration else ticks, 10**places)
        fraction = f".{part:0{places}}".ljust(7, "0")
        if is_duration:
            whole = f"{'-' * (ticks < 0)}{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        else:
            early = not self._from_1904 and 0 < days < 60
            try:
                moment = ORIGINS[self._from_1904] + datetime.timedelta(days=early, seconds=seconds)
            except OverflowError:
                return "#VALUE!"
            whole = str(moment.time() if 0 <= seconds < DAY else moment)
        text = SerialDate(whole + fraction if part or is_duration else whole)
        text.blur = blur
        return text

    def _seconds(self, serial: str) -> tuple[int, int, float]:
        """Return the shortest decimal that fits a serial, as ``ticks / 10**places``, and its blur."""
        written = EXACT.normalize(exact(serial))
        self._digits = max(self._digits, len(written.as_tuple().digits))
        seconds = Fraction(written) * DAY
        doubles = max(math.ulp(float(written)) / 2, ARITHMETIC)
        room, narrow = (
            DAY * (10.0 ** (written.adjusted() + 1 - digits) / 2 + doubles)
            for digits in (self._digits, max(self._digits, 16))
        )
        for places in range(3, 10):
            ticks = round(seconds * 10**places)
            change = float(abs(seconds - Fraction(ticks, 10**places)))
            is_clear = 10.0**-places >= CLEAR * room
            # Fifteen digits may be sixteen that end in 0, so they excuse only a change that leaves no doubt.
            if change <= (room if is_clear else narrow):
                return ticks, places, 0.0 if is_clear else room + change
        return ticks, places, room + change
