"""The form of a fitted model, and how far its noises reach."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from setvalued.arrays import Array


class Plant(NamedTuple):
    """``next x = transition x + input_gain u + drift``, with `order` states for each measured column.

    A column's first state is its own value. Each further one is the change per row of the state before it,
    less the inputs' direct effect. So only the last has a free row in `transition`: this is the observability
    form, written in differences, which keeps slow systems well conditioned (Middleton and Goodwin, 1986).
    """

    order: int
    transition: Array
    input_gain: Array
    drift: Array

    def responses(self, rows: int) -> Array:
        """Return the effect of each state on each column so many rows later, ``(rows, columns, n)``."""
        effects = [np.eye(len(self.transition))[:: self.order]]
        for _ in range(rows - 1):
            effects.append(effects[-1] @ self.transition)
        return np.array(effects)

    def follow(self, y: Array, u: Array) -> Array:
        """Return states, ``(rows, n)``, that meet every reading, with noise in the last states alone."""
        x = np.zeros((len(y), len(self.transition)))
        x[:, :: self.order] = filled(y)
        pushed = u @ self.input_gain.T + self.drift
        for i in range(self.order - 1):
            change = (x[1:] - x[:-1] @ self.transition.T - pushed[:-1])[:, i :: self.order]
            x[:, i + 1 :: self.order] = np.vstack([change, change[-1:]])
        return x

    def padded(self) -> Plant:
        """Return the same plant with one more state for each column, which holds nothing but noise."""
        columns, order = len(self.transition) // self.order, self.order + 1
        lift = np.kron(np.eye(columns), np.eye(order, self.order))
        A = lift @ self.transition @ lift.T
        A[:, self.order :: order] = chain(columns, order)[:, self.order :: order]
        return Plant(order, A, lift @ self.input_gain, lift @ self.drift)


def chain(columns: int, order: int) -> Array:
    """Return the matrix that feeds each of a column's states into the one before it."""
    return np.asarray(np.kron(np.eye(columns), np.eye(order, k=1)), dtype=np.float64)


def filled(y: Array) -> Array:
    """Interpolate the missing readings of each column."""
    rows = np.arange(len(y))
    return np.column_stack([np.interp(rows, rows[~np.isnan(c)], c[~np.isnan(c)]) for c in y.T])


def least_error(values: Array) -> float:
    """Return the least bound worth giving a sensor: half its resolution, and well above rounding."""
    levels = np.unique(values[~np.isnan(values)])
    resolution = np.diff(levels).min() if len(levels) > 1 else 0.0
    return float(max(resolution / 2, 1e-6 * np.ptp(levels), 1e-13 * np.abs(levels).max()))


def memory(states: int) -> int:
    """Return the rows within which a model should forget its past, so that the default window is enough."""
    return int(np.clip(2**19 // states**4, 3, 40))
