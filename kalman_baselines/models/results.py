"""What the filters take as a prior and give back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, covariance, read_only, vector
from kalman_baselines.core.roots import Belief, gram, square_root
from kalman_baselines.errors import DivergenceError, ModelError


@dataclass(frozen=True, eq=False, init=False)
class Gaussian:
    """A normal law: a prior, or the estimate of one row.

    Parameters
    ----------
    mean
        `(n,)`, in the states' units.
    cov
        `(n, n)`, in the products of those units. It may be singular.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> kb.Gaussian([0, 1], [[4, 0], [0, 0]]).cov.tolist()
    [[4.0, 0.0], [0.0, 0.0]]
    """

    mean: Array
    cov: Array

    def __init__(self, mean: Any, cov: Any) -> None:
        center = vector(mean, "mean")
        vars(self).update(mean=center, cov=covariance(cov, "cov", len(center)))

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean.tolist()}, cov={self.cov.tolist()})"


#: For a function that ends in `require_finite`, whose error says more than NumPy's warnings would.
overflow_checked = np.errstate(over="ignore", invalid="ignore")


def require_finite(mean: Array, cov: Array, step: int) -> None:
    """Refuse an estimate of row `step` that has overflowed."""
    if np.isfinite(mean).all() and np.isfinite(cov).all():
        return
    variances = np.linalg.diagonal(cov)
    size = np.nan_to_num(np.fmax(np.abs(mean), variances), nan=0).reshape(-1, mean.shape[-1]).max(axis=0)
    which = f"state {size.argmax()}" if size.max() > 1e150 else "the state"
    raise DivergenceError(
        f"Row {step}: the mean or the variance of {which} has outgrown floating point. If it is unstable and "
        "no sensor sees it, measure it or drop it from the model. Otherwise use smaller numbers."
    )


def to_gaussian(belief: Belief, step: int = 0) -> Gaussian:
    """Wrap the belief of row `step`. A root needs no check of its sign."""
    gaussian = object.__new__(Gaussian)
    vars(gaussian).update(mean=read_only(belief.mean.copy()), cov=read_only(gram(belief.root)))
    require_finite(gaussian.mean, gaussian.cov, step)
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
