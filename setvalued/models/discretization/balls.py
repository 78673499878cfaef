"""Matrices with a bound on each entry's error. Sums may be taken in any order, and results may underflow."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from setvalued.arrays import EPSILON, Array

#: More than underflow can cost one sum of products.
TINY = 2.0**-1000


class Ball(NamedTuple):
    """Each true entry lies within `error` of `value`. Leading axes make a stack of matrices."""

    value: Array
    error: Array

    def __matmul__(self, other: Ball) -> Ball:
        terms, size = self.value.shape[-1], np.abs(other.value)
        error = np.abs(self.value) @ (other.error + (terms + 1) * EPSILON / 2 * size + TINY)
        error += self.error @ (size + other.error)
        return Ball(self.value @ other.value, error * (1 + (terms + 6) * EPSILON) + TINY)

    def at(self, index: Any) -> Ball:
        """Index both arrays."""
        return Ball(self.value[index], self.error[index])

    def reshape(self, *shape: int) -> Ball:
        """Reshape both arrays."""
        return Ball(self.value.reshape(shape), self.error.reshape(shape))


def exactly(value: Array) -> Ball:
    """Return a ball with no error."""
    return Ball(value, np.zeros(value.shape))


def stacked(balls: Iterable[Ball]) -> Ball:
    """Join balls along a new first axis."""
    values, errors = zip(*balls, strict=True)
    return Ball(np.array(values), np.array(errors))


def row_norms(matrices: Array) -> Array:
    """Return the length of each row, to a few ulp. No square overflows, and none that counts underflows."""
    size = np.abs(matrices)
    scale = size.max(axis=-1, keepdims=True) + TINY
    size /= scale
    return scale[..., 0] * np.sqrt(np.einsum("...j,...j->...", size, size))
