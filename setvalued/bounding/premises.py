"""What a bound is derived from: sets held at some step, and the rows that follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.kernels.layout import MARK, MOVE, WITHIN, new_link
from setvalued.bounding.links import set_link
from setvalued.bounding.rows import Row
from setvalued.bounding.slabs import Region


class Premises(NamedTuple):
    """The `start` sets hold the state one step before the first row, or at step 0 if that is the first.

    The state to bound is that of ``rows[target]``. Multipliers come in the order of the chain: the start
    sets, and for each row its motion, the sensors that have a value, and its sets.

    `recent` offers the long-window form, which needs a box among the sets of every other row. It holds the
    sets that would be the start if only the last `reach` rows up to the target were used.
    """

    start: tuple[Region, ...]
    rows: tuple[Row, ...]
    target: int = -1
    recent: tuple[Region, ...] = ()
    reach: int = 1

    @property
    def uncertain(self) -> bool:
        """Whether there is model error, which only the S-procedure treats exactly."""
        return self.rows[-1].uncertain

    @property
    def step(self) -> int:
        """The step of the state to bound."""
        return self.rows[self.target].reading.step

    def shortened(self) -> Premises:
        """Return the premises that start at the `recent` sets, and go as far past the target as before it."""
        place = self.target % len(self.rows)
        first = max(place + 1 - self.reach, 0)
        rows = self.rows[first : place + self.reach]
        return Premises(self.recent, rows, -1 if rows[-1] is self.rows[place] else place - first)

    def most_bounds(self, size: int) -> int:
        """Return a number that the bounds of the chain do not exceed."""
        return size * len(self.start) + sum(row.unknowns + size * len(row.sets) for row in self.rows)

    def chain(self) -> Array:
        """Return all the links, packed in one array."""
        links = [set_link(WITHIN if i else MOVE, region) for i, region in enumerate(self.start)]
        for i, row in enumerate(self.rows):
            links.append(row.links)
            for region in row.sets:
                links.append(set_link(WITHIN, region))
            if i == self.target:
                links.append(new_link(MARK, 0, 0, 0, 0, 0))
        return np.concatenate(links)

    def replacing(self, row: Row) -> Premises:
        """Return the premises with another row in the place of the target."""
        rows = list(self.rows)
        rows[self.target] = row
        return self._replace(rows=tuple(rows))
