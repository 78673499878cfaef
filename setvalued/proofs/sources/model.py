"""Compare a model file with the model that a proof assumes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from setvalued.arrays import EPSILON, Array
from setvalued.files.errors import quote
from setvalued.files.modelfile import ModelFile
from setvalued.models import BaseModel, ContinuousModel
from setvalued.proofs.checker.document import Document
from setvalued.proofs.sources.record import Mismatch, Record, as_json, requirements_as_json
from setvalued.proofs.writing import write_dynamics, write_outliers, write_sensor, write_set

#: The release that wrote format 1 rounded a file's sets to the nearest floats, and not outward.
FIRST_FORMAT_ROUNDING = 4 * EPSILON
#: These parts of a layout say which numbers of a log are the data.
COMPARED = ("channels", "inputs", "time", "bounds", "pair_by", "hold_inputs")


class ModelCheck:
    """Compares what is fixed at once, and the stages that vary at each step. It raises `Mismatch`."""

    def __init__(self, document: Document, file: ModelFile, name: str, record: Record | None) -> None:
        self._name, self._problem, model, stated = (
            name,
            document.problem,
            file.model,
            document.parts["model"],
        )
        for sensor, label in zip(model.sensors, model.sensor_names, strict=True):
            if sensor.delay:
                raise Mismatch(f"{name}: sensor {quote(label)} has a delay, but in the proof it has none.")
        self._outputs = model.outputs
        self._rounding = FIRST_FORMAT_ROUNDING if document.problem.format == 1 else 0.0
        limits = None if model.state_bounds is None else write_set(model.state_bounds)
        self._require("states", list(model.states), stated["states"])
        self._require("[initial]", write_set(file.initial), document.parts["initial"])
        self._require("[state_bounds]", limits, stated.get("state_bounds"))
        self._require(
            "[dynamics], continuous", isinstance(model, ContinuousModel), document.problem.continuous
        )
        self._require("whether [dynamics] has a time_unit", bool(model.time_unit), document.problem.timed)
        self._require("the number of sensors", len(model.sensors), len(stated["sensors"]))
        self._require("the sensors' outliers", write_outliers(model), document.problem.outliers)
        if record is not None:
            recorded = record.layout
            self._require("units", list(file.units), list(record.units))
            self._require(
                "requirements",
                requirements_as_json(file.requirements),
                requirements_as_json(record.requirements),
            )
            ours, theirs = as_json(file.layout), as_json(recorded)
            for key in COMPARED:
                self._require(f"the log's {key}", ours.get(key), theirs.get(key))
            self._require("[dynamics], time_unit", file.layout.dialect.time_unit, recorded.dialect.time_unit)
        self._stages: list[Any] = [
            stage if isinstance(stage, dict) else iter(stage)
            for stage in (stated["dynamics"], *stated["sensors"])
        ]

    def check_step(self, step: int, model: BaseModel) -> None:
        """Compare the stages of the next step. `model` is the file's, with any bounds that its log gives."""
        for i, stage in enumerate(self._stages, -1):
            varies = isinstance(stage, Iterator) or (model if i < 0 else model.sensors[i]).varies
            if (step and not varies) or (
                i < 0 and isinstance(stage, Iterator) and step + 1 == self._problem.steps
            ):
                continue
            place = "[dynamics]" if i < 0 else f"sensor {quote(model.sensor_names[i])}"
            ours = (
                write_dynamics(model, step, (), None)
                if i < 0
                else write_sensor(
                    model, i, step, self._measurement(step) if model.sensors[i].varies else None, ()
                )
            )
            theirs = next(stage) if isinstance(stage, Iterator) else stage
            self._require(place + f" at step {step}" * varies, ours, theirs)

    def _measurement(self, step: int) -> Array:
        values = [np.nan if value is None else float(value) for value in self._problem.measurements[step]]
        return np.array(values + [np.nan] * self._outputs)  # With too few, a stage will differ.

    def _require(self, place: str, ours: Any, theirs: Any, size: Any = 0.0) -> None:
        """`size` is that of a box's farther side along the same axis, or a list of those."""
        if ours == theirs:
            return
        if isinstance(ours, dict) and isinstance(theirs, dict):
            corners = [ours[key] for key in ("lower", "upper") if isinstance(ours.get(key), list)]
            sizes = [max(abs(side or 0.0) for side in sides) for sides in zip(*corners, strict=True)]
            for key in ours | theirs:
                self._require(f"{place}, {key}", ours.get(key), theirs.get(key), sizes or 0.0)
        elif isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
            for k, pair in enumerate(zip(ours, theirs, strict=True)):
                self._require(f"{place}[{k}]", *pair, size[k] if isinstance(size, list) else size)
        elif not (
            isinstance(ours, float)
            and isinstance(theirs, float)
            and abs(ours - theirs) <= self._rounding * max(abs(ours), size)
        ):
            raise Mismatch(
                f"{self._name}: {place} is {_shown(ours)}, but in the proof it is {_shown(theirs)}."
            )


def _shown(value: Any) -> str:
    return "absent" if value is None else f"{value!r:.200}"
