"""Propose points and multipliers for: minimise s, with ``A w = target`` and w within bounds that grow with s.

This is a primal-dual interior-point method with the corrector of Mehrotra (1992) and the scaling of Nesterov
and Todd (1997). Nothing that it yields is trusted. The slacks ``u = h + c s + B w`` lie in a product of
half-lines and second-order cones, and each row of B picks one unknown. A vector lists the half-lines, then
the head of each cone, then the tails: ``head ≥ ‖tail‖``.

The solver of the windows, in `solvers.riccati`, takes only cones of a fixed radius. Here the radii are the
unknown. That solver could carry s as one more state, but each scaled process noise would have to be a state
too, which takes up to four times as long. And this one needs no compiler.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from setvalued.arrays import Array
from setvalued.diagnosis.equations import Bounds, Equilibrated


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


MAX_ITERATIONS = 120
#: A step goes this share of the way to the nearest bound.
STEP_SHARE = 0.99


class Iterate(NamedTuple):
    """A point, the equations' multipliers, and the solver's own idea of the scale and of its error."""

    w: Array
    multipliers: Array
    scale: float
    gap: float
    #: The share of the start's distance outside the bounds that is still left.
    outside: float


class _Slacks:
    """The map from w and s to the slacks."""

    def __init__(self, equations: Equilibrated, bounds: Bounds) -> None:
        first, sizes = equations.stated.balls.T
        kept, self._unknowns = np.isfinite(bounds.base), len(equations.effect)
        single, round_ = kept & (sizes == 1), kept & (sizes > 1)
        z = equations.count + first[single]
        self.tails = equations.count + np.flatnonzero(round_[equations.ball])
        above, below = (np.flatnonzero(np.abs(side) < 1e100) for side in (bounds.upper, bounds.lower))
        parts = [  # the unknown, its sign, h and c
            (np.zeros(1, dtype=int), 0, [0], [1]),
            (z, 1, bounds.base[single], bounds.slope[single]),
            (z, -1, bounds.base[single], bounds.slope[single]),
            (above, -1, bounds.upper[above], bounds.give[above]),
            (below, 1, -bounds.lower[below], bounds.give[below]),
            (0 * first[round_], 0, bounds.base[round_], bounds.slope[round_]),
            (self.tails, 1, 0 * self.tails, 0 * self.tails),
        ]
        self._picks, self.h, self.c = (np.concatenate([part[i] for part in parts]) for i in (0, 2, 3))
        self._signs = np.concatenate([np.full(len(part[0]), float(part[1])) for part in parts])
        self.cones = Cones(1 + 2 * len(z) + len(above) + len(below), sizes[round_])

    def of(self, w: Array, s: float) -> Array:
        """Return ``B w + c s``."""
        return np.asarray(self._signs * w[self._picks] + s * self.c)

    def back(self, y: Array) -> Array:
        """Return ``B'y``."""
        return np.asarray(np.bincount(self._picks, self._signs * y, self._unknowns), dtype=float)

    def hessian(self, scaling: Scaling) -> tuple[Array, Array]:
        """Return ``B' W⁻² B`` as a diagonal, and a vector v that adds ``v v'`` in each ball."""
        lines = self.cones.lines
        diagonal = np.bincount(self._picks[lines][1:], scaling.ratio[1:], self._unknowns).astype(float)
        stiffness, v = scaling.stiffness[self.cones.owner], np.zeros(self._unknowns)
        v[self.tails] = np.sqrt(2 * stiffness) * scaling.tail
        diagonal[self.tails] = stiffness
        return diagonal, v


