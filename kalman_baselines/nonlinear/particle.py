"""The bootstrap particle filter (Gordon et al., 1993), whose cloud is renewed before it can collapse.

To renew it, the weighted sample is smoothed into a Gaussian mixture (`fit_mixture`), and new particles are
drawn from the `posterior` of that mixture, however sharp the reading is. `ParticleFilter` comes last.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, Mask, whole
from kalman_baselines.core.mixtures import logarithm, normalize
from kalman_baselines.core.roots import Belief, beside, compress, deviations, reciprocal
from kalman_baselines.core.update import LOG_2PI, correct
from kalman_baselines.errors import ModelError, UnsupportedModelError
from kalman_baselines.filtering.filter import Outcome
from kalman_baselines.models.maps import wrapped
from kalman_baselines.models.model import Model
from kalman_baselines.models.nonlinear import Drive, NonlinearModel
from kalman_baselines.models.results import Gaussian
from kalman_baselines.nonlinear.base import NonlinearFilter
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


#: From points, one in each column, to the reading's errors there, in deviations of its noise.
Residuals = Callable[[Array], Array]
#: From such points to the logarithm of a density at each.
LogDensity = Callable[[Array], Array]

#: A reading is linear on a cloud if a plane fits it to this share of its noise.
LINEAR = 0.05
#: Where it stays unexplained, the slightest bend may lead to a better mode far away. So this share holds.
STRAIGHT = 1e-7
#: The most planes that are tried, the most stages of tempering, and the most moves in one stage.
PLANES, STAGES, SWEEPS = 8, 200, 10
#: A posterior is in the tail if the prior's log density is this much lower there than on its own cloud.
TAIL = 4.0
#: A reading is unexplained if at each particle some value is off by this many deviations of its noise.
UNEXPLAINED = 5.0
#: Modes are sought from a multiple of so many points. One with a log mass so far below the best is dropped.
STARTS, FAINT = 5, 30.0
#: In the search for a mode, this is the residual outside a function's domain.
OUTSIDE = 1e30


def posterior(
    predicted: Sample, errors: Array, residuals: Residuals, rng: np.random.Generator
) -> tuple[Sample, float]:
    """Return a sample of the posterior, and the log density of the whitened reading.

    `errors` are the residuals at the predicted points. The work is done in the cloud's own coordinates,
    which leave out each direction in which it is flat.
    """
    mean, root = predicted.moments()
    scale = np.abs(predicted.points).max(axis=1, keepdims=True)
    axes, spread, _ = np.linalg.svd(root * reciprocal(scale))
    wide = spread > 64 * EPSILON
    if not wide.any():
        return predicted, float(normalize(logarithm(predicted.weights) + log_normal(errors))[1])
    offsets = (predicted.points - mean[:, None]) * reciprocal(scale)
    # The symmetric root keeps each coordinate near its state, along which modes often lie apart.
    left, _, right = np.linalg.svd(_unit_rows(axes[:, wide] * spread[wide]), full_matrices=False)
    turn = right.T @ left.T if wide.all() else np.eye(wide.sum())
    basis = scale * (axes[:, wide] * spread[wide]) @ turn
    start = predicted._replace(points=turn.T @ (axes[:, wide] / spread[wide]).T @ offsets)

    def local(points: Array) -> Array:
        return residuals(mean[:, None] + basis @ points)

    prior = fit_mixture(start)
    sample, evidence = _linear(prior, start.points, errors, local, rng) or _nonlinear(
        prior, start, errors, local, rng
    )
    return sample._replace(points=mean[:, None] + basis @ sample.points), evidence


def is_unexplained(errors: Array) -> bool:
    """Tell whether no point fits a reading. The posterior may then lie where there is no point."""
    return not (np.abs(errors) < UNEXPLAINED).all(axis=0).any()


def _unit_rows(matrix: Array) -> Array:
    return matrix * reciprocal(np.linalg.norm(matrix, axis=1, keepdims=True))


def _linear(
    prior: Mixture, points: Array, errors: Array, residuals: Residuals, rng: np.random.Generator
) -> tuple[Sample, float] | None:
    """Draw from the closed form, if the reading is linear both on the cloud and where that puts it.

    The plane is fitted again on each new cloud (posterior linearization; García-Fernández et al., 2015). One
    that turns on the way would lead to just one of several modes, so it is given up.
    """
    count, slopes = points.shape[1], []
    for _ in range(PLANES):
        if not np.isfinite(errors).all():
            break
        center, level = points.mean(axis=1, keepdims=True), errors.mean(axis=1, keepdims=True)
        slope = np.linalg.lstsq((points - center).T, (errors - level).T)[0].T
        slopes.append(slope)
        turn = np.linalg.norm(slope - slopes[0])
        if turn > LINEAR * np.linalg.norm(slope) or not _fits(level + slope @ (points - center), errors):
            break
        mixture, evidence = prior.given(-slope, (level - slope @ center)[:, 0])
        points = mixture.draw(rng, count)
        errors = residuals(points)
        if _fits(level + slope @ (points - center), errors, STRAIGHT if is_unexplained(errors) else LINEAR):
            return Sample(points, np.full(count, 1 / count), np.arange(count)), evidence
    return None


def _fits(plane: Array, errors: Array, share: float = LINEAR) -> bool:
    allowed = share + 64 * EPSILON * np.abs(errors).max()
    return bool(((plane - errors) ** 2).sum(axis=0).mean() < allowed**2)


def _nonlinear(
    prior: Mixture, start: Sample, errors: Array, residuals: Residuals, rng: np.random.Generator
) -> tuple[Sample, float]:
    """Temper from the prior, and again from the posterior's modes if they may lie in its tail.

    A stage moves a cloud by about one deviation, so on a long way it lags, and shrinks as it does.
    """

    def likelihood(points: Array) -> Array:
        return log_normal(residuals(points))

    sample, evidence, power = _tempered(prior, start, log_normal(errors), likelihood, rng)
    usual, here = (cloud.weights @ prior.log_density(cloud.points) for cloud in (start, sample))
    if power == 1 and here > usual - TAIL and not is_unexplained(residuals(sample.points)):
        return sample, evidence
    # No better mode can cost the prior more than this one costs in all. So the cloud is stretched that far.
    count, cost = len(sample.weights), usual - here - likelihood(sample.points).max()
    scouts = start.points * max(2 * cost, 1) ** rng.uniform(0, 0.5, count)
    heights = prior.log_density(scouts) + likelihood(scouts)
    best = np.argsort(-heights)[: min(2 * STARTS, np.isfinite(heights).sum())]
    starts = np.hstack([sample.points[:, resample(sample.weights, rng, STARTS)], scouts[:, best]])
    # The first result stays in as a defensive part (Hesterberg, 1995), for shapes that no Gaussian fits.
    parts = [fit_mixture(sample), *_modes(prior, starts.T, residuals)]
    bridge = Mixture(*map(np.concatenate, zip(*parts, strict=True)))
    bridge = bridge._replace(log_weights=normalize(bridge.log_weights)[0])

    def ratio(points: Array) -> Array:
        return prior.log_density(points) + likelihood(points) - bridge.log_density(points)

    drawn = Sample(bridge.draw(rng, count), np.full(count, 1 / count), np.arange(count))
    return _tempered(bridge, drawn, ratio(drawn.points), ratio, rng)[:2]


def _modes(prior: Mixture, starts: Array, residuals: Residuals) -> list[Mixture]:
    """Return Laplace's approximation (Tierney and Kadane, 1986) at the mode that each start leads to."""
    from scipy.optimize import least_squares

    whiteners, found = np.linalg.inv(prior.roots), []

    def misfit(point: Array, part: int) -> Array:
        errors = np.concatenate(
            [whiteners[part] @ (point - prior.means[part]), residuals(point[:, None])[:, 0]]
        )
        return np.where(np.isfinite(errors), errors, OUTSIDE)

    for point in starts:
        for _ in range(min(len(whiteners), 2)):  # Another part of the prior may prevail at the mode.
            part = prior.log_parts(point[:, None]).argmax()
            fit = least_squares(misfit, point, "3-point", ftol=EPSILON, xtol=1e-12, gtol=None, args=(part,))
            point = fit.x
        root = np.linalg.inv(np.linalg.qr(fit.jac, "r"))
        height = prior.log_density(point[:, None]) + log_normal(residuals(point[:, None]))
        found.append((height[0] + np.linalg.slogdet(root)[1], Mixture(np.zeros(1), point[None], root[None])))
    best = max(mass for mass, _ in found)
    return [mode for mass, mode in found if mass > best - FAINT]


