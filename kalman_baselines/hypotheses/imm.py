"""The interacting multiple model filter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kalman_baselines.arrays import Array
from kalman_baselines.core.mixtures import logarithm, merge, normalize, reweigh
from kalman_baselines.core.roots import Belief, widen
from kalman_baselines.core.update import correct
from kalman_baselines.filtering.filter import Filter, Outcome
from kalman_baselines.filtering.recursion import advance_plain
from kalman_baselines.models.checks import ModeChain, require_fixed
from kalman_baselines.models.model import Model
from kalman_baselines.models.results import Gaussian


class _Modes(NamedTuple):
    beliefs: Belief  #: One per mode, along the last leading axis.
    log_weights: Array


class IMMFilter(Filter[_Modes]):
    """One Kalman filter per mode, mixed before every step. `Result.weights` holds the modes' probabilities.

    The mode at row `k` governs the motion into `x_k` and the measurement of it.

    Parameters
    ----------
    models
        One `Model` for each mode, all with the same `n` states and `m` outputs.
    prior
        The law of the state at row 0: a mean `(n,)` and a covariance `(n, n)`, in the states' units.
    transition_probabilities
        `(modes, modes)`. Entry `[i, j]` is the probability of mode `j` at `k + 1` given mode `i` at `k`.
    initial_probabilities
        `(modes,)`, of the mode at row 0.
    frozen
        Hold the modes' probabilities at their initial values, as Luo et al. (2008) do in Example 3.

    Examples
    --------
    >>> import kalman_baselines as kb
    >>> models = [kb.Model(1.0, [kb.Sensor(1.0, 1.0)], process_cov=q) for q in (0.01, 100.0)]
    >>> prior, chain = kb.Gaussian(0.0, 1.0), [[0.9, 0.1], [0.1, 0.9]]
    >>> kb.IMMFilter(models, prior, chain, [0.5, 0.5]).run([0.0, 20.0]).weights.round(3).tolist()
    [[0.5, 0.5], [0.0, 1.0]]
    """

    def __init__(
        self,
        models: Sequence[Model],
        prior: Gaussian,
        transition_probabilities: Any,
        initial_probabilities: Any,
        *,
        frozen: bool = False,
    ) -> None:
        self._chain, self._frozen = ModeChain(models, transition_probabilities, initial_probabilities), frozen
        super().__init__(self._chain.models[0], prior)

    def _advance(
        self, state: _Modes | None, step: int, values: Array, last_input: Array | None
    ) -> tuple[_Modes, Outcome]:
        start = log_weights = logarithm(self._chain.initial)
        if state is not None:
            # Row j holds the probabilities of having come from each mode, given mode j now.
            origins, log_weights = normalize(
                logarithm(self._chain.jumps(step - 1)).T + state.log_weights[..., None, :]
            )
        updates = []
        for j, model in enumerate(self._chain.models):
            belief, reading = self._initial, model.reading_at(step, values)
            if state is not None:
                mixed = merge(np.exp(origins[..., j, :]), state.beliefs)
                belief = advance_plain(mixed, model.motion_at(step - 1), last_input).compressed()
            require_fixed(reading.spreads)
            updates.append(correct(belief, reading.matrix, reading.root, values, exact=reading.exact))

        fits = [(u.log_likelihood, u.rank, u.impossible) for u in updates]
        log_weights, evidence = reweigh(
            log_weights, *(_by_mode(part, -1) for part in zip(*fits, strict=True))
        )
        columns = max(u.belief.root.shape[-1] for u in updates)
        beliefs = Belief(
            _by_mode([u.belief.mean for u in updates], -2),
            _by_mode([widen(u.belief.root, columns) for u in updates], -3),
        )
        log_weights = start if self._frozen else log_weights
        weights = np.exp(log_weights)
        return _Modes(beliefs, log_weights), Outcome(merge(weights, beliefs), evidence, weights=weights)


def _by_mode(parts: Sequence[Any], axis: int) -> Any:
    return np.stack(np.broadcast_arrays(*parts), axis=axis)
