"""The information filter."""

from __future__ import annotations

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.roots import Belief, above, apply, beside, stack, transform, widen
from kalman_baselines.core.update import condition, with_outputs
from kalman_baselines.filtering.filter import Outcome
from kalman_baselines.filtering.recursion import LinearFilter, Track
from kalman_baselines.tolerances import STEEP


class InformationFilter(LinearFilter):
    """The Kalman filter with the update `P⁻¹ ← P⁻¹ + H' R⁻¹ H` (Zhu 2012, equations 10 and 11).

    The sum is formed in square-root form and in the white coordinates of the prediction, so a singular
    prediction is no obstacle. A sensor that is exact, or nearly so beside a vague prior, would swamp that
    sum. It gets the covariance update.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)] * 2, process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.InformationFilter(model, prior).run([[2.0, 4.0]]).mean.round(6).tolist()
    [[2.0]]
    """

    _uses = ("process_correlation",)

    def _measurement_update(self, track: Track, step: int, values: Array) -> tuple[Track, Outcome]:
        belief, _, reading, noise = track
        if reading.exact:
            return super()._measurement_update(track, step, values)
        n, columns = self.model.state_size, belief.root.shape[-1]
        innovation = values - apply(reading.matrix, belief.mean[..., :n])
        design = transform(reading.matrix, belief.root[..., :n, :])

        # Conditioning η on w = innovation − design ξ gives R^(−1/2) for the outputs that are present.
        white = Belief(np.zeros(noise.root.shape[-1]), np.eye(noise.root.shape[-1]))
        sensors = condition(with_outputs(white, noise.root, noise.root[:, :0]), 0 * innovation)
        innovation = np.nan_to_num(innovation)
        whitened_design, whitened = sensors.whitener @ design, apply(sensors.whitener, innovation)
        if np.abs(whitened_design).max() > 1 / STEEP:
            return super()._measurement_update(track, step, values)

        # The information of ξ is I + design' R⁻¹ design = triangle' triangle.
        basis, triangle = np.linalg.qr(above(whitened_design, np.eye(columns)))
        root = np.linalg.inv(triangle)
        shift = apply(root @ basis[..., : values.shape[-1], :].mT, whitened)
        misfit = whitened - apply(whitened_design, shift)
        nis = np.vecdot(shift, shift) + np.vecdot(misfit, misfit)
        log_likelihood = (
            sensors.log_likelihood - np.log(np.abs(np.linalg.diagonal(triangle))).sum(-1) - nis / 2
        )

        updated = Belief(belief.mean + apply(belief.root, shift), belief.root @ root)
        if noise.carried:
            carried = Belief(
                apply(sensors.gain, innovation - apply(design, shift)),
                beside(-sensors.gain @ design @ root, sensors.belief.root),
            )
            updated = stack(Belief(updated.mean, widen(updated.root, carried.root.shape[-1])), carried)
        return self._report(track, updated, log_likelihood, nis)
