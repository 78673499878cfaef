"""Models that take turns, by a Markov chain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kalman_baselines.arrays import Array, matrix, probabilities
from kalman_baselines.errors import ModelError
from kalman_baselines.models.checks import require_usable
from kalman_baselines.models.model import Model
from kalman_baselines.models.varying import Varying


class ModeChain:
    """Checked models of the modes, and the Markov chain that switches between them."""

    def __init__(
        self, models: Sequence[Model], transition_probabilities: Any, initial_probabilities: Any
    ) -> None:
        self.models = tuple(models) if np.iterable(models) else ()
        if not self.models:
            raise ModelError("models must be a list with one Model for each mode.")
        for model in self.models:
            require_usable(model, "A switching model", ())
        if len({(m.state_size, m.output_size, m.input_size) for m in self.models}) > 1:
            raise ModelError(
                "The models of all modes must have the same numbers of states, outputs and inputs."
            )
        count = len(self.models)
        self.jumps = Varying(transition_probabilities, "transition_probabilities", stochastic_matrix, count)
        self.initial = probabilities(initial_probabilities, "initial_probabilities", count)


def stochastic_matrix(value: Any, name: str, count: int) -> Array:
    """Read a square matrix whose rows are probabilities."""
    return np.array(
        [probabilities(row, f"Row {i} of {name}") for i, row in enumerate(matrix(value, name, count, count))]
    )
