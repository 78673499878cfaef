"""One Kalman filter per sensor, with all the cross-covariances of their errors.

The filters' roots are kept over the same columns, so the cross-covariance of two of them is the product
of their roots, and no separate recursion is needed for it.
"""

from __future__ import annotations

from collections.abc import Sequence

from kalman_baselines.arrays import Array
from kalman_baselines.core.roots import Belief, stack
from kalman_baselines.core.update import correct
from kalman_baselines.filtering.recursion import ProcessNoise, SensorNoise, advance
from kalman_baselines.models.stages import Motion, Reading


def advance_all(
    bank: Sequence[Belief], motion: Motion, noise: ProcessNoise, last_input: Array | None
) -> list[Belief]:
    """Predict with every filter, and shorten their roots together."""
    joint = stack(*(advance(belief, motion, noise, last_input) for belief in bank)).compressed()
    rows = joint.mean.shape[-1] // len(bank)
    return [joint.rows(slice(i * rows, (i + 1) * rows)) for i in range(len(bank))]


def correct_all(
    bank: Sequence[Belief], outputs: Sequence[slice], reading: Reading, noise: SensorNoise, values: Array
) -> list[Belief]:
    """Update filter `i` with the values in `outputs[i]`."""
    return [
        correct(
            belief,
            reading.matrix[rows],
            noise.root[..., rows, :],
            values[..., rows],
            exact=reading.exact,
            carry=noise.carried,
        ).belief
        for belief, rows in zip(bank, outputs, strict=True)
    ]