def _tempered(
    prior: Mixture, sample: Sample, log_likelihood: Array, likelihood: LogDensity, rng: np.random.Generator
) -> tuple[Sample, float, float]:
    """Raise the likelihood's power from 0 to 1 in stages (Del Moral et al., 2006).

    Each stage weighs, resamples and moves the points. Return them, the log evidence and the power reached.
    """
    power, evidence = 0.0, 0.0
    for _ in range(STAGES):
        step = _next_step(sample.weights, log_likelihood, 1 - power)
        log_weights, gained = normalize(logarithm(sample.weights) + step * log_likelihood)
        sample, evidence = sample._replace(weights=np.exp(log_weights)), evidence + float(gained)
        power = 1.0 if step == 1 - power else power + step
        sample, log_likelihood = _moved(prior, power, sample, log_likelihood, likelihood, rng)
        if power == 1:
            break
    rest = normalize(logarithm(sample.weights) + (1 - power) * log_likelihood)[1]
    return sample, evidence + float(rest), power


def _next_step(weights: Array, log_likelihood: Array, most: float) -> float:
    """Return the largest rise of the power that keeps half of the effective size, by bisection."""
    alive = (log_likelihood > -np.inf) & (weights > 0)
    weights, drop = weights[alive], log_likelihood[alive] - log_likelihood[alive].max()
    target = effective_size(weights) / 2

    def allows(step: float) -> bool:
        tilted = weights * np.exp(step * drop)
        return effective_size(tilted / tilted.max()) >= target

    if allows(most):
        return most
    low, high = 0.1 / -drop.min(), most
    while high > 1.1 * low:
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if allows(middle) else (low, middle)
    return float(low)


