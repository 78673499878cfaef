"""Write a model, its data and its sets as the JSON values of a proof."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from setvalued.arrays import Array
from setvalued.models import BaseModel, ScalarBlock
from setvalued.models.stage import Stage
from setvalued.proofs.checker.chain import FORMAT
from setvalued.sets import Box, Set

if TYPE_CHECKING:
    from setvalued.bounding.premises import Reading


def write_problem(model: BaseModel, initial: Set, readings: Sequence[Reading]) -> dict[str, Any]:
    """Return all of a proof but its steps. A stage that varies becomes a list with one entry per step."""

    def dynamics(step: int) -> dict[str, Any]:
        inputs = {"input_gain": model.input_gain_at(step).tolist()} if model.input_size else {}
        return _write_stage("transition", model.at(step)) | inputs

    varies = model._stages.varies or callable(model.input_gain)
    written: dict[str, Any] = {
        "states": list(model.states),
        "dynamics": [dynamics(k) for k in range(len(readings) - 1)] if varies else dynamics(0),
        "sensors": [],
    }
    for name, sensor in zip(model.sensor_names, model.sensors, strict=True):
        steps = range(len(readings) if sensor.varies else 1)
        stages = [{"name": name} | _write_stage("observation", sensor.at(k)) for k in steps]
        written["sensors"].append(stages if sensor.varies else stages[0])
    if model.state_bounds is not None:
        written["state_bounds"] = write_set(model.state_bounds)
    data = {
        "measurements": [_with_gaps(reading.measurement) for reading in readings],
        "inputs": [reading.last_input.tolist() for reading in readings[1:]],
    }
    return {"format": FORMAT, "model": written, "initial": write_set(initial), "data": data}


def write_set(region: Set) -> dict[str, Any]:
    """Return a box or an ellipsoid."""
    if isinstance(region, Box):
        return {"lower": _with_gaps(region.lower), "upper": _with_gaps(region.upper)}
    return {"center": region.center.tolist(), "shape_matrix": region.shape_matrix.tolist()}


def as_text(problem: dict[str, Any], steps: Sequence[dict[str, Any]]) -> str:
    """Return the text of a proof, with a line for each part of the problem and for each step."""
    head = "".join(f'"{key}": {json.dumps(value, allow_nan=False)},\n' for key, value in problem.items())
    lines = ",\n".join(json.dumps(step, allow_nan=False) for step in steps)
    return f'{{\n{head}"steps": [\n{lines}\n]\n}}\n'


def _with_gaps(values: Array) -> list[float | None]:
    """Write a missing value or an infinite side as null."""
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _write_stage(role: str, stage: Stage) -> dict[str, Any]:
    written: dict[str, Any] = {role: stage.matrix.tolist()}
    if stage.noises:
        (noise,) = stage.noises
        written |= {"noise_gain": stage.noise_gain.tolist(), "noise": write_set(noise)}
    if (lfr := stage.uncertainty) is not None:
        silent = np.zeros((len(lfr.right), stage.noise_gain.shape[1]))
        written["uncertainty"] = {
            "left": lfr.left.tolist(),
            "right": lfr.right.tolist(),
            "right_noise": (silent if lfr.right_noise is None else lfr.right_noise).tolist(),
            "feedthrough": lfr.feedthrough.tolist(),
            "blocks": [
                {"scalar": block.size}
                if isinstance(block, ScalarBlock)
                else {"full": [block.rows, block.cols]}
                for block in lfr.blocks
            ],
        }
    return written
