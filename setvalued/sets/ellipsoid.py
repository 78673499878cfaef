"""Ellipsoids, flat ones included."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import EPSILON, Array, as_matrix, as_vector, frozen, show
from setvalued.errors import ModelError

#: A shape matrix, scaled to a unit diagonal, may be asymmetric or indefinite by this much.
#: That is room for the rounding of an ill-conditioned product, and far below any typing error.
SHAPE_TOLERANCE = 1e-9


class Ellipsoid:
    """The set ``{center + E u : ‖u‖ ≤ 1}`` with ``E E' = shape_matrix``.

    The shape matrix may be singular, which makes the set flat, or zero, which makes it a point.

    >>> Ellipsoid([0, 0], [[4, 0], [0, 0]]).contains([2, 0])
    True
    """

    __slots__ = ("_center", "_shape_matrix")

    def __init__(self, center: ArrayLike, shape_matrix: ArrayLike) -> None:
        self._center = as_vector(center, "center")
        size = len(self._center)
        if not size:
            raise ModelError("center is empty. An ellipsoid needs at least one coordinate.")
        self._shape_matrix = frozen(_semidefinite(as_matrix(shape_matrix, "shape_matrix", size, size)))

    @classmethod
    def _trusted(cls, center: Array, shape_matrix: Array) -> Ellipsoid:
        """Pickles name this method, so it stays."""
        ellipsoid = object.__new__(cls)
        ellipsoid._center, ellipsoid._shape_matrix = frozen(center), frozen(shape_matrix)
        return ellipsoid

    @property
    def center(self) -> Array:
        """The center."""
        return self._center

    @property
    def shape_matrix(self) -> Array:
        """The matrix P. Where it is invertible, the set is ``(x − center)' P⁻¹ (x − center) ≤ 1``."""
        return self._shape_matrix

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self._center)

    @property
    def radius(self) -> Array:
        """The half-width along each coordinate."""
        return np.sqrt(self._shape_matrix.diagonal())

    @property
    def lower(self) -> Array:
        """The least value of each coordinate, rounded down."""
        return axis_bounds(self._center, self._shape_matrix)[0]

    @property
    def upper(self) -> Array:
        """The greatest value of each coordinate, rounded up."""
        return axis_bounds(self._center, self._shape_matrix)[1]

    @property
    def factor(self) -> Array:
        """A square matrix E with ``E E' = shape_matrix``. It has a zero column for each flat direction."""
        radius = self.radius
        values, vectors = np.linalg.eigh(_unit_diagonal(self._shape_matrix, radius))
        values[values < self._rounding] = 0
        return radius[:, None] * vectors * np.sqrt(values)

    @property
    def _rounding(self) -> float:
        """The uncertainty of an eigenvalue of the shape matrix, once scaled to a unit diagonal."""
        return 4 * self.dimension * EPSILON

    def contains(self, x: ArrayLike) -> bool:
        """Tell whether the point `x` lies in the ellipsoid, up to the rounding of its own numbers."""
        point = as_vector(x, "x", self.dimension)
        radius = self.radius
        offset = point - self._center
        blur = EPSILON * np.abs(point)
        if (np.abs(offset) > radius * (1 + self._rounding) + blur).any():
            return False
        scale = np.divide(1, radius, out=np.zeros_like(radius), where=radius > 0)
        values, vectors = np.linalg.eigh(_unit_diagonal(self._shape_matrix, radius))
        along = np.maximum(np.abs((offset * scale) @ vectors) - (blur * scale) @ np.abs(vectors), 0)
        return bool((along**2 / (np.maximum(values, 0) + self._rounding)).sum() <= 1 + self._rounding)

    def support(self, a: ArrayLike) -> float:
        """Return the largest value of ``a'x`` over the ellipsoid, rounded up."""
        direction = as_vector(a, "a", self.dimension)
        size = np.abs(direction)
        square = direction @ self._shape_matrix @ direction + self._rounding * (size @ self.radius) ** 2
        middle = direction @ self._center + self._rounding * (size @ np.abs(self._center))
        return float(middle + np.sqrt(max(float(square), 0.0)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Ellipsoid):
            return NotImplemented
        same_shape = np.array_equal(self._shape_matrix, other._shape_matrix)
        return same_shape and np.array_equal(self._center, other._center)

    def __hash__(self) -> int:
        return hash((*self._center, *self._shape_matrix.flat))

    def __reduce__(self) -> tuple[Any, ...]:
        return Ellipsoid._trusted, (self._center, self._shape_matrix)

    def __repr__(self) -> str:
        return f"Ellipsoid(center={show(self._center)}, shape_matrix={show(self._shape_matrix)})"


#: Wraps arrays that are known to be valid and that nobody else will change.
trusted_ellipsoid = Ellipsoid._trusted


def axis_bounds(centers: Array, shape_matrices: Array) -> tuple[Array, Array]:
    """Return the outward-rounded lower and upper corners of one ellipsoid or of a stack of them."""
    radius = np.sqrt(shape_matrices.diagonal(axis1=-2, axis2=-1))
    radius += (radius > 0) * (2 * EPSILON) * (radius + np.abs(centers))
    return centers - radius, centers + radius


def _unit_diagonal(matrix: Array, radius: Array) -> Array:
    """Scale out each coordinate's unit. Rows of zero radius stay as they are."""
    scale = np.where(radius > 0, radius, 1.0)
    return matrix / scale / scale[:, None]


def _semidefinite(matrix: Array) -> Array:
    """Return the symmetric part of a shape matrix, refusing defects that rounding cannot explain."""
    symmetric = matrix / 2 + matrix.T / 2
    size = np.abs(matrix).max()
    radius = np.sqrt(np.maximum(matrix.diagonal(), 0))
    scaled = _unit_diagonal(matrix, np.where(radius > 0, radius, np.sqrt(size)))
    defects = np.abs(scaled - scaled.T).max(), -np.linalg.eigvalsh(scaled / 2 + scaled.T / 2)[0]
    if max(defects) <= SHAPE_TOLERANCE and not matrix[radius == 0].any() and not matrix[:, radius == 0].any():
        return symmetric

    # A flat direction that lies along an axis leaves a row of pure rounding, which has no unit of its own.
    rounding = 8 * len(matrix) * EPSILON * size
    if np.abs(matrix - matrix.T).max() > rounding and defects[0] > SHAPE_TOLERANCE:
        raise ModelError("shape_matrix is not symmetric. Give E @ E.T for a factor E.")
    lowest = np.linalg.eigvalsh(symmetric)[0]
    if lowest < -rounding:
        raise ModelError(
            f"shape_matrix is indefinite: it has the eigenvalue {lowest:.3g}. "
            "Give a positive semidefinite matrix, such as E @ E.T for a factor E."
        )
    return symmetric + 2 * rounding * np.eye(len(matrix))
