"""Model files: the arguments of a model, its initial set, and the columns of its log, in TOML."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from setvalued import limits
from setvalued.arrays import as_floats
from setvalued.files.clock import LONG_UNITS
from setvalued.files.decimals import Written
from setvalued.files.document import Section, read_toml
from setvalued.files.errors import counted, quote
from setvalued.files.layout import Channel, Conditions, Dialect, Layout
from setvalued.files.names import Column
from setvalued.files.signing.keys import SIGNING_ELSEWHERE, SIGNING_KEYS, signing_keys
from setvalued.files.stated import RowBox, exact_vector, read_set, row_box
from setvalued.files.text import text_encoding
from setvalued.models import LFR, ContinuousModel, FullBlock, Model, ScalarBlock, Sensor
from setvalued.models.blocks import Block
from setvalued.models.requirement import Requirement
from setvalued.models.stage import require_set
from setvalued.models.stamps import TIME_UNITS
from setvalued.sets import Set

FORMAT = 1

_TOP_KEYS = ("format", "states", "initial", "dynamics", "sensors", "log", "restart", *SIGNING_KEYS)
_SHARED_KEYS = ("continuous", "noise", "noise_gain", "input_gain", "state_bounds")
_DISCRETE_KEYS = ("transition", *_SHARED_KEYS, "uncertainty", "step", "time_unit")
_CONTINUOUS_KEYS = ("dynamics", *_SHARED_KEYS, "time_unit")
_SENSOR_KEYS = (
    "name",
    "columns",
    "observation",
    "noise",
    "noise_gain",
    "uncertainty",
    "offset",
    "file",
    "where",
)
_LFR_KEYS = ("left", "right", "right_noise", "feedthrough", "blocks", "entrywise")
_LOG_KEYS = (
    *("time", "inputs", "truth", "truth_file", "pair_by", "sort", "time_format", "missing", "empty_rows"),
    *("separator", "decimal", "encoding", "header_line", "sheet", "hold_inputs"),
)
_ELSEWHERE = {
    "states": " It belongs at the top of the file, before any table.",
    "transition": " It belongs in [dynamics], without continuous = true.",
    "dynamics": " It belongs in [dynamics], with continuous = true.",
    "time_unit": " It belongs in [dynamics].",
    "step": " It belongs in [dynamics], without continuous = true.",
    "state_bounds": " It belongs in [dynamics].",
    "uncertainty": " It belongs to a sensor, or in [dynamics] without continuous = true.",
    "max_faulty": " Give it on the command line, as --max-faulty.",
    **SIGNING_ELSEWHERE,
}


@dataclass(frozen=True, eq=False)
class ModelFile:
    """A `model`, the `initial` set of its state, and the layout that `read_log` follows.

    `restart` is the set that holds the state after a contradiction, if the file states one. `units` has
    a text for each state, and `provisional` tells that the bounds came from a log.
    """

    model: Model | ContinuousModel
    initial: Set
    layout: Layout = field(repr=False)
    restart: Set | None = None
    provisional: bool = False
    units: tuple[str, ...] = ()
    requirements: tuple[Requirement, ...] = ()

    def model_for(self, radii: Sequence[float], first: int = 0) -> Model | ContinuousModel:
        """Return the model with the bounds that a log's columns give, from its row `first` on."""
        sensors, start, stride = list(self.model.sensors), 0, len(self.layout.bounds)
        for i, sensor in enumerate(sensors):
            if isinstance(stated := sensor.noise, RowBox):
                box = RowBox(stated.center, stated.radius, radii, start, stride, first)
                others: dict[str, Any] = {key: getattr(sensor, key) for key in signature(Sensor).parameters}
                others["noise"] = box
                sensors[i] = Sensor(**others)
                box.in_use, start = True, start + len(box.columns)
        return self.model.with_sensors(sensors) if stride else self.model


