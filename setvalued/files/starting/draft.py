"""The numbers of a starter model, before they are written as a file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal

import numpy as np

from setvalued.arrays import Array

#: A fitted bound is this many times what the log needs, unless the user says otherwise.
MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class Draft:
    """A model with `order` states for each measured column, of which the first is read by its sensor.

    The state starts in ``center ± radius``. The noise lies in ``drift ± moves``, and each sensor's in
    ``± errors``. `remarks` say where the numbers came from, and `step` is the seconds that a row stands for.
    """

    states: list[str]
    order: int
    center: Array
    radius: Array
    matrix: Array
    input_gain: Array
    noise_gain: Array | None
    drift: Array
    moves: Array
    errors: Array
    continuous: bool = False
    step: float | None = None
    remarks: tuple[str, ...] = ()

    @property
    def observation(self) -> Array:
        """One row for each sensor."""
        return np.eye(len(self.states))[:: self.order]

    @property
    def sensor_names(self) -> list[str]:
        """One for each measured column."""
        return [f"{state}_sensor" for state in self.states[:: self.order]]


def rounded_up(value: float, digits: int) -> float:
    """Return the value with few significant digits, never less than it was."""
    return float(Context(prec=int(digits), rounding=ROUND_CEILING).plus(Decimal(repr(float(value)))))


def state_names(columns: Sequence[str], suffixes: Sequence[str] = ("",)) -> list[str]:
    """Name a state for each column and suffix, so that no two columns of a result table are alike."""
    names: list[str] = []
    for column in columns:
        bare = re.sub(r"(?<=.)\s*[(\[][^:]*$", "", column[:100])
        name = re.sub(r"\W+", "_", bare).strip("_") or "x"
        taken = {*names, "step", "time", "error_bound", "faulty", "segment"}
        while any(name + suffix in taken for suffix in suffixes) or name.endswith(
            ("_lower", "_upper", "_unit")
        ):
            name += f"_{len(names) // len(suffixes) + 1}"
        names += [name + suffix for suffix in suffixes]
    return names
