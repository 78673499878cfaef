"""Random vectors in square-root form: `mean + root @ ξ`, where ξ is white with unit variance.

Each row of a root is one variable and each column one independent source of error. A linear map acts on
the rows, and an independent noise adds columns. The covariance `root @ root.T` cannot lose its symmetry
or its sign. Leading axes hold runs or hypotheses; a root that all runs share has no axis for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.tolerances import CANCELLATION, EPSILON, STEEP, SURVIVING


class Belief(NamedTuple):
    """A mean `(..., rows)` and the root `(..., rows, columns)` of its error."""

    mean: Array
    root: Array

    def rows(self, which: slice | Sequence[int]) -> Belief:
        """Return some of the variables."""
        return Belief(self.mean[..., which], self.root[..., which, :])

    def compressed(self) -> Belief:
        """Return the same law with a square, lower triangular root."""
        return Belief(self.mean, compress(self.root))


def apply(matrices: Array, vectors: Array) -> Array:
    """Return `matrix @ vector` over the leading axes."""
    if matrices.ndim == 2:
        return vectors @ matrices.T
    if matrices.ndim == vectors.ndim == 3:  # All runs share one stack of matrices: a few large products.
        return (vectors.swapaxes(0, 1) @ matrices.mT).swapaxes(0, 1)
    return (matrices @ vectors[..., None])[..., 0]


def _concatenate(parts: Sequence[Array], axis: int, core: int) -> Array:
    leading = {part.shape[:-core] for part in parts}
    if len(leading) > 1:
        shape = np.broadcast_shapes(*leading)
        parts = [np.broadcast_to(part, shape + part.shape[-core:]) for part in parts]
    return np.concatenate(parts, axis=axis)


def beside(*roots: Array) -> Array:
    """Join roots column-wise, which adds independent errors."""
    return _concatenate(roots, -1, 2)


def above(*roots: Array) -> Array:
    """Join roots row-wise, which lists more variables over the same sources of error."""
    return _concatenate(roots, -2, 2)


def stack(*beliefs: Belief) -> Belief:
    """Join variables whose roots have the same columns."""
    return Belief(_concatenate([b.mean for b in beliefs], -1, 1), above(*(b.root for b in beliefs)))


def widen(root: Array, columns: int) -> Array:
    """Add columns of zeros, up to `columns` in all."""
    wide = np.zeros((*root.shape[:-1], columns))
    wide[..., : root.shape[-1]] = root
    return wide


def compress(root: Array) -> Array:
    """Return a square, lower triangular root of the same covariance."""
    if root.shape[-1] < root.shape[-2]:
        root = widen(root, root.shape[-2])
    triangle: Any = np.linalg.qr(root.mT, mode="r")
    triangle = triangle.mT
    if not (np.abs(np.linalg.diagonal(triangle)) < STEEP * np.abs(triangle).max(-1, initial=0)).any():
        return triangle
    return eliminate(root.copy(), root.shape[-2], root.shape[-1], careful=True)


def eliminate(work: Array, count: int, columns: int, *, careful: bool) -> Array:
    """Project each of the first `count` rows out of all rows below it, in place (modified Gram–Schmidt).

    Return the lengths taken out, `(rows, count)`. Entries past `columns` only follow the row operations.

    A vague prior or an exact sensor cancels large entries, and their rounding would swamp the small ones
    beside them. So `careful` follows the size of the terms in each entry, and clears what is only rounding.
    """
    lower = np.zeros((*work.shape[:-1], count))
    terms = np.abs(work[..., :columns])
    for i in range(count):
        row, below = work[..., i, :], work[..., i + 1 :, :]
        norm = np.hypot.reduce(row[..., :columns], axis=-1, initial=0)
        unit = row / np.where(norm > 0, norm, np.inf)[..., None]
        shares = below[..., :columns] @ unit[..., :columns, None]
        lower[..., i, i], lower[..., i + 1 :, i] = norm, shares[..., 0]
        if careful:
            weight = np.abs(unit[..., None, :columns])
            terms[..., i + 1 :, :] += (np.abs(below[..., :columns]) @ weight.mT) * weight
        below -= shares * unit[..., None, :]
        if careful:
            below[..., :columns] = _cleared(below[..., :columns], terms[..., i + 1 :, :])
            terms[..., i + 1 :, :] *= below[..., :columns] != 0
    return lower


def transform(matrix: Array, root: Array) -> Array:
    """Return `matrix @ root`, with zero for each entry that cancels to rounding."""
    return _cleared(matrix @ root, np.abs(matrix) @ np.abs(root))


def _cleared(root: Array, terms: Array) -> Array:
    limit = np.minimum(CANCELLATION * terms.max(-1, keepdims=True, initial=0), SURVIVING * terms)
    return np.where(np.abs(root) < limit, 0, root)


def deviations(root: Array) -> Array:
    """Return the standard deviation of each variable."""
    return np.sqrt(np.vecdot(root, root))


def reciprocal(values: Array) -> Array:
    """Return `1 / values`, and zero for zero."""
    return 1 / np.where(values == 0, np.inf, values)


def gram(root: Array) -> Array:
    """Return the covariance, exactly symmetric."""
    half = root @ root.mT / 2
    return half + half.mT


@np.errstate(over="ignore")
def square_root(cov: Array, variances: Array | None = None) -> Array:
    """Return a square root of one covariance by pivoted Cholesky, with zero columns where rank is lacking.

    What is left of a variance counts as zero once it is rounding next to `variances`, by default its own.
    """
    size = len(cov)
    weight = reciprocal(np.maximum(cov.diagonal() if variances is None else variances, 0))
    largest_first = np.argsort(-cov.diagonal())
    rest, root = cov.copy(), np.zeros((size, size))
    for column in range(size):
        left = np.maximum(rest.diagonal(), 0)
        share = left * weight
        pivot = largest_first[np.argmax(share[largest_first] >= share.max() / 2)]
        if share[pivot] <= 32 * size * EPSILON:
            break
        limit = np.sqrt(left + EPSILON * np.abs(cov.diagonal()))  # No correlation can exceed one.
        root[:, column] = np.minimum(np.maximum(rest[pivot] / np.sqrt(left[pivot]), -limit), limit)
        root[pivot, column] = np.sqrt(left[pivot])
        rest -= root[:, column, None] * root[:, column]
        rest[pivot] = rest[:, pivot] = 0
    return np.where(np.abs(root) < CANCELLATION * np.abs(root).max(-1, keepdims=True, initial=0), 0, root)