def load_model(path: str | os.PathLike[str]) -> ModelFile:
    """Read a model file. Any fault in it raises a `FileError` that names the key."""
    name = str(path)
    top = Section(name, read_toml(Path(path)), _TOP_KEYS, _ELSEWHERE)
    if top.get("format", int) not in (None, FORMAT):
        raise top.error(f"format is {top.get('format')}, but this version reads {FORMAT}. Upgrade setvalued.")
    if "dynamics" not in top:
        raise top.error("[dynamics] is missing. `setvalued init LOG` writes a model file to start from.")
    if isinstance(top.get("sensors"), dict):
        raise top.error("each sensor needs double brackets. Write [[sensors]].")
    entries = top.get("sensors", list, required=True)
    parts = [
        _sensor(Section(f"{name}, sensor {number}", entry, _SENSOR_KEYS, _ELSEWHERE))
        for number, entry in enumerate(entries, 1)
    ]

    content = top.get("dynamics", dict)
    continuous = Section(f"{name}, [dynamics]", content, list(content)).get("continuous", bool) or False
    keys = _CONTINUOUS_KEYS if continuous else _DISCRETE_KEYS
    dynamics = Section(f"{name}, [dynamics]", content, keys, _ELSEWHERE)
    unit = dynamics.choice("time_unit", (*TIME_UNITS, *LONG_UNITS))
    matrix = dynamics.numbers(keys[0], required=True)
    arguments: dict[str, Any] = _noise_arguments(dynamics) | {
        "input_gain": dynamics.numbers("input_gain"),
        "state_bounds": _set(dynamics, "state_bounds"),
        "states": top.get("states", list, str),
    }
    sensors = [sensor for sensor, _ in parts]
    with top.blamed():
        model: Model | ContinuousModel
        if continuous:
            model = ContinuousModel(
                matrix, sensors, time_unit=unit if unit in TIME_UNITS else "s", **arguments
            )
        else:
            model = Model(matrix, sensors, uncertainty=_lfr(dynamics), **arguments)
        top.get("initial", required=True)
        initial = require_set(_set(top, "initial", enclose=True), "[initial]", model.size)
        restart = _set(top, "restart", enclose=True)
        restart = restart and require_set(restart, "[restart]", model.size)

    log = Section(f"{name}, [log]", top.get("log", dict) or {}, _LOG_KEYS, _ELSEWHERE)
    channels = tuple(channel for _, channels in parts for channel in channels)
    layout = _layout(log, model, channels, unit)
    step = dynamics.numbers("step")
    if step is not None and (isinstance(step, list) or not 0 < step < math.inf or not layout.time):
        raise dynamics.error("step must be a positive number of seconds, and needs time in [log].")
    layout = replace(layout, step=step, bounds=_bounds(model, channels))
    return ModelFile(model, initial, layout, restart, **signing_keys(top, model.states))


def _set(parent: Section, key: str, enclose: bool = False) -> Set | None:
    return read_set(parent, key, _ELSEWHERE, enclose=enclose)