def iterates(
    equations: Equilibrated, bounds: Bounds, w: Array, s: float, refinements: int
) -> Iterator[Iterate]:
    """Start at w and s, and yield each iterate until the method can go no further."""
    slacks = _Slacks(equations, bounds)
    cones, c = slacks.cones, slacks.c
    u = slacks.h + slacks.of(w, s)
    # A start that lies outside a bound, or very near it, is treated as if that bound were wider for now.
    depth = cones.depth(u)
    u[: cones.degree] += np.where(c[: cones.degree] > 0, 0, np.maximum(0.05 - depth, 0))
    y, multipliers = cones.quotient(cones.identity, u), np.zeros(len(equations.target))
    cost, dw, outside = float(c @ y), None, 1.0

    for _ in range(MAX_ITERATIONS):
        # The objective is s over its present value, which keeps every multiplier of order one.
        y, multipliers, cost = y / (cost * s), multipliers / (cost * s), 1 / s
        gap = float(u @ y)
        if not 0 < gap < np.inf:
            return
        yield Iterate(w, multipliers * s, s, gap * s, outside)

        scaling, mean = Scaling(cones, u, y), gap / cones.degree
        newton = _Newton(equations, slacks, scaling, mean, refinements, dw)
        newton.aim(w, slacks.h + slacks.of(w, s) - u, multipliers, cost)
        _, _, _, du, dy = newton.step(y, np.zeros(len(y)), refinements - 1)
        forward, back = min(cones.reach(u, du), 1), min(cones.reach(y, dy), 1)
        centering = min(float((u + forward * du) @ (y + back * dy)) / gap, 1) ** 2
        second_order = cones.product(scaling.apply(du, inverse=True), scaling.apply(dy))
        wanted = centering * mean * cones.identity - min(forward, back) ** 0.5 * second_order
        wanted = scaling.apply(cones.quotient(wanted, scaling.apply(y)), inverse=True)
        dw, ds, change, du, dy = newton.step(y, wanted, refinements - (gap > 1e-3))
        forward, back = (min(STEP_SHARE * cones.reach(*pair), 1) for pair in ((u, du), (y, dy)))
        if not max(forward, back) > 1e-6:
            return
        w, s, u = w + forward * dw, s + forward * ds, u + forward * du
        y, multipliers = y + back * dy, multipliers + back * change
        outside *= 1 - forward
        if not s > 0:
            return


class _Newton:
    """The Newton system of one iteration. s touches every row of the log, so it is eliminated apart."""

    def __init__(
        self,
        equations: Equilibrated,
        slacks: _Slacks,
        scaling: Scaling,
        mean: float,
        refinements: int,
        last: Array | None,
    ) -> None:
        self._equations, self._slacks, self._scaling = equations, slacks, scaling
        diagonal, v = slacks.hessian(scaling)
        anchor = equations.anchor * (mean + 1e-8)
        self._solve, self._count = equations.factor(diagonal + anchor, v, last), len(diagonal)
        self._border = np.concatenate([slacks.back(scaling.pull(slacks.c)), np.zeros(len(equations.target))])
        # How w and the slacks follow s. The curvature is a sum of squares, so nothing cancels in it.
        self._response = -self._solve(self._border, refinements - 1)
        dw = self._response[: self._count]
        du = scaling.apply(slacks.of(dw, 1), inverse=True)
        self._curvature = du @ du + (anchor * dw) @ dw

    def aim(self, w: Array, shortfall: Array, multipliers: Array, cost: float) -> None:
        """Note the residuals that a full step removes."""
        equations = self._equations
        self._shortfall, self._cost = shortfall, cost
        self._primal, self._dual = equations.target - equations.A @ w, equations.transposed @ multipliers

    def step(self, y: Array, wanted: Array, refinements: int) -> tuple[Array, float, Array, Array, Array]:
        """Return the changes of w, s, the multipliers, u and y for which ``y + dy + W⁻² du = wanted``."""
        slacks, scaling = self._slacks, self._scaling
        force = wanted - scaling.pull(self._shortfall)
        right = np.concatenate([slacks.back(force) + self._dual, self._primal])
        ds = float((slacks.c @ force - self._cost + self._response @ right) / self._curvature)
        solution = self._solve(right - ds * self._border, refinements)
        dw = solution[: self._count]
        du = slacks.of(dw, ds) + self._shortfall
        return dw, ds, -solution[self._count :], du, wanted - y - scaling.pull(du)
