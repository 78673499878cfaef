"""The filter for matrices that are random and independent from step to step (Luo et al., 2008).

Its distributed form loses nothing, though the center sees local estimates, and never a measurement.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array, Mask
from kalman_baselines.core.roots import Belief, apply, beside, deviations, gram, reciprocal, transform
from kalman_baselines.core.update import correct, presence
from kalman_baselines.errors import ModelError, RankConditionError
from kalman_baselines.filtering.filter import Filter, Outcome
from kalman_baselines.filtering.recursion import LinearFilter, Track, measurement_update, time_update
from kalman_baselines.models.model import Model, sensor_label
from kalman_baselines.models.results import Gaussian, overflow_checked, to_belief, to_gaussian
from kalman_baselines.tolerances import READABLE


class RandomMatrixFilter(LinearFilter):
    """The best linear estimate when matrices are random (Luo et al. 2008, Theorem 1).

    It is a Kalman filter on the mean matrices, whose noises grow by `E[F̃ x x' F̃']` and `E[H̃ x x' H̃']`.
    That covers false alarms and dynamics that switch independently at every step.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model = kb.Model(1.0, [kb.Sensor(kb.RandomMatrix(1.0, 2.0), 1.0)], process_cov=0.0)
    >>> kb.RandomMatrixFilter(model, kb.Gaussian(0.0, 1.0)).run([4.0]).mean.round(6).tolist()
    [[1.0]]
    """

    _uses = ("randomness", "process_correlation")


class Report(NamedTuple):
    """What a local filter sends to the center."""

    predicted: Belief
    updated_mean: Array
    present: Mask
    nis: Array | None = None  #: Needed only for the likelihood, and only if the local gain is singular.


class _Network(NamedTuple):
    center: Track
    nodes: tuple[Track, ...] | None  #: None once the local filters run elsewhere.


class DistributedKalmanFilter(Filter[_Network]):
    """The centralized estimate, built from local estimates alone (Luo et al. 2008, equations 20 and 23).

    Each sensor has its own `RandomMatrixFilter` on `model.only(i)`. Its move from prediction to estimate
    is `K_i (y_i − H̄_i x̂_i)`, which the center solves for `y_i`. The result is exact even for correlated
    sensors, provided that every mean observation `H̄_i` has full row rank. A sensor whose values are NaN
    sends nothing, so sensors may be asynchronous.

    Parameters
    ----------
    model
        A `Model` with `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.

    Raises
    ------
    RankConditionError
        At the first row where the rank condition fails.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)] * 2, process_cov=0.0), kb.Gaussian(0.0, 1.0)
    >>> kb.DistributedKalmanFilter(model, prior).run([[2.0, 4.0]]).mean.round(6).tolist()
    [[2.0]]
    """

    _uses = ("randomness", "process_correlation")

    def __init__(self, model: Model, prior: Gaussian) -> None:
        super().__init__(model, prior)
        self._center = RandomMatrixFilter(model, prior)
        self._nodes = [RandomMatrixFilter(model.only(i), prior) for i in range(len(model.sensors))]

    @overflow_checked
    def fuse(self, reports: Sequence[tuple[Gaussian, Gaussian] | None], last_input: Any = None) -> Gaussian:
        """Like `step`, for local filters that run elsewhere.

        Parameters
        ----------
        reports
            For each sensor its `(prediction, estimate)`, two `Gaussian` of `n` states, after using all its
            outputs; or None if it is silent. A local prediction is the prior at row 0, and afterwards comes
            from `predict(1)`.
        last_input
            `(p,)`, the input that acted since the row before. None acts before row 0.

        Examples
        --------
        >>> import kalman_baselines as kb
        >>> model, prior = kb.Model(1.0, [kb.Sensor(1.0, 1.0)] * 2, process_cov=0.0), kb.Gaussian(0.0, 1.0)
        >>> local = kb.RandomMatrixFilter(model.only(0), prior).step(3.0)
        >>> kb.DistributedKalmanFilter(model, prior).fuse([(prior, local), None]).mean.round(6).tolist()
        [1.5]
        """
        if len(reports) != len(self._nodes):
            raise ModelError(
                f"reports needs an entry for each of the {len(self._nodes)} sensors; None if silent."
            )
        n, last = self.model.state_size, None if self._state is None else self._state.center
        messages = [
            None
            if pair is None
            else Report(
                to_belief(pair[0], n, "A prediction"),
                to_belief(pair[1], n, "An estimate").mean,
                np.ones(s.size, bool),
            )
            for pair, s in zip(reports, self.model.sensors, strict=True)
        ]
        center, outcome = self._fuse(last, self._row, messages, self._read_input(last_input))
        estimate = to_gaussian(outcome.belief, self._row)
        self._state, self._row = _Network(center, None), self._row + 1
        return estimate

    def _advance(
        self, state: _Network | None, step: int, values: Array, last_input: Array | None
    ) -> tuple[_Network, Outcome]:
        if state is not None and state.nodes is None:
            raise ModelError("After fuse, the local filters here are out of date. Go on with fuse, or reset.")
        nodes, reports = [], []
        for i, (node, rows) in enumerate(zip(self._nodes, self.model.sensor_slices, strict=True)):
            predicted = time_update(
                node, state.nodes[i] if state and state.nodes else None, step, last_input, values[..., rows]
            )
            track, local = measurement_update(node, predicted, values[..., rows])
            nodes.append(track)
            reports.append(
                Report(predicted.belief, local.belief.mean, presence(values[..., rows]), local.nis)
            )
        center, outcome = self._fuse(state.center if state else None, step, reports, last_input)
        return _Network(center, tuple(nodes)), outcome

    def _forecast(self, state: _Network, step: int, last_input: Array | None) -> tuple[_Network, Outcome]:
        nothing = self._read_row(None)
        predicted = time_update(self._center, state.center, step, last_input, nothing)
        center, outcome = measurement_update(self._center, predicted, nothing)
        return _Network(center, None), outcome

    def _fuse(
        self, last: Track | None, step: int, reports: Sequence[Report | None], last_input: Array | None
    ) -> tuple[Track, Outcome]:
        measured = np.full(self.model.output_size, np.nan)
        for report, rows in zip(reports, self.model.sensor_slices, strict=True):
            if report is not None:
                measured[rows][np.atleast_2d(report.present).any(axis=0)] = 0
        track = time_update(self._center, last, step, last_input, measured)
        parts, unseen = [], np.zeros(())
        for i, report in enumerate(reports):
            if report is None or not report.present.any():
                parts.append(np.full(self.model.sensors[i].size, np.nan))
                continue
            values, nis = self._recover(track, step, i, report)
            parts.append(values)
            unseen = unseen + nis
        track, outcome = measurement_update(
            self._center, track, beside(*(part[..., None, :] for part in parts))[..., 0, :]
        )
        assert outcome.nis is not None
        return track, outcome._replace(
            log_likelihood=outcome.log_likelihood - unseen / 2, nis=outcome.nis + unseen
        )

    def _recover(self, track: Track, step: int, index: int, report: Report) -> tuple[Array, Array]:
        """Return values that explain a local move, and the part of the local NIS that it hides."""
        rows, (predicted, updated, present, nis) = self.model.sensor_slices[index], report
        H, noise = track.reading.matrix[rows], track.noise.root[..., rows, :]
        if (_row_rank(H * present[..., None]) < present.sum(-1)).any():
            raise RankConditionError(
                f"Step {step}: the observation of {sensor_label(self.model, index)} lacks full row rank, so "
                "its local estimate does not determine its measurement. Split it into several sensors, or "
                "use RandomMatrixFilter on the measurements."
            )
        local = correct(predicted, H, noise, np.where(present, 0.0, np.nan), exact=track.reading.exact)
        outputs = beside(transform(H, predicted.root), noise)
        innovation_root = outputs @ (local.whitener @ outputs).mT
        size = np.abs(predicted.mean).reshape(-1, H.shape[-1]).max(axis=0)
        unit = reciprocal(deviations(predicted.root) + READABLE * size)  # A large mean hides a tiny move.
        left, strength, right = np.linalg.svd(
            unit[..., None] * (local.gain @ innovation_root), full_matrices=False
        )
        readable = strength > READABLE
        lost = readable.sum(-1) < local.rank
        if lost.any() and _correlated(track, rows):
            raise RankConditionError(
                f"Step {step}: the local gain of {sensor_label(self.model, index)} lacks full rank, so its "
                "estimate hides noise that others are correlated with. Use a full-rank prior, or "
                "RandomMatrixFilter."
            )
        moved = apply(left.mT, unit * (updated - predicted.mean)) * reciprocal(strength * readable)
        values = apply(H, predicted.mean) + apply(innovation_root @ right.mT, moved)
        unseen = np.zeros(()) if nis is None else np.where(lost, nis - np.vecdot(moved, moved), 0)
        return np.where(present, values, np.nan), unseen


def _row_rank(matrix: Array) -> Array:
    """Return the rank, whatever the units of the rows and columns."""
    for _ in range(2):
        matrix = matrix * reciprocal(deviations(matrix))[..., None]
        matrix = matrix * reciprocal(deviations(matrix.mT))[..., None, :]
    return np.linalg.matrix_rank(matrix)


def _correlated(track: Track, rows: slice) -> bool:
    """Whether these outputs' noise is correlated with that of the other outputs or of the process."""
    root = track.noise.root
    correlation = gram(root * reciprocal(deviations(root))[..., None])[..., rows, :]
    correlation[..., rows] = 0
    return track.noise.carried or bool((np.abs(correlation) > READABLE).any())
