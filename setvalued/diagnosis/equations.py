"""A log's equations in well-scaled unknowns, measured from a least-squares trajectory.

Every scaling is by a power of two, and the trajectory is taken off without rounding, so neither the units
nor a large offset change the problem.
"""

from __future__ import annotations

from copy import copy
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from setvalued.arrays import EPSILON, Array
from setvalued.diagnosis.history import History
from setvalued.diagnosis.saddle import Saddle

#: The pull that holds an unknown in place if nothing else does, beside 1 for a bound one unit away.
ANCHOR = 1e-12


class Bounds(NamedTuple):
    """Bounds that grow with a scale s.

    A ball has the radius ``base + slope · s``, where an infinite base frees it. A state lies between
    ``lower − give · s`` and ``upper + give · s``.
    """

    base: Array
    slope: Array
    lower: Array
    upper: Array
    give: Array


class Equations:
    """``A w = target``, where w is the `count` states and then the noises' unit coordinates.

    `ridge` keeps the linear solves regular if rigid equations repeat each other. Each equation may be wrong
    by its `slack`.

    Attributes
    ----------
    weight
        The factor that each equation of the history has been multiplied by.
    start
        The least-squares point.
    conflict
        Multipliers for what is left of the equations at that point, if they contradict each other.
    rounding
        How far rounding, in the log or in a simulation that made it, may have moved each equation.
    """

    limits: tuple[Array, Array]

    def __init__(self, history: History, states: int, ridge: float, slack: Array | None = None) -> None:
        noise = _row_sizes(history.Z, np.ones(history.Z.shape[1]))
        unit = np.tile(_power_of_two(_state_units(history, noise, states)), history.X.shape[1] // states)
        self.has_slack, self._ridge = slack is not None, np.where(history.rigid, ridge, 0.0)
        if slack is not None:
            history = history.with_slack(slack)
        self.history, self.states, self.count = history, states, history.X.shape[1]
        self.readings = history.reading >= 0
        self.moving = np.flatnonzero(history.gap >= 0)
        sizes = history.balls[:, 1]
        self.ball = np.repeat(np.arange(len(sizes)), sizes)
        self.weight = 1 / _power_of_two(np.maximum(noise, _row_sizes(history.X, unit)))
        self._joined = sparse.hstack([history.X, history.Z], format="csr")
        self._scale(unit, history.limits)

        reference = self._fit(self.weight * history.target, np.clip(0, *self.limits))[0][: self.count] * unit
        reference = np.clip(reference, *history.limits)  # Or an outlier could round the limits away.
        target = _residual(history.X, reference, history.target)
        limits = history.limits[0] - reference, history.limits[1] - reference
        self.rounding = 4 * EPSILON * _row_sizes(history.X, np.abs(reference)) + history.rounding
        if history.blur is not None:
            self.rounding += history.blur @ np.abs(reference)
        # A stated bound may be far off. Then the readings' errors make a better unit.
        errors = (self.weight * (np.abs(target) + self.rounding))[self.readings].max(initial=0)
        if errors > 1e3 or (0 < errors < 1e-3 and history.scales_readings):
            self.weight = self.weight / _power_of_two(np.array(errors))
            self._scale(unit * _power_of_two(np.array(errors)), limits)
        else:
            self.limits, errors = (limits[0] / unit, limits[1] / unit), 1.0
        self.target, self.rounding = self.weight * target, self.weight * self.rounding
        self.start, self.conflict = self._fit(self.target, np.zeros(self.count), errors)

    def _scale(self, unit: Array, limits: tuple[Array, Array]) -> None:
        self.A = A = self._joined.copy()
        A.data *= np.concatenate([unit, np.ones(len(self.ball))])[A.indices]
        A.data *= np.repeat(self.weight, np.diff(A.indptr))
        self.transposed, self.sizes = A.T, abs(A)
        self.limits = limits[0] / unit, limits[1] / unit
        #: The largest effect of each unknown on an equation.
        self.effect = np.zeros(A.shape[1])
        np.maximum.at(self.effect, A.indices, self.sizes.data)
        self.effect[: self.count] = 1
        self.effect[self.effect == 0] = 1
        #: Later states follow from the first and from the noises.
        self.anchor = ANCHOR * self.effect**2
        self.anchor[self.states : self.count] = 0
        self.saddle = Saddle(A, self.ball, self._ridge, self.has_slack)

    def with_care(self) -> Equations:
        """Return the same equations, to be solved in the slower way of `Saddle`."""
        twin = copy(self)
        if not self.has_slack and len(self.ball) > len(self.history.balls):
            twin.saddle = Saddle(self.A, self.ball, self._ridge, careful=True)
        return twin

    def _fit(self, target: Array, states: Array, size: float = 1.0) -> tuple[Array, Array]:
        """Minimise the squares of the noises, and of each state's distance from the middle of its limits."""
        lower, upper = self.limits
        spread, bounded = upper / 2 - lower / 2, np.isfinite(lower) & np.isfinite(upper)
        pull = np.concatenate([np.where(bounded, spread, np.inf).clip(1e-100), np.ones(len(self.ball))])
        pull = (pull * size) ** -2.0
        middle = np.concatenate([np.where(bounded, lower + spread, 0), np.zeros(len(self.ball))])
        solve = self.factor(pull + self.anchor, np.zeros(len(pull)))
        w = np.concatenate([states, np.zeros(len(self.ball))])
        step = solve(np.concatenate([pull * (middle - w), target - self.A @ w]), 1)
        for _ in range(2):
            w = w + step[: len(w)]
            step = solve(np.concatenate([np.zeros(len(w)), target - self.A @ w]), 0)
        return w + step[: len(w)], -step[len(w) :]

    def factor(self, diagonal: Array, v: Array, typical: Array | None = None) -> Any:
        """Factorize the saddle-point matrix, with pivots that suit D and the states' `typical` changes."""
        scale, weight = 1 / np.sqrt(diagonal + v * v), np.ones(len(self.history.gap))
        unit = np.ones(self.states)
        if typical is not None:
            sizes = np.abs(typical[: self.count]).reshape(-1, self.states).T.copy().max(axis=1)
            unit = np.fmax(sizes / sizes.max(), 1e-20)
        scale[: self.count] = np.minimum(scale[: self.count].reshape(-1, self.states), unit).ravel()
        weight[self.moving] = np.tile(1 / unit, self.count // self.states - 1)
        return self.saddle.factor(diagonal, v, scale, weight)

    def lengths(self, w: Array) -> Array:
        """Return the norm of each ball's part of w."""
        z = w[self.count :]
        return np.sqrt(np.bincount(self.ball, z * z)) if len(z) > len(self.history.balls) else np.abs(z)

    def over_time(self, values: Array) -> Array:
        """Replace each state's entries by their largest over the log."""
        largest = values[: self.count].reshape(-1, self.states).T.copy().max(axis=1)
        return np.concatenate([np.tile(largest, self.count // self.states), values[self.count :]])

    def scaled_bounds(self, room: float) -> Bounds:
        """Return the bounds whose least scale is sought. The others are widened by the share `room`."""
        scaled, give = self.history.scaled, room * self._give()
        return Bounds(
            np.where(scaled, 0.0, 1 + room),
            scaled.astype(float),
            self.limits[0] - give,
            self.limits[1] + give,
            0 * give,
        )

    def other_bounds(self) -> Bounds:
        """Return bounds that free the scaled noises, and that are the others as stated at a scale of 1."""
        scaled, give = self.history.scaled, self._give()
        return Bounds(
            np.where(scaled, np.inf, 0),
            (~scaled).astype(float),
            self.limits[0] + give,
            self.limits[1] - give,
            give,
        )

    def _give(self) -> Array:
        return (self.limits[1] / 2 - self.limits[0] / 2).clip(1e-100, 1)


def _power_of_two(values: Array) -> Array:
    return np.ldexp(1.0, np.frexp(values)[1])


def _row_sizes(matrix: Any, unit: Array) -> Array:
    return np.asarray(abs(matrix) @ unit)


def _residual(X: Any, x: Array, target: Array) -> Array:
    """Return ``target − X x`` as if in twice the precision (Ogita, Rump and Oishi, 2005)."""

    def halves(values: Array) -> tuple[Array, Array]:
        mantissa, exponent = np.frexp(values)
        high = np.ldexp(np.rint(mantissa * 2.0**26), exponent - 26)
        return high, values - high

    rows = np.arange(len(target))
    row = np.repeat(rows, np.diff(X.indptr))
    (a, b), (c, d) = halves(X.data), (half[X.indices] for half in halves(x))
    terms, owner = np.concatenate([target, -a * c, -a * d, -b * c]), np.concatenate([rows, row, row, row])
    # Those products are exact. Their parts on one coarse grid for each row add up exactly too.
    grid = _power_of_two(4 * np.bincount(owner, np.abs(terms)).astype(float))[owner]
    coarse = (terms + grid) - grid
    fine = np.bincount(owner, terms - coarse) - np.bincount(row, b * d, len(target))
    return np.asarray(np.bincount(owner, coarse) + fine)


def _state_units(history: History, noise: Array, states: int) -> Array:
    """Return for each state the change in it that the sensors can just see, directly or through others."""
    entries = history.X.tocoo()
    row, state, size = entries.row, entries.col % states, np.abs(entries.data)
    unit = np.full(states, np.inf)
    # Readings come first, then what moves a state that has a unit, then any noise at all.
    for usable in (history.reading >= 0, history.reading < 0):
        visible = np.where(usable, noise, 0.0)
        for _ in range(states):
            fresh = np.isinf(unit[state]) & (visible[row] > 0)
            np.minimum.at(unit, state[fresh], visible[row[fresh]] / size[fresh])
            known = np.isfinite(unit[state])
            visible = np.bincount(row[known], size[known] * unit[state[known]], len(noise))
            if known.all() or not fresh.any():
                break
    return np.where(np.isfinite(unit), unit, 1.0)
