"""What the filters take as a prior and give back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, covariance, read_only, vector
from kalman_baselines.core.roots import Belief, gram, square_root
from kalman_baselines.errors import ModelError


@dataclass(frozen=True, eq=False, init=False)
class Gaussian:
    """A mean `(n,)` and a covariance `(n, n)`, which may be singular."""

    mean: Array
    cov: Array

    def __init__(self, mean: Any, cov: Any) -> None:
        center = vector(mean, "mean")
        vars(self).update(mean=center, cov=covariance(cov, "cov", len(center)))

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean.tolist()}, cov={self.cov.tolist()})"


def to_gaussian(belief: Belief) -> Gaussian:
    """Wrap a belief. A root needs no check."""
    gaussian = object.__new__(Gaussian)
    vars(gaussian).update(mean=read_only(belief.mean.copy()), cov=read_only(gram(belief.root)))
    return gaussian


def to_belief(gaussian: Gaussian, size: int, name: str = "prior") -> Belief:
    """Check a user's Gaussian against the number of states, and take its root."""
    if not isinstance(gaussian, Gaussian):
        raise ModelError(f"{name} must be a Gaussian(mean, cov), but is of type {type(gaussian).__name__}.")
    if len(gaussian.mean) != size:
        raise ModelError(f"{name} has {len(gaussian.mean)} states, but the model has {size}.")
    return Belief(gaussian.mean, square_root(gaussian.cov))


@dataclass(frozen=True, eq=False)
class Result:
    """One estimate per row. For a batch, every field has the runs as its first axis.

    Attributes
    ----------
    mean, cov
        Shapes `(steps, n)` and `(steps, n, n)`.
    log_likelihood
        The log density of all measurements. Linear filters treat their innovations as Gaussian.
        Weighted fusion of local filters forms no joint innovation, and gives NaN.
    nis
        The normalized innovation squared of each row, from filters that have one innovation.
    weights
        `(steps, hypotheses)`, from filters that combine hypotheses or modes.
    """

    mean: Array
    cov: Array
    log_likelihood: Any
    nis: Array | None = None
    weights: Array | None = None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                read_only(value)

    @property
    def std(self) -> Array:
        """The standard deviation of each state's error, shaped like `mean`."""
        return np.sqrt(np.linalg.diagonal(self.cov))

    def __repr__(self) -> str:
        sizes = zip(("runs", "steps", "states")[-self.mean.ndim :], self.mean.shape, strict=True)
        return f"Result({', '.join(f'{name}={size}' for name, size in sizes)})"
