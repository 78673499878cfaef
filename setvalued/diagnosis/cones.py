"""Products of half-lines and second-order cones, with the scaling of Nesterov and Todd (1997).

A vector lists the half-lines, then the head of each cone, then the tails: ``head ≥ ‖tail‖``.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import Array


class Cones:
    """`lines` half-lines, and one cone for each tail length in `sizes`."""

    def __init__(self, lines: int, sizes: NDArray[np.int64]) -> None:
        self.curved, self.degree = bool(len(sizes)), lines + len(sizes)
        self.lines, self.heads = slice(lines), slice(lines, self.degree)
        self.tails = slice(self.degree, None)
        self.owner = np.repeat(np.arange(len(sizes)), sizes)
        self.identity = np.concatenate([np.ones(self.degree), np.zeros(len(self.owner))])

    def dot(self, a: Array, b: Array) -> Array:
        """Return the inner product of two tails, for each cone."""
        return np.asarray(np.bincount(self.owner, a * b), dtype=float)

    def depth(self, u: Array) -> Array:
        """Return how far inside each half-line and cone a vector lies."""
        tail = u[self.tails]
        return np.concatenate([u[self.lines], u[self.heads] - np.sqrt(self.dot(tail, tail))])

    def size(self, u: Array) -> Array:
        """Return ``√(head² − ‖tail‖²)`` for each cone."""
        head, length = u[self.heads], np.sqrt(self.dot(u[self.tails], u[self.tails]))
        return np.sqrt((head - length) * (head + length))

    def product(self, a: Array, b: Array) -> Array:
        """Return the Jordan product."""
        result = a * b
        if self.curved:
            heads, tails = self.heads, self.tails
            result[heads] += np.bincount(self.owner, result[tails])
            result[tails] = a[heads][self.owner] * b[tails] + b[heads][self.owner] * a[tails]
        return result

    def quotient(self, a: Array, b: Array) -> Array:
        """Return the vector whose product with `b` is `a`."""
        if not self.curved:
            return a / b
        heads, tails = self.heads, self.tails
        head = (a[heads] * b[heads] - self.dot(a[tails], b[tails])) / self.size(b) ** 2
        tail = (a[tails] - head[self.owner] * b[tails]) / b[heads][self.owner]
        return np.concatenate([a[self.lines] / b[self.lines], head, tail])

    def reach(self, u: Array, change: Array) -> float:
        """Return how many times `change` can be added to `u` before it leaves the cones."""
        rate = -(change[self.lines] / u[self.lines]).min()
        if self.curved:
            heads, tails, size = self.heads, self.tails, self.size(u)
            head, tail = u[heads] / size, u[tails] / size[self.owner]
            along = head * change[heads] - self.dot(tail, change[tails])
            across = change[tails] - ((along + change[heads]) / (head + 1))[self.owner] * tail
            rate = max(rate, ((np.sqrt(self.dot(across, across)) - along) / size).max())
        return 1 / max(float(rate), 1e-9)


class Scaling:
    """The symmetric W with ``W⁻¹ u = W y``, for slacks u and multipliers y inside the cones."""

    def __init__(self, cones: Cones, u: Array, y: Array) -> None:
        self._cones = cones
        self.ratio = y[cones.lines] / u[cones.lines]
        self._root = np.sqrt(self.ratio)
        self.stiffness = self.head = self.tail = np.zeros(0)
        if cones.curved:
            heads, tails, owner = cones.heads, cones.tails, cones.owner
            of_u, of_y = cones.size(u), cones.size(y)
            twice = np.sqrt(2 + 2 * (u[heads] * y[heads] + cones.dot(u[tails], y[tails])) / (of_u * of_y))
            # In each cone, W⁻² = stiffness · (2 v v' − diag(1, −I)) with v = [head; tail].
            self.stiffness = of_y / of_u
            self.head = (u[heads] / of_u + y[heads] / of_y) / twice
            self.tail = y[tails] / (of_y * twice)[owner] - u[tails] / (of_u * twice)[owner]

    def apply(self, a: Array, *, inverse: bool = False) -> Array:
        """Return ``W a`` or ``W⁻¹ a``."""
        cones = self._cones
        lines = a[cones.lines] * self._root if inverse else a[cones.lines] / self._root
        if not cones.curved:
            return lines
        tail, factor = (self.tail, self.stiffness**0.5) if inverse else (-self.tail, self.stiffness**-0.5)
        along = cones.dot(tail, a[cones.tails])
        tails = a[cones.tails] + (a[cones.heads] + along / (1 + self.head))[cones.owner] * tail
        return np.concatenate(
            [lines, factor * (self.head * a[cones.heads] + along), factor[cones.owner] * tails]
        )

    def pull(self, a: Array) -> Array:
        """Return ``W⁻² a``."""
        if not self._cones.curved:
            return self.ratio * a
        return self.apply(self.apply(a, inverse=True), inverse=True)
