"""The Kalman recursion and its smoother, on which all optimal filters for white noises are built."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.roots import Belief, apply, beside, compress, gram, stack, transform
from kalman_baselines.core.update import correct
from kalman_baselines.filtering.filter import Filter, Outcome, collect
from kalman_baselines.filtering.recursion import (
    SensorNoise,
    advance,
    advance_moments,
    process_noise,
    sensor_noise,
)
from kalman_baselines.models.checks import input_before, read_data
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Gaussian, Result, overflow_checked, require_finite
from kalman_baselines.models.stages import Reading, System


class Track(NamedTuple):
    """A linear filter at one row, before or after its measurement."""

    belief: Belief  #: The state first. After a measurement, any carried noise comes last.
    moments: Belief | None  #: The unconditional law of the state, if matrices may be random.
    reading: Reading
    noise: SensorNoise


class Link(NamedTuple):
    """One row of a forward pass, as the smoother needs it."""

    predicted: Belief  #: `x_k = mean + root ξ_k`, given the rows before `k`.
    earlier: Belief | None  #: `ξ_{k−1}` given those rows, over the columns `[ξ_k, independent rest]`.
    track: Track  #: After row `k`, with the belief `[x_k; ξ_k; carried noise]`.
    outcome: Outcome


class LinearFilter(Filter[Track]):
    """Predict, then correct (Zhu 2012, Theorems 1 and 3)."""

    def __init__(self, model: Model, prior: Gaussian) -> None:
        super().__init__(model, prior)
        self._system: System = model

    @overflow_checked
    def smooth(self, measurements: Any, inputs: Any = None) -> Result:
        """Like `run`, but estimate every state from all rows, the later ones included.

        Parameters
        ----------
        measurements
            `(steps, m)` or `(runs, steps, m)`, the sensors' outputs side by side, each in its own unit. NaN
            marks a missing value.
        inputs
            `(steps, p)` or `(runs, steps, p)`, in the inputs' units, if the model has any. Row `k` acts from
            `k` to `k + 1`.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> kb.KalmanFilter(model, prior).smooth([3.0, 3.0]).mean.round(6).tolist()
        [[2.0], [2.0]]
        """
        values, drive = read_data(self.model, measurements, inputs)
        links: list[Link] = []
        for step in range(values.shape[-2]):
            links.append(
                self._link(
                    links[-1] if links else None, step, values[..., step, :], input_before(drive, step)
                )
            )
            require_finite(links[-1].outcome.belief.mean, gram(links[-1].outcome.belief.root), step)
        return collect(self._backward(links), values, self.model.state_size)

    def _advance(
        self, state: Track | None, step: int, values: Array, last_input: Array | None
    ) -> tuple[Track, Outcome]:
        return self.measurement_update(self.time_update(state, step, last_input, values), step, values)

    def time_update(
        self, track: Track | None, step: int, last_input: Array | None, values: Array | None = None
    ) -> Track:
        """Return the track before the measurement of row `step`, from that after the row before."""
        reading = self._system.reading_at(step, values)
        if track is None:
            belief, moments = self._initial, initial_moments(self.model, self._initial, self._uses)
        else:
            motion = self._system.motion_at(step - 1)
            noise = process_noise(motion, track.noise, track.moments, last_input)
            belief = advance(track.belief, motion, noise, last_input).compressed()
            moments = advance_moments(track.moments, motion, noise, last_input)
        return Track(belief, moments, reading, sensor_noise(reading, moments, self._system.coupled))

    def measurement_update(self, track: Track, step: int, values: Array) -> tuple[Track, Outcome]:
        """Return the track after the measurement of row `step`, and what to report."""
        belief, _, reading, noise = track
        update = correct(belief, reading.matrix, noise.root, values, exact=reading.exact, carry=noise.carried)
        return self._report(track, update.belief, update.log_likelihood, update.nis)

    def _report(
        self, track: Track, belief: Belief, log_likelihood: Array, nis: Array
    ) -> tuple[Track, Outcome]:
        return track._replace(belief=belief), Outcome(
            belief.rows(slice(self.model.state_size)), log_likelihood, nis
        )

    def _link(self, last: Link | None, step: int, values: Array, last_input: Array | None) -> Link:
        """Filter one row, with the white coordinates of its prediction riding along."""
        n = self._initial.mean.shape[-1]
        track = self.time_update(last.track if last else None, step, last_input, values)
        predicted = Belief(track.belief.mean[..., :n], track.belief.root[..., :n, :n])
        earlier = track.belief.rows(slice(n, None)) if last else None
        riding = stack(predicted, Belief(np.zeros(n), np.eye(n)))
        return Link(predicted, earlier, *self.measurement_update(track._replace(belief=riding), step, values))

    def _backward(self, links: Sequence[Link]) -> list[Outcome]:
        """The Rauch–Tung–Striebel pass, in white coordinates.

        There its gain is a block of an orthogonal matrix. Nothing is inverted, so singular predictions
        need no special case and rounding does not grow on the way back.
        """
        if not links:
            return []
        n, outcomes = self._initial.mean.shape[-1], []
        white = links[-1].track.belief.rows(slice(n, 2 * n))
        for predicted, earlier, _, outcome in reversed(links):
            state = Belief(
                predicted.mean + apply(predicted.root, white.mean), transform(predicted.root, white.root)
            )
            outcomes.append(outcome._replace(belief=state.rows(slice(self.model.state_size))))
            if earlier is not None:
                gain, rest = earlier.root[..., :n], earlier.root[..., n:]
                white = Belief(
                    earlier.mean + apply(gain, white.mean), compress(beside(gain @ white.root, rest))
                )
        return outcomes[::-1]


def initial_moments(model: Model, initial: Belief, uses: Sequence[str]) -> Belief | None:
    """Return the moments to start from, or None if no random matrix can come up."""
    return initial if "randomness" in uses and (model.is_random or model.varies) else None
