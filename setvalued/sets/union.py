"""One set around several."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from setvalued.arrays import EPSILON
from setvalued.sets.box import Box, trusted_box
from setvalued.sets.ellipsoid import Ellipsoid, axis_bounds, trusted_ellipsoid
from setvalued.sets.rounding import proves_definite

#: Between these half-widths, the entries of a shape matrix neither underflow nor overflow.
NARROWEST, WIDEST = 1e-150, 1e150


def cover(sets: Sequence[Box | Ellipsoid]) -> Box | Ellipsoid:
    """Return a set that holds them all: an ellipsoid around ellipsoids, if floats allow, and else a box."""
    if len(sets) == 1:
        return sets[0]
    ellipsoids = [region for region in sets if isinstance(region, Ellipsoid)]
    if len(ellipsoids) < len(sets):
        return trusted_box(np.min([s.lower for s in sets], axis=0), np.max([s.upper for s in sets], axis=0))
    centers, shapes = np.array([s.center for s in ellipsoids]), np.array([s.shape_matrix for s in ellipsoids])
    lower, upper = axis_bounds(centers, shapes)
    hull = trusted_box(lower.min(axis=0), upper.max(axis=0))
    size, wide, unit = hull.dimension, hull.lower < hull.upper, np.maximum(hull.radius, NARROWEST)
    if not unit.max() < WIDEST:
        return hull

    # In units of the hull, widen each to share its center: (1 + η) P + (1 + 1/η) shift shift', for any η > 0.
    center, units = np.where(wide, hull.center, hull.lower), unit[:, None] * unit
    shapes, shifts = shapes / units, (centers - center) / unit
    moves = shifts[:, :, None] * shifts[:, None, :]
    eta = np.sqrt((moves.trace(0, 1, 2) + 1e-24) / (shapes.trace(0, 1, 2) + 1e-24))[:, None, None]
    widened = (1 + eta) * shapes + (1 + 1 / eta) * moves
    # P + (next − P)₊ is above both P and next.
    P = widened[0]
    for shape in widened[1:]:
        values, vectors = np.linalg.eigh(shape - P)
        P = P + (vectors * np.maximum(values, 0)) @ vectors.T
    P = (P + P.T) / 2

    # That was a proposal. Each entry of `widened`, of the differences and of the result has been rounded at
    # most 12 times, which is less than `rounding` in norm.
    room = 64 * size * EPSILON * (P.trace() + 1)
    while room < 1:
        grown = P + room * np.eye(size)
        rounding = 16 * EPSILON * (grown.trace() + 1)
        if proves_definite(grown - widened, -rounding):
            return trusted_ellipsoid(center, grown * units * (wide[:, None] & wide))
        room *= 8
    return hull
