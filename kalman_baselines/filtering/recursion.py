"""The time update, and the white noises that stand in for random matrices.

With `F = F̄ + F̃`, the term `F̃ x` is white and uncorrelated with the past (Luo et al. 2008, Lemma 2).
Its covariance needs `E[x x']`, so the unconditional law of the state is carried along as `moments`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.roots import Belief, apply, beside, compress, stack, transform, widen
from kalman_baselines.errors import UnsupportedModelError
from kalman_baselines.models.checks import require_fixed
from kalman_baselines.models.random_matrices import Driver
from kalman_baselines.models.stages import Motion, Reading, Spreads


class SensorNoise(NamedTuple):
    """All the noise of a reading: `root η`."""

    root: Array
    columns: dict[object, int]  #: Where the part of η that belongs to each random source starts.
    carried: bool  #: Whether η stays in the belief for the coming motion.


class ProcessNoise(NamedTuple):
    """All the noise of a motion: `shared η + own ζ`, with the η that the belief carries."""

    shared: Array
    own: Array


def spread_root(spread: Array, moments: Belief, last_input: Array | None = None) -> Array:
    """Return a root of `E[M̃ x x' M̃']`, with one group of columns for each term of `M̃`."""
    n = moments.mean.shape[-1]
    second = beside(moments.mean[..., None], moments.root)
    if last_input is not None and spread.shape[-1] > n:
        known = Belief(last_input, np.zeros((last_input.shape[-1], moments.root.shape[-1])))
        both = stack(moments, known)
        second = beside(both.mean[..., None], both.root)
    terms = np.moveaxis(spread @ second[..., None, :, :], -3, -2)
    return terms.reshape(*terms.shape[:-2], len(spread) * second.shape[-1])


def _roots(spreads: Spreads, moments: Belief | None, last_input: Array | None = None) -> Spreads:
    if any(isinstance(source, Driver) for source in spreads):
        raise UnsupportedModelError(
            "Moving-average matrices need MovingAverageFilter, and must be such from step 0 on."
        )
    if moments is None:
        require_fixed(spreads)
        return {}
    return {source: spread_root(spread, moments, last_input) for source, spread in spreads.items()}


def sensor_noise(reading: Reading, moments: Belief | None, coupled: bool) -> SensorNoise:
    """Return `w + H̃ x`."""
    if not reading.spreads:
        return SensorNoise(reading.root, {}, coupled)
    root, columns = reading.root, {}
    for source, extra in _roots(reading.spreads, moments).items():
        columns[source] = root.shape[-1]
        root = beside(root, extra)
    return SensorNoise(root if coupled else compress(root), columns, coupled)


def process_noise(
    motion: Motion, last: SensorNoise, moments: Belief | None, last_input: Array | None
) -> ProcessNoise:
    """Return `G v + F̃ x`, split by whether the `last` reading saw it."""
    width = last.root.shape[-1] if last.carried else 0
    shared, own = widen(motion.shared, width) if width else motion.shared, motion.root
    for source, extra in _roots(motion.spreads, moments, last_input).items():
        if source not in last.columns:
            own = beside(own, extra)
        elif last.carried:
            shared = shared + widen(
                beside(np.zeros((len(motion.matrix), last.columns[source])), extra), width
            )
        else:
            raise UnsupportedModelError(
                "The transition and a sensor share randomness, but not at step 0. Tie them from the start."
            )
    return ProcessNoise(shared, own)


def advance(belief: Belief, motion: Motion, noise: ProcessNoise, last_input: Array | None) -> Belief:
    """Move `[x; others; η]` on to `[F x + B u + noise; others]`. The root gains the columns `noise.own`."""
    n, rows, carried = len(motion.matrix), belief.mean.shape[-1], noise.shared.shape[-1]
    matrix, sources = motion.matrix, belief.rows(slice(n))
    if carried:
        matrix, sources = beside(matrix, noise.shared), stack(sources, belief.rows(slice(-carried, None)))
    mean, root = apply(matrix, sources.mean), transform(matrix, sources.root)
    if motion.input_gain is not None and last_input is not None:
        mean = mean + apply(motion.input_gain, last_input)
    moved = Belief(mean, beside(root, noise.own))
    if rows == n + carried:
        return moved
    others = belief.rows(slice(n, rows - carried))
    return stack(moved, Belief(others.mean, widen(others.root, moved.root.shape[-1])))


def advance_plain(belief: Belief, motion: Motion, last_input: Array | None) -> Belief:
    """Like `advance`, for a motion with fixed matrices whose noise no reading has seen."""
    require_fixed(motion.spreads)
    return advance(belief, motion, ProcessNoise(motion.shared, motion.root), last_input)


def advance_moments(
    moments: Belief | None, motion: Motion, noise: ProcessNoise, last_input: Array | None
) -> Belief | None:
    """Move the unconditional law of the state on by one step."""
    if moments is None:
        return None
    whole = ProcessNoise(noise.shared[..., :0], beside(noise.shared, noise.own))
    with np.errstate(over="ignore", invalid="ignore"):  # An unstable model may never need its moments.
        return advance(moments, motion, whole, last_input).compressed()
