"""Check the inputs that a user gives for a model."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from setvalued.arrays import Array, as_series, as_vector, require_finite
from setvalued.errors import ModelError
from setvalued.models.model import BaseModel


def input_row(model: BaseModel, value: ArrayLike | None, name: str) -> Array:
    """Check the input of one motion."""
    if value is None:
        return input_rows(model, None, 1, name)[0]
    _require_input_gain(model, value, name)
    return as_vector(value, name, model.input_size)


def input_rows(model: BaseModel, inputs: ArrayLike | None, motions: int, name: str = "inputs") -> Array:
    """Check the inputs of several motions. One more row, which acts on nothing, may follow."""
    if inputs is None:
        if model.input_size and motions:
            raise ModelError(f"The model has an input_gain, so {name} is needed. Pass zeros for no input.")
        return np.zeros((motions, model.input_size))
    _require_input_gain(model, inputs, name)
    rows = as_series(inputs, name, model.input_size)
    if len(rows) not in (motions, motions + 1):
        raise ModelError(f"{name} has {len(rows)} rows, but must have {motions} or {motions + 1}.")
    return require_finite(rows[:motions], name)


def _require_input_gain(model: BaseModel, inputs: ArrayLike, name: str) -> None:
    if not model.input_size and np.size(inputs):
        raise ModelError(f"{name} was given, but the model has no input_gain. Add one, or drop {name}.")
