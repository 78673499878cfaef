"""Convex polygons around the shadows that sets cast on the plane of two states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from setvalued.arrays import Array
from setvalued.plotting.subjects import Estimate
from setvalued.sets import Ellipsoid, Set

#: An ellipse is drawn as this many tangents, which overstates it by 0.03%.
TANGENTS = 128
#: Each support of an estimate costs a solve, so there are fewer of those.
SUPPORTS = 48
#: A flat ellipse is given this share of its length as its width, so that cutting keeps it.
THINNEST = 1e-6


def rectangle(lower: Array, upper: Array) -> Array:
    """Return the corners, in order, of a box in the plane."""
    return np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]])


def cut(polygon: Array, normal: Array, limit: float) -> Array:
    """Return the part of a convex polygon where ``normal'x ≤ limit``. It may have no corners."""
    excess = polygon @ normal - limit
    if (excess <= 0).all():
        return polygon
    following, next_excess = np.roll(polygon, -1, axis=0), np.roll(excess, -1)
    crosses = (excess > 0) != (next_excess > 0)
    share = np.divide(excess, excess - next_excess, out=np.zeros_like(excess), where=crosses)
    crossings = polygon + share[:, None] * (following - polygon)
    return np.stack([polygon, crossings], axis=1)[np.column_stack([excess <= 0, crosses])]


def pieces(region: Set | Estimate, pair: Sequence[int]) -> list[Array]:
    """Return polygons whose union holds a set's shadow: one for each of its cells, or else its `outline`."""
    if not hasattr(region, "cells"):
        return [outline(region, pair)]
    plane, polygons = list(pair), []
    for cell in region.cells:
        polygon, normals = rectangle(cell.lower[plane], cell.upper[plane]), cell.faces[:, plane]
        if len(cell.lower) == 2:
            normals, limits = np.vstack([normals, -normals]), np.concatenate([cell.most, -cell.least])
        else:
            angles = np.linspace(0, 2 * np.pi, SUPPORTS, endpoint=False)
            around = np.column_stack([np.cos(angles), np.sin(angles)]) * np.ptp(polygon, axis=0)[::-1]
            normals = np.vstack([normals, -normals, around])
            limits = cell.supports(normals @ np.eye(len(cell.lower))[plane])
        for normal, limit in zip(normals, limits, strict=True):
            polygon = cut(polygon, normal, limit)
        polygons.append(polygon)
    return polygons


def outline(region: Set | Estimate, pair: Sequence[int]) -> Array:
    """Return a polygon around a set's shadow. For an estimate, it is where all its sets' shadows overlap.

    An estimate that keeps its window's rows is also asked for its support all around.
    """
    plane = list(pair)
    polygon = rectangle(region.lower[plane], region.upper[plane])
    for part in (region,) if isinstance(region, Set) else region.sets:
        if not isinstance(part, Ellipsoid) or not part.radius[plane].all():
            continue
        center, radius = part.center[plane], part.radius[plane]
        values, vectors = np.linalg.eigh(part.shape_matrix[np.ix_(plane, plane)] / np.outer(radius, radius))
        to_disc = (vectors / np.sqrt(np.maximum(values, THINNEST**2))).T / radius
        polygon = polygon - center
        for angle in np.linspace(0, 2 * np.pi, TANGENTS, endpoint=False):
            polygon = cut(polygon, np.array([np.cos(angle), np.sin(angle)]) @ to_disc, 1)
        polygon = polygon + center
        if getattr(region, "keeps_rows", False):
            for angle in np.linspace(0, 2 * np.pi, SUPPORTS, endpoint=False):
                direction = np.zeros(len(region.lower))
                direction[plane] = np.array([np.cos(angle), np.sin(angle)]) @ to_disc
                polygon = cut(polygon, direction[plane], region.support(direction))
    return polygon
