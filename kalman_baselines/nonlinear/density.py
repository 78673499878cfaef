"""Weighted samples, and the Gaussian mixture that smooths one into a density."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.mixtures import logarithm, normalize
from kalman_baselines.core.roots import Belief, beside, compress, deviations, reciprocal
from kalman_baselines.core.update import LOG_2PI, correct
from kalman_baselines.tolerances import EPSILON

#: A mixture has at most 2 to this power parts.
DEPTH = 6
#: A sample is taken as Gaussian while no direction has a χ² statistic of skew and kurtosis above this.
NORMAL = 16.0
#: A part is at least this share as wide as what it was cut from, so that equal points have a density.
THINNEST = 1e-8


class Sample(NamedTuple):
    """Points, one in each column, with weights that add up to one. Those of one family count as one draw."""

    points: Array
    weights: Array
    families: Any

    def moments(self) -> Belief:
        """Return the mean and a square root of the covariance."""
        mean = self.points @ self.weights
        return Belief(mean, compress((self.points - mean[:, None]) * np.sqrt(self.weights)))

    def independent_size(self) -> float:
        """Return how many independent draws its mean is worth in any direction (Chan and Lai, 2013)."""
        mean, root = self.moments()
        units = reciprocal(deviations(root))[:, None]
        terms = np.linalg.pinv(units * root) @ (units * (self.points - mean[:, None])) * self.weights
        sums = np.array([np.bincount(self.families, row) for row in terms])
        return float(reciprocal(np.linalg.eigvalsh(sums @ sums.T)[-1]))

    def part(self, chosen: Any) -> Sample:
        """Return some of the points."""
        weights = self.weights[chosen]
        return Sample(self.points[:, chosen], weights / weights.sum(), self.families[chosen])


def effective_size(weights: Array, families: Any = None) -> float:
    """Return how many even, independent draws some weighted ones are worth (Kong et al., 1994)."""
    totals = weights if families is None else np.bincount(families, weights)
    return float(totals.sum() ** 2 / (totals @ totals))


def resample(weights: Array, rng: np.random.Generator, count: int | None = None) -> Any:
    """Return the indices that systematic resampling keeps (Kitagawa, 1996), in order."""
    total, count = np.cumsum(weights), count or len(weights)
    return np.searchsorted(total, (np.arange(1, count + 1) - rng.random()) / count * total[-1])


def white_noise(rng: np.random.Generator, size: int, count: int) -> Array:
    """Draw standard normal columns. If there are enough, their mean and covariance are made exact."""
    noise = rng.standard_normal((size, count))
    if count <= 2 * size:
        return noise
    noise -= noise.mean(axis=1, keepdims=True)
    return np.linalg.inv(np.linalg.cholesky(noise @ noise.T / count)) @ noise


def log_normal(white: Array) -> Array:
    """Return the standard normal log density of each column, and −∞ for one that has NaN."""
    squares = (white * white).sum(axis=-2)
    return np.where(np.isnan(squares), -np.inf, -(squares + white.shape[-2] * LOG_2PI) / 2)


class Mixture(NamedTuple):
    """Gaussians with weights `(parts,)`, means `(parts, n)` and regular roots `(parts, n, n)`."""

    log_weights: Array
    means: Array
    roots: Array

    def log_parts(self, points: Array) -> Array:
        """Return the logarithm of each part's weighted density at each column."""
        white = np.linalg.inv(self.roots) @ (points - self.means[..., None])
        return log_normal(white) + (self.log_weights - np.linalg.slogdet(self.roots)[1])[:, None]

    def log_density(self, points: Array) -> Array:
        """Return the log density at each column."""
        parts = self.log_parts(points)
        return parts[0] if len(parts) == 1 else normalize(parts.T)[1]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` points, of which each part has its share."""
        counts = np.bincount(resample(np.exp(self.log_weights), rng, count), minlength=len(self.means))
        parts = zip(self.means, self.roots, counts, strict=True)
        return np.hstack([mean[:, None] + root @ white_noise(rng, len(mean), k) for mean, root, k in parts])

    def given(self, observation: Array, values: Array) -> tuple[Mixture, float]:
        """Condition on `values` of `observation @ x` under unit noise (Alspach and Sorenson, 1972).

        Return the posterior and the log density of the values.
        """
        update = correct(
            Belief(self.means, self.roots), observation, np.eye(len(values)), values, exact=False
        )
        log_weights, evidence = normalize(self.log_weights + update.log_likelihood)
        return Mixture(log_weights, *update.belief.compressed()), float(evidence)


def fit_mixture(sample: Sample) -> Mixture:
    """Return a mixture with the sample's moments, and as many parts as its shape needs.

    A sample that fails a test of normality is cut in two, and each side is fitted likewise, as in G-means
    (Hamerly and Elkan, 2003). A cut is kept if the Bayesian information criterion favours it.
    """
    sample = sample.part(sample.weights > EPSILON)
    return _fit(sample, np.diag(EPSILON * (np.abs(sample.points).max(axis=1) + EPSILON)), DEPTH)


def _fit(sample: Sample, floor: Array, depth: int) -> Mixture:
    mean, root = sample.moments()
    root = compress(beside(root, floor))
    single = Mixture(np.zeros(1), mean[None], root[None])
    size, n = effective_size(sample.weights, sample.families), len(mean)
    upper = _cut(sample, mean, root, size) if depth and size >= 2 * enough_draws(n) else None
    if upper is None:
        return single
    sides, floor = [sample.part(upper), sample.part(~upper)], beside(floor, THINNEST * root)
    few = [effective_size(side.weights, side.families) < enough_draws(n) for side in sides]
    # A few stray points cannot show their own spread, so they borrow that of the other side.
    floors = [beside(floor, sides[1 - i].moments().root) if few[i] else floor for i in range(2)]
    fits = [_fit(side, least, depth - 1) for side, least in zip(sides, floors, strict=True)]
    shares = logarithm(np.array([sample.weights @ upper, sample.weights @ ~upper]))
    fits = [
        fit._replace(log_weights=fit.log_weights + share) for fit, share in zip(fits, shares, strict=True)
    ]
    split = Mixture(*map(np.concatenate, zip(*fits, strict=True)))
    gain = sample.weights @ (split.log_density(sample.points) - single.log_density(sample.points))
    unknowns = (len(split.means) - 1) * (n + 1) * (n + 2) / 2
    return split if size * gain > unknowns * np.log(size) / 2 else single


def enough_draws(states: int) -> int:
    """Return the number of draws that show a covariance."""
    return 4 * (states + 1)


def _cut(sample: Sample, mean: Array, root: Array, size: float) -> Any:
    """Mark the points on one side of a cut, or return None if the sample looks Gaussian.

    The directions tried are the axes and those of extreme kurtosis (Peña et al., 2010). The least normal
    one is cut where the two sides lie farthest apart (Otsu, 1979).
    """
    offsets, weights = sample.points - mean[:, None], sample.weights
    white = np.linalg.inv(root) @ offsets
    directions = np.linalg.eigh((white * (weights * (white * white).sum(axis=0))) @ white.T)[1]
    views = np.vstack([offsets, directions.T @ white])
    views *= reciprocal(deviations(views * np.sqrt(weights)))[:, None]
    squares = views * views
    oddness = ((squares * views) @ weights) ** 2 / 6 + ((squares * squares) @ weights - 3) ** 2 / 24
    skew = white @ (weights * (white * white).sum(axis=0))  # It shows a bent cloud (Móri et al., 1994).
    if size * max(oddness.max(), (skew * skew).max() / (2 * len(skew) + 4)) < NORMAL:
        return None
    view = views[oddness.argmax()]
    order = np.argsort(view)
    below, moment = np.cumsum(weights[order])[:-1], np.cumsum((weights * view)[order])[:-1]
    upper = view > view[order[np.argmax(moment**2 / (below * (1 - below) + EPSILON))]]
    return upper if upper.any() else None
