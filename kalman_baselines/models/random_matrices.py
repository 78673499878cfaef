"""Transition and observation matrices that are drawn anew at every step."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines import arrays
from kalman_baselines.arrays import Array, Mask, Varying, patched
from kalman_baselines.core.roots import square_root
from kalman_baselines.errors import ModelError


class Law(NamedTuple):
    """A matrix at one step: `mean + Σ ξ_j spread[j]`, with white ξ that belong to `source`.

    Matrices with the same source share their ξ. None stands for a source of the matrix's own.
    """

    mean: Array
    source: object = None
    spread: Array | None = None
    outcomes: Array | None = None  #: The matrices of a mixture.
    chances: Array | None = None  #: Their probabilities.
    previous: Array | None = None  #: The factor of the last step's driver in a moving average.


class Switch:
    """A random choice, made once per step for all the mixtures that share this object.

    Parameters
    ----------
    probabilities
        `(outcomes,)`, which sum to 1.
    noise_covs
        For each outcome, None or the `(m_i, m_i)` covariance of an extra noise, in the readings' units
        squared. One draw of it is added to every sensor on this switch, as clutter that they all see in a
        false alarm.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> alarm = kb.Switch([0.95, 0.05], noise_covs=[None, 2.0])
    >>> sensors = [kb.Sensor(kb.RandomMatrix.mixture([H, [0, 0]], alarm), 0.5) for H in ([1, 0], [1, 1])]
    """

    def __init__(self, probabilities: Any, *, noise_covs: Sequence[Any] | None = None) -> None:
        self._probabilities = Varying(probabilities, "probabilities", arrays.probabilities)
        count = len(self._probabilities(0))
        if noise_covs is not None and len(noise_covs) != count:
            raise ModelError(f"noise_covs needs a covariance or None for each of the {count} outcomes.")
        self._noise_covs = {
            j: Varying(cov, f"noise_covs[{j}]", arrays.covariance)
            for j, cov in enumerate(() if noise_covs is None else noise_covs)
            if cov is not None
        }

    def __repr__(self) -> str:
        return f"Switch({self._probabilities(0).tolist()})"


@dataclass(frozen=True, eq=False)
class Driver:
    """The white scalar sequence `e` behind moving-average matrices, given by its moments. Its mean is zero.

    Parameters
    ----------
    variance
        `E[e²]`, a number without a unit.
    third, fourth
        `E[e³]` and `E[e⁴]`, by default those of a Gaussian.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> coin = kb.Driver(variance=1.0, fourth=1.0)  # e is −1 or 1
    >>> gain = kb.RandomMatrix.moving_average(1.0, 0.2, 0.1, coin)
    """

    variance: float = 1.0
    third: float = 0.0
    fourth: float | None = None

    def __post_init__(self) -> None:
        second, third, fourth = arrays.floats(self.moments, "the driver's moments")
        if second <= 0 or fourth * second < (second**3 + third**2) * (1 - arrays.rounding_of(self.moments)):
            raise ModelError(
                "No random variable has these moments. A driver needs variance > 0 and "
                "fourth ≥ variance² + third² / variance."
            )

    @property
    def moments(self) -> tuple[float, float, float]:
        """`E[e²]`, `E[e³]` and `E[e⁴]`."""
        return self.variance, self.third, 3 * self.variance**2 if self.fourth is None else self.fourth


class RandomMatrix:
    """A matrix with a known mean and a known covariance of its entries, independent from step to step.

    Any argument may be a function of the step. Each place in a model draws on its own, unless tied to others
    by `joint`, a `Switch` or a `Driver`.

    Parameters
    ----------
    mean
        `(r, c)`, in the units of the matrix that it stands for.
    entry_cov
        The covariance of the entries taken row by row, `(r·c, r·c)` or `(r, c, r, c)`, in those units
        squared. Shape `(r, c)` gives the variances of independent entries.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> radar = kb.Sensor(kb.RandomMatrix([[1, 0]], [[0.01, 0]]), 4.0)  # a gain that varies by 10%
    """

    def __init__(self, mean: Any, entry_cov: Any) -> None:
        self._define(_entrywise, [mean], _private(entry_cov), 0, None)

    def _define(self, law: Any, matrices: Sequence[Any], *details: Any) -> RandomMatrix:
        parts = [Varying(value, "a random matrix", arrays.matrix) for value in matrices]
        varies = any(part.varies for part in parts) or any(
            detail._probabilities.varies if isinstance(detail, Switch) else callable(detail)
            for detail in details
        )
        make = partial(law, parts, *details)
        self._law: Any = make if varies else make(0)
        self._at(0)
        return self

    def _at(self, step: float) -> Law:
        return self._law(step) if callable(self._law) else self._law

    @classmethod
    def mixture(cls, matrices: Sequence[Any], probabilities: Any) -> RandomMatrix:
        """Return the matrix that is `matrices[j]` with probability `probabilities[j]`.

        Parameters
        ----------
        matrices
            The outcomes, each `(r, c)`.
        probabilities
            `(outcomes,)`, or a `Switch` to make several matrices choose together.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> radar = kb.Sensor(kb.RandomMatrix.mixture([[1, 0], [0, 0]], [0.95, 0.05]), 4.0)  # false alarms
        """
        shared = isinstance(probabilities, Switch)
        switch = probabilities if shared else Switch(probabilities)
        return object.__new__(cls)._define(_mixture, matrices, switch, shared)

    @classmethod
    def joint(cls, means: Sequence[Any], entry_cov: Any) -> tuple[RandomMatrix, ...]:
        """Return matrices that are correlated with each other.

        Parameters
        ----------
        means
            The mean of each matrix, `(r_i, c)`.
        entry_cov
            As for one `RandomMatrix` whose mean is the `means` stacked on top of each other.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> first, second = kb.RandomMatrix.joint([1.0, 1.0], [[0.04, 0.02], [0.02, 0.04]])
        """
        source, entry_cov = _Tie(), _private(entry_cov)
        return tuple(
            object.__new__(cls)._define(_entrywise, means, entry_cov, i, source) for i in range(len(means))
        )

    @classmethod
    def moving_average(cls, mean: Any, current: Any, previous: Any, driver: Driver) -> RandomMatrix:
        """Return `mean + current · e_k + previous · e_{k−1}`, for `MovingAverageFilter`.

        Parameters
        ----------
        mean, current, previous
            Each `(r, c)`, in the units of the matrix that it stands for.
        driver
            The `Driver` that has the moments of `e`.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> transition = kb.RandomMatrix.moving_average(0.9, 0.1, 0.05, kb.Driver())
        """
        if not isinstance(driver, Driver):
            raise ModelError("driver must be a Driver, such as Driver(variance=0.1).")
        return object.__new__(cls)._define(_moving_average, [mean, current, previous], driver)

    @property
    def mean(self) -> Array:
        """The mean, at step 0."""
        return self._at(0).mean

    @property
    def entry_cov(self) -> Array:
        """The covariance of the entries taken row by row, at step 0."""
        law = self._at(0)
        assert law.spread is not None
        terms = law.spread.reshape(len(law.spread), law.mean.size)
        if isinstance(law.source, Driver) and law.previous is not None:
            terms = np.vstack([terms, np.sqrt(law.source.variance) * law.previous.ravel()])
        return terms.T @ terms

    def __repr__(self) -> str:
        return f"RandomMatrix(mean={self.mean.tolist()})"


class _Tie:
    """The source that the matrices of one `RandomMatrix.joint` call share."""


def _private(entry_cov: Any) -> Any:
    return entry_cov if callable(entry_cov) else arrays.floats(entry_cov, "entry_cov")


def _same_shape(parts: Sequence[Varying[Array]], step: float) -> Array:
    values = [part(step) for part in parts]
    if len({value.shape for value in values}) != 1:
        raise ModelError(f"The matrices must have one shape, but have {[value.shape for value in values]}.")
    return arrays.read_only(np.stack(values))


def _entrywise(
    parts: Sequence[Varying[Array]], entry_cov: Any, index: int, source: object, step: float
) -> Law:
    means = [part(step) for part in parts]
    if len({mean.shape[1] for mean in means}) != 1:
        raise ModelError("Joint random matrices must all have one column per state.")
    rows, columns = sum(map(len, means)), means[0].shape[1]
    cov = _private(entry_cov(step)) if callable(entry_cov) else entry_cov
    if cov.shape == (rows, columns):
        cov = np.diag(cov.ravel())
    elif cov.shape == (rows, columns) * 2:
        cov = cov.reshape(rows * columns, -1)
    root = square_root(arrays.covariance(cov, "entry_cov", rows * columns))
    spread = root.T[root.any(axis=0)].reshape(-1, rows, columns)
    first = sum(map(len, means[:index]))
    return Law(means[index], source, spread[:, first : first + len(means[index])])


def _mixture(parts: Sequence[Varying[Array]], switch: Switch, shared: bool, step: float) -> Law:
    chances = switch._probabilities(step)
    if len(chances) != len(parts):
        raise ModelError(
            f"A mixture of {len(parts)} matrices needs as many probabilities, not {len(chances)}."
        )
    outcomes = _same_shape(parts, step)
    mean = arrays.read_only(np.tensordot(chances, outcomes, 1))
    spread = np.sqrt(chances)[:, None, None] * (outcomes - mean)
    return Law(mean, switch if shared else None, spread, outcomes, chances)


def _moving_average(parts: Sequence[Varying[Array]], driver: Driver, step: float) -> Law:
    mean, current, previous = _same_shape(parts, step)
    return Law(mean, driver, np.sqrt(driver.variance) * current[None], previous=previous)


class Place:
    """The transition or one sensor's observation: a matrix or a `RandomMatrix`, or a function giving one."""

    def __init__(self, value: Any, name: str) -> None:
        self._name = name
        self.given: Any = (
            value if callable(value) or isinstance(value, RandomMatrix) else arrays.matrix(value, name)
        )
        self.varies = callable(value._law if isinstance(value, RandomMatrix) else value)
        self.shape: tuple[int, ...] = ()
        first = value(0) if callable(value) else self.given
        if isinstance(first, RandomMatrix):
            self.shape = first.mean.shape
        else:  # Row 0 may have no reading, and then NaN in its matrix.
            known = np.nan_to_num(arrays.floats(first, f"{name} at 0", gaps=True))
            self.shape = arrays.matrix(known, f"{name} at 0").shape

    def __call__(self, time: float) -> Law:
        value = self.given(time) if callable(self.given) else self.given
        name = f"{self._name} at {time:g}"
        if not isinstance(value, RandomMatrix):
            return Law(arrays.matrix(value, name, *self.shape) if self.varies else value)
        law = value._at(time)
        arrays.matrix(law.mean, name, *self.shape)
        return law

    def where_needed(self, time: float, unused: Mask) -> Law:
        """Like a call, but a function need not know the `unused` rows."""
        if not self.varies or not unused.any():
            return self(time)
        if not unused.all():
            with suppress(ModelError):
                return self(time)
        name, blank = f"{self._name} at {time:g}", np.zeros(self.shape)
        return Law(arrays.matrix(patched(self.given, time, name, unused[:, None], blank), name, *self.shape))

    def mean(self, time: float) -> Array:
        """Return the matrix without its randomness."""
        return self(time).mean