def _bounds(model: Model | ContinuousModel, channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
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


def _where(section: Section) -> Conditions:
    where = section.get("where", dict) or {}
    if not all(type(value) in (str, int, Written) for value in where.values()):
        raise section.error(
            f'where is {quote(where)}. Give one value for a column, as in {{ sensor = "a" }}.'
        )
    return tuple(where.items())


def _lfr(parent: Section) -> LFR | None:
    if "uncertainty" not in parent:
        return None
    section = Section(f"{parent.place}, uncertainty", parent.get("uncertainty"), _LFR_KEYS)
    with section.blamed():
        if "entrywise" in section:
            if any(key in section for key in _LFR_KEYS[:-1]):
                raise section.error("entrywise stands alone. Remove the other keys, or remove it.")
            radius = as_floats(section.numbers("entrywise"), "entrywise")
            if np.count_nonzero(radius) > limits.MAX_LIST_LENGTH:
                raise section.error(
                    f"entrywise is past the limit of {limits.MAX_LIST_LENGTH:,} uncertain entries. "
                    "Bound them together, with left and right."
                )
            return LFR.entrywise(radius)
        blocks = section.get("blocks", list)
        return LFR(
            section.numbers("left", required=True),
            section.numbers("right", required=True),
            right_noise=section.numbers("right_noise"),
            feedthrough=section.numbers("feedthrough"),
            blocks=None if blocks is None else [_block(section, entry) for entry in blocks],
        )


def _block(parent: Section, entry: Any) -> Block:
    section = Section(f"{parent.place}, blocks", entry, ("size", "rows", "cols"))
    if set(entry) == {"size"}:
        return ScalarBlock(section.get("size", int))
    if set(entry) == {"rows", "cols"}:
        return FullBlock(section.get("rows", int), section.get("cols", int))
    raise section.error(
        "write { size = n } for a repeated scalar, or { rows = r, cols = c } for a full block."
    )


def _noise_arguments(section: Section, by_row: bool = False) -> dict[str, Any]:
    return {
        "noise": (by_row and row_box(section)) or _set(section, "noise"),
        "noise_gain": section.numbers("noise_gain"),
    }


def _sensor(section: Section) -> tuple[Sensor, list[Channel]]:
    with section.blamed():
        sensor = Sensor(
            section.numbers("observation", required=True),
            uncertainty=_lfr(section),
            name=section.get("name", str),
            **_noise_arguments(section, by_row=True),
        )
        section.get("columns", required=True)
        columns = _columns(section, "columns")
        if len(columns) != sensor.outputs:
            raise section.error(
                f"columns names {counted(len(columns), 'column')}, but observation has "
                f"{counted(sensor.outputs, 'row')}. Give one column for each row."
            )
        offsets: list[Decimal | str] = [Decimal(0)] * sensor.outputs
        if isinstance(section.get("offset"), str):
            offsets = [section.choice("offset", ["first"]) or ""] * sensor.outputs
        elif "offset" in section:
            offsets = [*exact_vector(section.numbers("offset"), "offset", sensor.outputs)]
    file, where = _file(section, "file"), _where(section)
    return sensor, [
        Channel(column, file, offset, where) for column, offset in zip(columns, offsets, strict=True)
    ]


def _file(section: Section, key: str) -> str | None:
    name: str | None = section.get(key, str)
    if name is not None and (not name or "\0" in name):
        raise section.error(f"{key} is {quote(name)}. Give the name of a file beside the log.")
    return name


def _columns(section: Section, key: str) -> tuple[Column, ...]:
    value = section.get(key, list, str, int)
    columns = () if value is None else tuple(value) if isinstance(value, list) else (value,)
    for column in columns:
        if not ((type(column) is str and column.strip()) or (type(column) is int and column > 0)):
            raise section.error(f"{key} holds {quote(column)}. Give a column's name, or its number from 1.")
    return columns


def _truth(log: Section, states: tuple[str, ...]) -> tuple[Column | None, ...]:
    if isinstance(log.get("truth"), dict):
        named = Section(f"{log.place}, truth", log.get("truth"), states)
        return tuple(_columns(named, state)[0] if named.get(state, str, int) else None for state in states)
    columns = _columns(log, "truth")
    if len(columns) not in (0, len(states)):
        raise log.error(
            f"truth names {counted(len(columns), 'column')} for {counted(len(states), 'state')}. "
            f'Give one for each, or some by name: truth = {{ {quote(states[0])} = "column" }}.'
        )
    return columns


def _layout(
    log: Section, model: Model | ContinuousModel, channels: tuple[Channel, ...], unit: str | None
) -> Layout:
    layout = Layout(
        channels,
        time=_columns(log, "time"),
        inputs=_columns(log, "inputs"),
        truth=_truth(log, model.states),
        truth_file=_file(log, "truth_file"),
        pair_by=_columns(log, "pair_by")[0] if log.get("pair_by", str, int) is not None else None,
        sort=log.get("sort", bool) or False,
        continuous=isinstance(model, ContinuousModel),
        dialect=_dialect(log, unit),
        hold_inputs=log.get("hold_inputs", bool) or False,
    )
    if len(layout.inputs) != model.input_size:
        raise log.error(
            f"inputs names {counted(len(layout.inputs), 'column')}, but input_gain in [dynamics] has "
            f"{model.input_size}. Give one column of the log for each column of input_gain."
        )
    if not layout.time and (layout.continuous or layout.truth_file):
        needer = "a continuous model" if layout.continuous else "truth_file"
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
