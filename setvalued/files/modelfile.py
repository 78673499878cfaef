"""Model files: the arguments of a model, its initial set, and the columns of its log, in TOML."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from setvalued.arrays import as_floats
from setvalued.files.clock import LONG_UNITS
from setvalued.files.decimals import Written
from setvalued.files.document import Section, read_toml
from setvalued.files.errors import counted, quote
from setvalued.files.layout import Channel, Dialect, Layout
from setvalued.files.names import Column
from setvalued.files.parts import (
    ELSEWHERE,
    SENSOR_KEYS,
    columns_under,
    file_under,
    formula_reader,
    noise_arguments,
    read_lfr,
    read_sensor,
    set_under,
)
from setvalued.files.signing.keys import SIGNING_KEYS, signing_keys
from setvalued.files.stated import RowBox
from setvalued.files.text import text_encoding
from setvalued.models import (
    BaseModel,
    ContinuousModel,
    Model,
    NonlinearModel,
)
from setvalued.models.requirement import Requirement
from setvalued.models.stage import require_set
from setvalued.models.stamps import TIME_UNITS
from setvalued.sets import Set

FORMAT = 1

_TOP_KEYS = (
    "format",
    "states",
    "constants",
    "initial",
    "dynamics",
    "sensors",
    "log",
    "restart",
    *SIGNING_KEYS,
)
_SHARED_KEYS = ("continuous", "noise", "noise_gain", "input_gain", "state_bounds")
_DISCRETE_KEYS = ("transition", *_SHARED_KEYS, "uncertainty", "step", "time_unit")
_NONLINEAR_KEYS = ("next", "continuous", "noise", "state_bounds", "step", "time_unit")
_CONTINUOUS_KEYS = ("dynamics", *_SHARED_KEYS, "time_unit")
_LOG_KEYS = (
    *("time", "inputs", "truth", "truth_file", "pair_by", "sort", "time_format", "missing", "empty_rows"),
    *("separator", "decimal", "encoding", "header_line", "sheet", "hold_inputs"),
)


@dataclass(frozen=True, eq=False)
class ModelFile:
    """A `model`, the `initial` set of its state, and the layout that `read_log` follows.

    `restart` is the set that holds the state after a contradiction, if the file states one. `units` has
    a text for each state, and `provisional` tells that the bounds came from a log.
    """

    model: BaseModel
    initial: Set
    layout: Layout = field(repr=False)
    restart: Set | None = None
    provisional: bool = False
    units: tuple[str, ...] = ()
    requirements: tuple[Requirement, ...] = ()

    def model_for(self, radii: Sequence[float], first: int = 0) -> BaseModel:
        """Return the model with the bounds that a log's columns give, from its row `first` on."""
        sensors, start, stride = list(self.model.sensors), 0, len(self.layout.bounds)
        boxes = []
        for i, sensor in enumerate(sensors):
            if isinstance(stated := sensor.noise, RowBox):
                box = RowBox(stated.center, stated.radius, radii, start, stride, first)
                sensors[i] = sensor.replaced(noise=box)
                boxes.append(box)
                start += len(box.columns)
        model = self.model.with_sensors(sensors) if stride else self.model
        for box in boxes:
            box.in_use = True
        return model


def load_model(path: str | os.PathLike[str]) -> ModelFile:
    """Read a model file. Any fault in it raises a `FileError` that names the key.

    Parameters
    ----------
    path
        A TOML file, such as `setvalued init` writes.

    Examples
    --------
    >>> import pathlib, setvalued as sv
    >>> _ = pathlib.Path("tank.toml").write_text('''
    ... initial = { center = [5.0], radius = [5.0] }
    ... dynamics = { transition = [[1.0]], noise = { radius = [0.2] } }
    ... sensors = [{ columns = ["level"], observation = [[1.0]], noise = { radius = [1.0] } }]
    ... ''')
    >>> sv.load_model("tank.toml").initial.upper.tolist()
    [10.0]
    """
    name = str(path)
    top = Section(name, read_toml(Path(path)), _TOP_KEYS, ELSEWHERE)
    if top.get("format", int) not in (None, FORMAT):
        raise top.error(f"format is {top.get('format')}, but this version reads {FORMAT}. Upgrade setvalued.")
    if "dynamics" not in top:
        raise top.error("[dynamics] is missing. `setvalued init LOG` writes a model file to start from.")
    if isinstance(top.get("sensors"), dict):
        raise top.error("each sensor needs double brackets. Write [[sensors]].")
    entries = top.get("sensors", list, required=True)
    log = Section(f"{name}, [log]", top.get("log", dict) or {}, _LOG_KEYS, ELSEWHERE)
    inputs = len(columns_under(log, "inputs"))
    formulas = formula_reader(top, inputs)
    parts = [
        read_sensor(Section(f"{name}, sensor {number}", entry, SENSOR_KEYS, ELSEWHERE), formulas)
        for number, entry in enumerate(entries, 1)
    ]

    content = top.get("dynamics", dict)
    continuous = Section(f"{name}, [dynamics]", content, list(content)).get("continuous", bool) or False
    keys = _CONTINUOUS_KEYS if continuous else _NONLINEAR_KEYS if "next" in content else _DISCRETE_KEYS
    dynamics = Section(f"{name}, [dynamics]", content, keys, ELSEWHERE)
    unit = dynamics.choice("time_unit", (*TIME_UNITS, *LONG_UNITS))
    own_unit = unit if unit in TIME_UNITS else "s"
    matrix = None if "next" in dynamics else dynamics.numbers(keys[0], required=True)
    arguments: dict[str, Any] = noise_arguments(dynamics) | {
        "input_gain": dynamics.numbers("input_gain"),
        "state_bounds": set_under(dynamics, "state_bounds"),
        "states": top.get("states", list, str),
    }
    sensors = [sensor for sensor, _ in parts]
    with top.blamed():
        model: BaseModel
        if matrix is None:
            noise, timed = arguments["noise"], unit is not None
            transition = formulas(dynamics, "next", noises=noise.dimension if noise else 0, timed=timed)
            del arguments["noise_gain"], arguments["input_gain"]
            timed &= "step" not in dynamics or transition.reads("dt")
            model = NonlinearModel(
                transition, sensors, inputs=inputs, time_unit=own_unit if timed else None, **arguments
            )
        else:
            if inputs and arguments["input_gain"] is None and any("formulas" in entry for entry in entries):
                arguments["input_gain"] = np.zeros((len(np.atleast_1d(as_floats(matrix, keys[0]))), inputs))
            if continuous:
                model = ContinuousModel(matrix, sensors, time_unit=own_unit, **arguments)
            else:
                model = Model(matrix, sensors, uncertainty=read_lfr(dynamics), **arguments)
        top.get("initial", required=True)
        initial = require_set(set_under(top, "initial", enclose=True), "[initial]", model.size)
        restart = set_under(top, "restart", enclose=True)
        restart = restart and require_set(restart, "[restart]", model.size)

    channels = tuple(channel for _, channels in parts for channel in channels)
    layout = _layout(log, model, channels, unit)
    step = dynamics.numbers("step")
    if step is not None and (isinstance(step, list) or not 0 < step < math.inf or not layout.time):
        raise dynamics.error("step must be a positive number of seconds, and needs time in [log].")
    layout = replace(layout, step=step, bounds=_bounds(model, channels))
    return ModelFile(model, initial, layout, restart, **signing_keys(top, model.states))


