"""The rules that turn bounds into covariances."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array, as_matrix
from setvalued.errors import ModelError
from setvalued.sets import Box, Set

#: "uniform", "boundary", a number of standard deviations, or a function from a set to a covariance.
Rule: TypeAlias = str | float | Callable[[Set], ArrayLike]


def describe_rule(rule: Rule) -> str:
    """Return a rule in words, refusing one that is not known."""
    if callable(rule):
        return "the given function of each bound"
    if isinstance(rule, str) and rule == "uniform":
        return "those of noise uniform in its bounds (r²/3 for ±r)"
    if isinstance(rule, str) and rule == "boundary":
        return "those of noise on its bounds (r² for ±r)"
    if isinstance(rule, Real) and 0 < rule < np.inf:
        return f"each bound is {float(rule):g} standard deviations"
    raise ModelError(
        f"covariance is {rule!r}. Give 'uniform', 'boundary', or the standard deviations in a bound."
    )


def covariance_of(region: Set, rule: Rule) -> Array:
    """Return the covariance that a rule gives to a set."""
    if callable(rule):
        return as_matrix(rule(region), "The result of covariance", region.dimension, region.dimension)
    if isinstance(region, Box):
        shape, dimension = np.diag(region.radius**2), 1  # Each side is an interval of its own.
    else:
        shape, dimension = region.shape_matrix, max(int(region.factor.any(axis=0).sum()), 1)
    if isinstance(rule, str):
        return shape / (dimension + 2 if rule == "uniform" else dimension)
    return shape / rule**2
