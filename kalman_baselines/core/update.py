"""The measurement update that the filters share, in square-root form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, Mask
from kalman_baselines.core.roots import (
    Belief,
    above,
    apply,
    beside,
    deviations,
    eliminate,
    stack,
    transform,
    widen,
)
from kalman_baselines.tolerances import CANCELLATION, STEEP

LOG_2PI = float(np.log(2 * np.pi))


class Update(NamedTuple):
    """The belief after a measurement, and what the measurement said about the model."""

    belief: Belief
    gain: Array
    whitener: Array  #: Takes the innovation to `whitened`.
    whitened: Array  #: The innovation with unit covariance; zero where a value is missing or redundant.
    rank: Array  #: The rank of the innovation covariance.
    log_likelihood: Array
    impossible: Mask  #: Whether the values break a relation that the model holds to be exact.

    @property
    def nis(self) -> Array:
        """The normalized innovation squared."""
        return np.vecdot(self.whitened, self.whitened)


def presence(values: Array) -> Mask:
    """Mark the values that are not missing, in one row if all runs agree, so that they share a root."""
    present = ~np.isnan(values)
    if present.ndim == 1:
        return present
    first = present[(0,) * (present.ndim - 1)]
    return first if (present == first).all() else present


def with_outputs(belief: Belief, observation: Array, noise: Array, *, carry: bool = False) -> Belief:
    """Put the outputs `y = H x + noise η` in front of a belief that starts with `x`.

    With `carry`, η goes behind it, for a process noise that depends on the same η.
    """
    state = belief.rows(slice(observation.shape[-1]))
    outputs = Belief(apply(observation, state.mean), beside(transform(observation, state.root), noise))
    count, columns = noise.shape[-1], outputs.root.shape[-1]
    parts = [outputs, Belief(belief.mean, widen(belief.root, columns))]
    if carry:
        parts.append(Belief(np.zeros(count), np.eye(count, columns, columns - count)))
    return stack(*parts)


def correct(
    belief: Belief, observation: Array, noise: Array, values: Array, *, exact: bool, carry: bool = False
) -> Update:
    """Update a belief with `values` of `H x + noise η`. `exact` says that the noise may be singular."""
    scale = output_scale(belief, observation, noise) if exact else None
    return condition(with_outputs(belief, observation, noise, carry=carry), values, scale)


def output_scale(belief: Belief, observation: Array, noise: Array) -> Array:
    """Return the deviation that each output would have if none of its terms cancelled."""
    return apply(np.abs(observation), deviations(belief.root[..., : observation.shape[-1], :])) + deviations(
        noise
    )


def condition(joint: Belief, values: Array, scale: Array | None = None) -> Update:
    """Condition on `values` of the first variables of `joint`, and return the others.

    This is `x + K (y − ŷ)` and `P − K S K'` with `K = Cov(x, y) S⁺` (Zhu 2012, Lemma 1), found by modified
    Gram–Schmidt: each measured row of the root is projected out of all rows below it. The columns keep
    their meaning, so filters that share them can read off their cross-covariances.

    NaN marks a missing value. If `S` may be singular, pass each measured variable's `scale`: a redundant
    value that is off by more than rounding next to it is impossible.
    """
    count, (rows, columns) = values.shape[-1], joint.root.shape[-2:]
    present = presence(values)
    work = beside(joint.root, np.eye(rows, count))  # The identity records the row operations.
    if not present.all():
        work = above(work[..., :count, :] * present[..., None], work[..., count:, :])
    start, careful = work.copy(), scale is not None
    lower = eliminate(work, count, columns, careful=careful)
    spread = np.linalg.diagonal(lower[..., :count, :])
    if not careful:
        kept = np.concatenate([spread, np.abs(work[..., count:, :columns]).max(-1)], axis=-1)
        if (kept < STEEP * np.abs(lower).max(-1, initial=0)).any():
            work = start
            spread = np.linalg.diagonal(eliminate(work, count, columns, careful=True)[..., :count, :])
    spread = np.where(spread == 0, np.inf, spread)

    used = spread != np.inf
    operations = work[..., :count, columns:]
    gain = -work[..., count:, columns:]
    root = work[..., count:, :columns]
    whitener = operations / spread[..., None]
    log_determinant = 2 * np.log(np.where(used, spread, 1)).sum(-1)
    innovation = np.where(present, values - joint.mean[..., :count], 0)
    impossible = np.zeros((), dtype=bool)
    if scale is not None and (present & ~used).any():
        relations = np.where(used[..., None], 0, operations)
        size = np.where(present, np.abs(values) + np.abs(joint.mean[..., :count]) + scale, 0)
        broken = np.abs(apply(relations, innovation)) > CANCELLATION * apply(np.abs(relations), size)
        impossible = np.asarray(broken.any(-1))
        projector, log_volume = _onto_support(relations, present & ~used)
        gain = gain @ projector
        whitener = whitener @ projector
        log_determinant = log_determinant + log_volume

    whitened, rank = apply(whitener, innovation), used.sum(-1)
    with np.errstate(over="ignore"):
        log_likelihood = -(np.vecdot(whitened, whitened) + (log_determinant + rank * LOG_2PI)) / 2
    belief = Belief(joint.mean[..., count:] + apply(gain, innovation), root)
    return Update(belief, gain, whitener, whitened, rank, log_likelihood, impossible)


def _onto_support(relations: Array, redundant: Mask) -> tuple[Array, Array]:
    """Return what turns "skip the redundant values" into the Moore–Penrose inverse of `S`.

    That is the orthogonal projector on the innovations that obey `relations`, and the term that
    completes the logarithm of the pseudo-determinant.
    """
    identity = np.eye(relations.shape[-1])
    basis, triangle = np.linalg.qr(above(relations.mT, identity * ~redundant[..., None]))
    normals = basis[..., : len(identity), :]
    return identity - normals @ normals.mT, 2 * np.log(np.abs(np.linalg.diagonal(triangle))).sum(-1)
