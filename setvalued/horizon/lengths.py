"""How much of the past each solve takes in, and the ceiling on its cost.

One measure decides that everywhere: the share of a width that the multipliers owe to the window's arrival
set. While it is large, older rows still matter, and the window grows.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.horizon.estimates import FEW_STATES
from setvalued.horizon.memory import Lengths
from setvalued.models import BaseModel
from setvalued.models.model import linear_part, stage_at
from setvalued.sets import Ellipsoid, Set
from setvalued.sets.hull import ties_coordinates
from setvalued.solvers.riccati.support import Accuracy

#: The far window has at most ``COST / (n³ (n + outputs + noises))`` rows, within these limits.
COST, FEWEST_ROWS, MOST_ROWS = 2**23, 16, 8192
#: Windows begin with this many rows. While they are enough, it is cheap to solve more accurately.
SHORT = 32
#: With up to so many states, the simplex method is quick even from a poor basis.
SMALL = 4
#: The far window grows while its arrival set has more than the first share, and shrinks under the second.
START_SHARES = 0.4, 0.15
#: The near window grows while it is wider than the far one by the first share, and shrinks under the second.
LOSSES = 0.025, 0.014
#: At the ceiling, an arrival set with this share of a width, or this loss, is worth a warning.
WARNING_SHARE, WARNING_LOSS = 0.5, 0.05

#: Beside the S-procedure, the long window is tested on the first number of rows, at every second number.
TESTED_ROWS, TEST_EVERY = 8, 32
#: It starts if it gains the first share of a width in a test, and rests if it has gained under the second.
WAKING_GAIN, RESTING_GAIN = 0.04, 0.01
#: While it owes the S-procedure under this share of a width, that takes one row, but all in every so many.
OWED_SHARE, TRIAL_EVERY = 0.02, 8

#: Branches keep between so many rows. Each of theirs is an arrival set, so they grow at a smaller share.
SHORTEST, LONGEST, BRANCH_SHARE = 3, 400, 0.02


def accuracy(lengths: Lengths, step: int) -> Accuracy:
    """Return how well to solve in a block from `step` on. Most bounds are far nearer than their gap."""
    if lengths.far > SHORT:
        return Accuracy(2e-2, 5e-2)
    return Accuracy(1e-7, 1e-3) if step < SHORT else Accuracy(2e-4, 1e-2)


def is_tested(rows: Any) -> Any:
    """Tell whether a resting long window is tested after so many rows, for a number or for an array."""
    return (rows == TESTED_ROWS) | (rows % TEST_EVERY == 0)


def is_brief(lengths: Lengths, step: int) -> bool:
    """Tell whether the S-procedure may take one row only, beside a long window that is at work."""
    return lengths.owed < OWED_SHARE and step % TRIAL_EVERY > 0


class Structure(NamedTuple):
    """What a model's sizes and zeros say about its windows."""

    ceiling: int
    coupled: NDArray[np.bool_]  # per state: it is tied to another, so that a box forgets something
    informed: NDArray[np.bool_]  # and through those ties to a reading
    separate: bool  # no state is, and no reading shares its noise, so interval arithmetic is exact
    slow: bool  # no mode moves far in a row, so what binds one row mostly binds the next
    polyhedral: bool  # no set of the first row is round

    @classmethod
    def of(cls, model: BaseModel, initial: Set, compiled: bool) -> Structure:
        """Look at a model. Unless the user allows the `compiled` solver, intervals do not take its place."""
        n, stages = (
            model.size,
            [stage_at(model, 0), *(linear_part(s, 0, np.array([np.nan])) for s in model.sensors)],
        )
        cost = n**3 * (n + model.outputs + stages[0].noise_gain.shape[1])
        ties, seen, shared = (stages[0].matrix != 0) | np.eye(n, dtype=bool), np.zeros(n, bool), False
        for number, stage in enumerate(stages):
            gain = stage.noise_gain != 0
            if any(map(ties_coordinates, stage.noises)):
                gain = gain.any(axis=1, keepdims=True)
            together = gain @ gain.T | np.eye(len(gain), dtype=bool)
            if number:
                used = stage.matrix != 0
                together, shared = used.T @ together @ used, shared or together.sum() > len(gain)
                seen |= used.any(axis=0)
            ties |= together
        unknown = model.varies or any(stage.uncertainty for stage in stages)
        if unknown or ties_coordinates(model.state_bounds) or ties_coordinates(initial):
            ties[:], seen[:] = True, bool(model.sensors)
        ties |= ties.T
        for _ in range(n.bit_length()):
            seen, ties = ties @ seen, ties.astype(float) @ ties > 0
        coupled = ties.sum(axis=1) > 1
        ceiling = min(max(COST // cost, FEWEST_ROWS), MOST_ROWS)
        sets = initial, model.state_bounds, *(noise for stage in stages for noise in stage.noises)
        polyhedral = not any(isinstance(region, Ellipsoid) and region.dimension > 1 for region in sets)
        slow = (
            n > FEW_STATES
            or bool(model.time_unit)
            or np.abs(np.linalg.eigvals(stages[0].matrix) - 1).max() < 0.5
        )
        separate = compiled and not (coupled.any() or shared or unknown)
        return cls(ceiling, coupled, coupled & (ties @ seen), separate, slow, polyhedral)

    @property
    def suits_simplex(self) -> bool:
        """Whether the simplex method is the better one.

        It takes a ball for a box, which costs less width only than a ceiling of very few rows would.
        """
        return self.ceiling <= SHORT or (self.polyhedral and (self.slow or len(self.coupled) <= SMALL))

    def block(self, lengths: Lengths) -> int:
        """Return the rows between two arrival sets. This balances their cost with that of near windows."""
        if self.separate:
            return MOST_ROWS
        return min(max(2 ** round(math.log2(2 * lengths.far) / 2), 16), self.ceiling // 4)

    def next_far(self, lengths: Lengths, rows: int, share: float) -> int:
        """Return the far window's length, after one of so many rows whose start had this share."""
        far = lengths.far
        if share > START_SHARES[0]:
            far = max(far, 2 * rows)
        elif share < START_SHARES[1] and rows >= far:
            far = far * 7 // 8
        return min(max(far, SHORT, 2 * lengths.near), self.ceiling)

    def complaint(self) -> str:
        """Say that the ceiling leaves width."""
        return (
            f"The automatic window has reached its ceiling of {self.ceiling:,} rows, or of their cost, and "
            "older rows still matter. The bounds hold, but may be wider than the data allow. For tighter "
            "ones, give window a larger number of rows, at a cost in proportion."
        )
