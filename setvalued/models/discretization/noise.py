"""A noise set as a center and channels. Each channel is a ball of its own, which varies freely in time."""

from __future__ import annotations

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.models.discretization.balls import TINY, Ball, exactly, row_norms
from setvalued.sets import Ellipsoid


class Channels:
    """The centered noise ``gain · v``. v is in an ellipsoid, which is one channel, or else in the unit box.

    `gain` has a row for each row of the flow, and `radius` bounds each entry of v.
    """

    def __init__(self, gain: Ball, ellipsoid: Ellipsoid | None) -> None:
        self.gain, self.ellipsoid = gain, ellipsoid
        self.pattern = (gain.value != 0) | (gain.error != 0)
        self._factor = None if ellipsoid is None else _outer_factor(ellipsoid)
        self.radius = np.ones(gain.value.shape[1]) if self._factor is None else row_norms(self._factor)

    def extent(self, gains: Array) -> Array:
        """Return how far ``gain · v`` reaches along each state, for a stack of gains."""
        return np.abs(gains) @ self.radius if self._factor is None else row_norms(gains @ self._factor)

    def balls(self) -> Ball:
        """Return a matrix for each channel. The noise lies in the sum of their images of the unit ball."""
        if self._factor is None:
            return Ball(self.gain.value.T[:, :, None], self.gain.error.T[:, :, None])
        return (self.gain @ exactly(self._factor)).at(None)


def _outer_factor(ellipsoid: Ellipsoid) -> Array:
    """Return an E with ``E E' ⪰ shape_matrix``. Its last columns cover what a factorization leaves over.

    They are far longer than the rounding of any product with E, so they cover that too.
    """
    radius, size = ellipsoid.radius, ellipsoid.dimension
    scale = np.where(radius > 0, radius, 1.0)
    unit = ellipsoid.shape_matrix / scale / scale[:, None]
    values, vectors = np.linalg.eigh(unit)
    root = vectors * np.sqrt(np.maximum(values, 0))
    rounding = (size + 6) * EPSILON * (np.abs(unit) + np.abs(root) @ np.abs(root.T))
    left_over = (np.abs(unit - root @ root.T) + rounding).sum(axis=1).max() + TINY
    return radius[:, None] * np.hstack([root, 2 * np.sqrt(left_over) * np.eye(size)])
