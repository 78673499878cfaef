"""References built from raw matrices and dense covariances, sharing no code with the filters."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import kalman_baselines as kb


@dataclass
class Problem:
    """A time-varying system. `noise` is the covariance of `[v_0; w_0; v_1; w_1; …]`."""

    F: np.ndarray
    G: np.ndarray
    B: np.ndarray
    H: np.ndarray
    noise: np.ndarray
    prior: kb.Gaussian
    sizes: tuple
    inputs: np.ndarray
    values: np.ndarray

    def block(self, kind, late, early):
        """Return for instance `E[v_late w_early']` for kind "vw"."""
        q, m = self.G.shape[2], self.H.shape[1]
        part = {"v": slice(q), "w": slice(q, None)}
        blocks = self.noise.reshape(len(self.H), q + m, len(self.H), q + m)
        return blocks[late, part[kind[0]], early, part[kind[1]]]

    @property
    def slices(self):
        ends = np.cumsum(self.sizes)
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    def model(self, transition=None, observations=None):
        """Return the model. Its functions fail past the last row, as those of users who index a list do."""
        cross = self.block("vw", 0, 0).any()
        sensors = [
            kb.Sensor(
                observations[i] if observations else lambda k, a=a: self.H[k, a],
                lambda k, a=a: self.block("ww", k, k)[a, a],
                process_cross_cov=(lambda k, a=a: self.block("vw", k, k)[:, a]) if cross else None,
            )
            for i, a in enumerate(self.slices)
        ]
        pairs = {
            (i, j): lambda k, a=a, b=b: self.block("ww", k, k)[a, b]
            for i, a in enumerate(self.slices)
            for j, b in enumerate(self.slices)
            if i < j
        }
        return kb.Model(
            transition or (lambda k: self.F[k]),
            sensors,
            process_cov=lambda k: self.block("vv", k, k),
            noise_gain=lambda k: self.G[k],
            input_gain=lambda k: self.B[k],
            sensor_cross_cov=pairs,
        )

    def moments(self, F=None, H=None):
        """Return the mean and the covariance of `[x_0 … x_last; y_0 … y_last]`."""
        F, H = self.F if F is None else F, self.H if H is None else H
        (steps, m, n), q = H.shape, self.G.shape[2]
        picks = np.eye(n + steps * (q + m))
        mean, state, means, maps = self.prior.mean, picks[:n], ([], []), ([], [])
        for k, noise in enumerate(picks[n:].reshape(steps, q + m, -1)):
            means[0].append(mean), means[1].append(H[k] @ mean)
            maps[0].append(state), maps[1].append(H[k] @ state + noise[q:])
            if k < steps - 1:
                mean, state = F[k] @ mean + self.B[k] @ self.inputs[k], F[k] @ state + self.G[k] @ noise[:q]
        mapping = np.vstack(maps[0] + maps[1])
        return np.concatenate(means[0] + means[1]), mapping @ block_diag(
            self.prior.cov, self.noise
        ) @ mapping.T

    def best(self, values=None, *, smooth=False, moments=None):
        return lmmse(*(moments or self.moments()), self.values if values is None else values, smooth=smooth)


def random_problem(seed, *, steps=7, n=3, sizes=(2, 1, 2), cross=True, memory=0, white=None, gaps=0.25):
    """Draw a system whose noises are a moving average of `memory + 1` vectors of `white` entries."""
    rng = np.random.default_rng(seed)
    q, m = 2, sum(sizes)
    width = white or q + m + 2
    mixing = np.zeros((steps, q + m, steps + memory, width))
    for k in range(steps):
        mixing[k, :, k : k + memory + 1] = rng.normal(size=(q + m, memory + 1, width)) / np.sqrt(width)
    if not cross:
        mixing[:, :q, :, q + 1 :] = mixing[:, q:, :, : q + 1] = 0
    mixing, root = mixing.reshape(steps * (q + m), -1), rng.normal(size=(n, n + 1))
    values = rng.normal(size=(steps, m))
    values[rng.random(values.shape) < gaps] = np.nan
    return Problem(
        F=rng.normal(size=(steps - 1, n, n)) / np.sqrt(n),
        G=rng.normal(size=(steps - 1, n, q)),
        B=rng.normal(size=(steps - 1, n, 2)),
        H=rng.normal(size=(steps, m, n)),
        noise=mixing @ mixing.T,
        prior=kb.Gaussian(rng.normal(size=n), root @ root.T),
        sizes=sizes,
        inputs=rng.normal(size=(steps, 2)),
        values=values,
    )


def lmmse(mean, cov, values, *, smooth=False):
    """Condition each state on the rows so far, or on all rows."""
    steps, m = values.shape
    first = len(mean) - steps * m
    n, flat, means, covs = first // steps, values.ravel(), [], []
    for k in range(steps):
        seen = np.flatnonzero(~np.isnan(flat[: None if smooth else (k + 1) * m]))
        x, y = np.arange(k * n, (k + 1) * n), first + seen
        gain = cov[np.ix_(x, y)] @ np.linalg.pinv(cov[np.ix_(y, y)], 1e-12, hermitian=True)
        means.append(mean[x] + gain @ (flat[seen] - mean[y]))
        covs.append(cov[np.ix_(x, x)] - gain @ cov[np.ix_(y, x)])
    density = (
        multivariate_normal(mean[y], cov[np.ix_(y, y)], allow_singular=True).logpdf(flat[seen])
        if len(y)
        else 0
    )
    return kb.Result(np.array(means), np.array(covs), density)


def mixture_moments(parts):
    """Return the mean and the covariance of a list of `(probability, mean, cov)`."""
    mean = sum(p * m for p, m, _ in parts)
    return mean, sum(p * (c + np.outer(m - mean, m - mean)) for p, m, c in parts)


def assert_same(result, expected, tolerance=1e-8, *, likelihood=True):
    np.testing.assert_allclose(result.mean, expected.mean, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(result.cov, expected.cov, rtol=tolerance, atol=tolerance)
    if likelihood:
        np.testing.assert_allclose(
            result.log_likelihood, expected.log_likelihood, rtol=tolerance, atol=tolerance
        )


def assert_honest(result, states):
    """Each entry of the reported covariance is within five standard errors of the Monte Carlo one."""
    error = result.mean - states
    excess = error[..., :, None] * error[..., None, :] - result.cov
    standard_error = excess.std(axis=0) / np.sqrt(len(states))
    assert np.all(np.abs(excess.mean(axis=0)) <= 5 * standard_error)
    assert np.median(np.linalg.diagonal(standard_error / result.cov.mean(axis=0))) < 0.03, (
        "too few runs to tell"
    )


def _imm(model, prior):
    return kb.IMMFilter([model, model], prior, [[0.9, 0.1], [0.3, 0.7]], [0.4, 0.6])


def _lainiotis(model, prior):
    return kb.LainiotisFilter(model, prior, np.ones(len(model.sensors)))


def _scalar_weighted(model, prior):
    return kb.ScalarWeightedFilter(model, prior, np.ones(len(model.sensors)))


#: The filters that give the best linear estimate even with `process_cross_cov`.
OPTIMAL = [
    kb.KalmanFilter,
    kb.InformationFilter,
    kb.RandomMatrixFilter,
    kb.MovingAverageFilter,
    kb.DistributedKalmanFilter,
    kb.SequentialFilter,
    kb.CorrelatedNoiseFilter,
    kb.TrajectoryFilter,
    _lainiotis,
]
#: Those that reduce to the Kalman filter on a plain model.
KALMAN_LIKE = [*OPTIMAL, _imm, _scalar_weighted]
#: Every discrete filter. With one sensor, all reduce to the Kalman filter.
ALL = [
    *KALMAN_LIKE,
    kb.MatrixWeightedFilter,
    lambda model, prior: kb.ComponentFusionSmoother(model, prior, lag=0),
]
