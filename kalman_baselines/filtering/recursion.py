"""The Kalman recursion and its smoother, on which all optimal filters for white noises are built.

White noises stand in for random matrices. With `F = F̄ + F̃`, the term `F̃ x` is white and uncorrelated with the
past (Luo et al. 2008, Lemma 2). Its covariance needs `E[x x']`, so the unconditional law of the state is
carried along as `moments`.

A bank has one filter per sensor. Their roots are kept over the same columns, so the cross-covariance of two
of them is the product of their roots, and no separate recursion is needed for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.roots import Belief, apply, beside, compress, gram, stack, transform, widen
from kalman_baselines.core.update import correct
from kalman_baselines.errors import UnsupportedModelError
from kalman_baselines.filtering.filter import Filter, Outcome, collect
from kalman_baselines.models.checks import input_before, read_data, require_fixed
from kalman_baselines.models.model import Model, Motion, Reading, Spreads, System
from kalman_baselines.models.random_matrices import Driver
from kalman_baselines.models.results import Gaussian, Result, overflow_checked, require_finite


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
        return self._measurement_update(time_update(self, state, step, last_input, values), step, values)

    def _measurement_update(self, track: Track, step: int, values: Array) -> tuple[Track, Outcome]:
        """A subclass may have its own form of `measurement_update`."""
        return measurement_update(self, track, values)

    def _report(
        self, track: Track, belief: Belief, log_likelihood: Array, nis: Array
    ) -> tuple[Track, Outcome]:
        return track._replace(belief=belief), Outcome(
            belief.rows(slice(self.model.state_size)), log_likelihood, nis
        )

    def _link(self, last: Link | None, step: int, values: Array, last_input: Array | None) -> Link:
        """Filter one row, with the white coordinates of its prediction riding along."""
        n = self._initial.mean.shape[-1]
        track = time_update(self, last.track if last else None, step, last_input, values)
        predicted = Belief(track.belief.mean[..., :n], track.belief.root[..., :n, :n])
        earlier = track.belief.rows(slice(n, None)) if last else None
        riding = stack(predicted, Belief(np.zeros(n), np.eye(n)))
        return Link(
            predicted, earlier, *self._measurement_update(track._replace(belief=riding), step, values)
        )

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


def time_update(
    kalman: LinearFilter,
    track: Track | None,
    step: int,
    last_input: Array | None,
    values: Array | None = None,
) -> Track:
    """Return the track before the measurement of row `step`, from that after the row before."""
    reading = kalman._system.reading_at(step, values)
    if track is None:
        belief, moments = kalman._initial, initial_moments(kalman.model, kalman._initial, kalman._uses)
    else:
        motion = kalman._system.motion_at(step - 1)
        noise = process_noise(motion, track.noise, track.moments, last_input)
        belief = advance(track.belief, motion, noise, last_input).compressed()
        moments = advance_moments(track.moments, motion, noise, last_input)
    return Track(belief, moments, reading, sensor_noise(reading, moments, kalman._system.coupled))


def measurement_update(kalman: LinearFilter, track: Track, values: Array) -> tuple[Track, Outcome]:
    """Return the track after its row's measurement, and what to report."""
    belief, _, reading, noise = track
    update = correct(belief, reading.matrix, noise.root, values, exact=reading.exact, carry=noise.carried)
    return kalman._report(track, update.belief, update.log_likelihood, update.nis)


def initial_moments(model: Model, initial: Belief, uses: Sequence[str]) -> Belief | None:
    """Return the moments to start from, or None if no random matrix can come up."""
    return initial if "randomness" in uses and (model.is_random or model.varies) else None