def _moved(
    prior: Mixture,
    power: float,
    sample: Sample,
    log_likelihood: Array,
    likelihood: LogDensity,
    rng: np.random.Generator,
) -> tuple[Sample, Array]:
    """Resample, and move by Metropolis–Hastings until most points are new (Gilks and Berzuini, 2001).

    Draws from a mixture fitted to the sample take turns with steps of all lengths along the difference of
    two points (differential evolution; ter Braak, 2006), which serve where the mixture fits badly.
    """
    count, proposal = len(log_likelihood), fit_mixture(sample)
    chosen = resample(sample.weights, rng)
    points = sample.points[:, chosen]
    log_likelihood = log_likelihood[chosen]
    families = sample.families[chosen]
    log_prior = prior.log_density(points)
    for sweep in range(SWEEPS):
        if sweep % 2:
            first, second = rng.integers(count, size=(2, count))
            step = 10 ** rng.uniform(-2.5, 0, count) * (sample.points[:, first] - sample.points[:, second])
            tried, bias = points + step, np.zeros(count)
        else:
            tried = proposal.draw(rng, count)[:, rng.permutation(count)]
            bias = proposal.log_density(tried) - proposal.log_density(points)
        tried_prior, tried_likelihood = prior.log_density(tried), likelihood(tried)
        odds = tried_prior - log_prior + power * (tried_likelihood - log_likelihood) - bias
        taken = odds > -rng.exponential(size=count)
        points, log_prior = np.where(taken, tried, points), np.where(taken, tried_prior, log_prior)
        log_likelihood = np.where(taken, tried_likelihood, log_likelihood)
        families = np.where(taken, count + np.arange(count), families)
        if (families >= count).mean() > 0.8:
            break
    families = np.unique(families, return_inverse=True)[1]
    return Sample(points, np.full(count, 1 / count), families), log_likelihood


#: The cloud is renewed once its effective number of families falls below this share of the particles.
RENEW_BELOW = 0.1
#: Families are forgotten once the particles are worth this many times their number.
PARTED = 1.5


class _Cloud(NamedTuple):
    points: Array  #: One particle in each column.
    log_weights: Array
    families: Any  #: For each particle, its ancestor at the last renewal.