def _bounds(model: BaseModel, channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
    """Return the columns that hold bounds. Each is read from the file and the rows of its sensor."""
    bounds = []
    for sensor, span in zip(model.sensors, model.sensor_slices, strict=True):
        if isinstance(sensor.noise, RowBox):
            sensor.noise.in_use, outputs = True, tuple(range(span.start, span.stop))
            for j, column in sensor.noise.columns.items():
                covers = (
                    outputs[j : j + 1] if sensor.noise_gain is None and not sensor.uncertainty else outputs
                )
                bounds.append(replace(channels[span.start], column=column, offset=Decimal(0), covers=covers))
    return tuple(bounds)


def _truth(log: Section, states: tuple[str, ...]) -> tuple[Column | None, ...]:
    if isinstance(log.get("truth"), dict):
        named = Section(f"{log.place}, truth", log.get("truth"), states)
        return tuple(
            columns_under(named, state)[0] if named.get(state, str, int) else None for state in states
        )
    columns = columns_under(log, "truth")
    if len(columns) not in (0, len(states)):
        raise log.error(
            f"truth names {counted(len(columns), 'column')} for {counted(len(states), 'state')}. "
            f'Give one for each, or some by name: truth = {{ {quote(states[0])} = "column" }}.'
        )
    return columns


def _layout(log: Section, model: BaseModel, channels: tuple[Channel, ...], unit: str | None) -> Layout:
    layout = Layout(
        channels,
        time=columns_under(log, "time"),
        inputs=columns_under(log, "inputs"),
        truth=_truth(log, model.states),
        truth_file=file_under(log, "truth_file"),
        pair_by=columns_under(log, "pair_by")[0] if log.get("pair_by", str, int) is not None else None,
        sort=log.get("sort", bool) or False,
        continuous=model.time_unit is not None,
        dialect=_dialect(log, unit),
        hold_inputs=log.get("hold_inputs", bool) or False,
        driven=tuple(
            j
            for i in model.input_readers
            if not model.sensors[i].delay
            for j in range(model.outputs)[model.sensor_slices[i]]
        ),
    )
    if len(layout.inputs) != model.input_size:
        raise log.error(
            f"inputs names {counted(len(layout.inputs), 'column')}, but input_gain has "
            f"{model.input_size}. Give one column of the log for each column of input_gain."
        )
    if not layout.time and (layout.continuous or layout.truth_file):
        needer = "a model with a time_unit" if model.graph else "a continuous model"
        needer = needer if layout.continuous else "truth_file"
        raise log.error(f'{needer} needs time stamps. Name their column: time = "...".')
    if layout.truth_file and not any(layout.truth):
        raise log.error('truth_file needs the names of its columns. Add truth = ["..."].')
    if layout.sensor_files and not layout.time and layout.pair_by is None:
        raise log.error("a sensor with its own file needs a column to pair the rows by. Set pair_by or time.")
    return layout


def _dialect(log: Section, unit: str | None) -> Dialect:
    separator, encoding, line = (
        log.get("separator", str),
        log.get("encoding", str),
        log.get("header_line", int),
    )
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise log.error(f'separator is {quote(separator)}. Give one character, such as ";", "\\t" or " ".')
    if line is not None and line < 0:
        raise log.error("header_line is negative. Count from 1, or give 0 for a log without a header.")
    missing = log.get("missing", list) or []
    if not all(type(item) in (str, int, Written) for item in missing):
        raise log.error(f'missing is {quote(missing)}. Give words and numbers, such as ["ERR", -999].')
    return Dialect(
        separator=separator,
        decimal=log.choice("decimal", (".", ",")),
        encoding=None if encoding is None else text_encoding(encoding, log.place),
        header_line=line,
        sheet=log.get("sheet", str),
        missing=tuple(missing),
        empty_rows=log.choice("empty_rows", ("skip", "missing")),
        time_format=log.get("time_format", str),
        time_unit=unit,
    )