class ParticleFilter(NonlinearFilter[_Cloud]):
    """Move particles by the model, weigh them by the readings, and report their mean and covariance.

    It resamples systematically once fewer than half of them count. A vague prior, a sharp sensor or a state
    without process noise would leave copies of a few. Before that happens, the predicted cloud is smoothed
    into a Gaussian mixture, and new particles are drawn from its posterior. Particles outside a function's
    domain are dropped. Every sensor needs some noise.

    Parameters
    ----------
    model
        A `NonlinearModel` or a `Model`, with `n` states.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    particles
        How many there are. At least `8 (n + 1)` are used, since fewer cannot show a covariance.
    seed
        A whole number. The draws of a row depend only on it and on the row, so `run` equals `step`.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model = kb.NonlinearModel(lambda x, u, v: x + v, [kb.Sensor(1.0, 1.0)], process_cov=0.1)
    >>> round(kb.ParticleFilter(model, kb.Gaussian(0.0, 1.0), particles=20_000).run([1.0]).mean.item(), 1)
    0.5
    """

    def __init__(
        self, model: Model | NonlinearModel, prior: Gaussian, *, particles: int = 2000, seed: int = 0
    ) -> None:
        super().__init__(model, prior)
        enough = enough_draws(len(prior.mean))
        self._count, self._seed = max(whole(particles, "particles", 2), 2 * enough), whole(seed, "seed")
        # A small cloud is renewed sooner, while it still shows a covariance.
        self._fewest = max(RENEW_BELOW * self._count, enough)

    def _advance(
        self, state: _Cloud | None, step: int, values: Array, last_input: Any
    ) -> tuple[_Cloud, Outcome]:
        rng, evidence = np.random.default_rng([self._seed, step]), 0.0
        cloud = self._predicted(state, step, last_input, rng)
        if not np.isnan(values).all():
            cloud, evidence = self._corrected(cloud, step, values, last_input, rng)
        best, offsets = self._around_best(cloud)
        weights = np.exp(cloud.log_weights)
        shift = offsets @ weights
        return cloud, Outcome(Belief(best + shift, (offsets - shift[:, None]) * np.sqrt(weights)), evidence)

    def _predicted(self, cloud: _Cloud | None, step: int, drive: Drive, rng: np.random.Generator) -> _Cloud:
        count = self._count
        even = np.full(count, -np.log(count))
        if cloud is None:
            mean, root = self._initial
            return _Cloud(mean[:, None] + root @ white_noise(rng, len(mean), count), even, np.arange(count))
        (points, log_weights, families), weights = cloud, np.exp(cloud.log_weights)
        if effective_size(weights) < count / 2:
            chosen = resample(weights, rng)
            points, log_weights, families = points[:, chosen], even, families[chosen]
        motion = self._maps.motion(step - 1, drive)
        noise = motion.root @ rng.standard_normal((len(motion.root), count))
        points = motion.function(np.vstack([points, noise]))
        alive = np.isfinite(points).all(axis=0) & (log_weights > -np.inf)
        if not alive.all():
            _require_alive(alive, len(points), step)
            points = np.where(alive, points, points[:, alive.argmax(), None])
            log_weights = normalize(np.where(alive, log_weights, -np.inf))[0]
        # Where process noise has parted the copies of a particle in every direction, each counts again.
        sample = Sample(points, np.exp(log_weights), families)
        kin = effective_size(sample.weights, families)
        if log_weights is even and sample.independent_size() > PARTED * kin:
            families = np.arange(count)
        return _Cloud(points, log_weights, families)

    def _corrected(
        self, cloud: _Cloud, step: int, values: Array, drive: Drive, rng: np.random.Generator
    ) -> tuple[_Cloud, Any]:
        """Return the cloud after a reading, and the reading's log density."""
        reading, seen = self._maps.reading(step, values, drive), values[~np.isnan(values), None]
        root = compress(reading.root)
        if not root.diagonal().all():
            raise UnsupportedModelError(
                "ParticleFilter cannot weigh an exact reading. Give every sensor some noise."
            )
        whitener, scale = np.linalg.inv(root), -np.log(np.abs(root.diagonal())).sum()

        def residuals(points: Array) -> Array:
            return whitener @ reading.wrapped(seen - reading.function(points))

        errors = residuals(cloud.points)
        log_weights = cloud.log_weights + log_normal(errors)
        _require_alive(log_weights > -np.inf, 0, step)
        log_weights, evidence = normalize(log_weights)
        if effective_size(np.exp(log_weights), cloud.families) >= self._fewest and not is_unexplained(errors):
            return cloud._replace(log_weights=log_weights), evidence + scale
        best, offsets = self._around_best(cloud)
        predicted = Sample(best[:, None] + offsets, np.exp(cloud.log_weights), cloud.families)
        renewed, density = posterior(predicted, errors, residuals, rng)
        return _Cloud(renewed.points, logarithm(renewed.weights), np.arange(self._count)), density + scale

    def _around_best(self, cloud: _Cloud) -> tuple[Array, Array]:
        """Return the heaviest particle, and the others' offsets from it, each the short way round."""
        best = cloud.points[:, cloud.log_weights.argmax()]
        return best, wrapped(cloud.points - best[:, None], self._maps.period)


def _require_alive(alive: Mask, states: int, step: int) -> None:
    """Refuse a cloud that has lost so many particles that it no longer spans the states."""
    if alive.sum() <= states and not alive.all():
        raise ModelError(
            f"Row {step}: the model's functions are finite at only {alive.sum()} particles. Keep the prior "
            "inside their domain. A sensor that uses its input needs one for its own row."
        )
