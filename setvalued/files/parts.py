"""The parts of a model file: sensors, formulas, model error, sets and columns."""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from setvalued import limits
from setvalued.arrays import as_floats, as_vector
from setvalued.files.decimals import Written
from setvalued.files.document import Section
from setvalued.files.errors import counted, quote
from setvalued.files.layout import Channel, Conditions
from setvalued.files.names import Column
from setvalued.files.signing.keys import SIGNING_ELSEWHERE
from setvalued.files.stated import exact_vector, read_set, row_box
from setvalued.models import LFR, FullBlock, NonlinearSensor, ScalarBlock, Sensor
from setvalued.models.blocks import Block
from setvalued.models.expressions.formulas import Formulas
from setvalued.models.model import AnySensor
from setvalued.sets import Set

SENSOR_KEYS = (
    "name",
    "columns",
    "observation",
    "formulas",
    "period",
    "outliers",
    "delay",
    "input_gain",
    "noise",
    "noise_gain",
    "uncertainty",
    "offset",
    "file",
    "where",
)
_LFR_KEYS = ("left", "right", "right_noise", "feedthrough", "blocks", "entrywise")
ELSEWHERE = {
    "states": " It belongs at the top of the file, before any table.",
    "constants": " It belongs at the top of the file, before any table.",
    "transition": " It belongs in [dynamics], without continuous = true or next.",
    "next": " It belongs in [dynamics], without continuous = true. With a time_unit, its formulas have dt.",
    "formulas": " It belongs to a sensor. In [dynamics], write next.",
    "noise_gain": " With next, write the noises v1, v2… into the formulas.",
    "input_gain": " It belongs in [dynamics] or to a sensor. Formulas have the inputs as u1, u2…",
    "dynamics": " It belongs in [dynamics], with continuous = true.",
    "time_unit": " It belongs in [dynamics].",
    "step": " It belongs in [dynamics], without continuous = true.",
    "state_bounds": " It belongs in [dynamics].",
    "uncertainty": " It belongs to a sensor, or in [dynamics] without continuous = true or next.",
    "max_faulty": " Give it on the command line, as --max-faulty.",
    **SIGNING_ELSEWHERE,
}


def set_under(parent: Section, key: str, enclose: bool = False) -> Set | None:
    """Return the set under a key, if there is one."""
    return read_set(parent, key, ELSEWHERE, enclose=enclose)


def _where(section: Section) -> Conditions:
    where = section.get("where", dict) or {}
    if not all(type(value) in (str, int, Written) for value in where.values()):
        raise section.error(
            f'where is {quote(where)}. Give one value for a column, as in {{ sensor = "a" }}.'
        )
    return tuple(where.items())


def read_lfr(parent: Section) -> LFR | None:
    """Return a table's model error, if it has any."""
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


def noise_arguments(section: Section, by_row: bool = False) -> dict[str, Any]:
    """Return a table's `noise` and `noise_gain`. With `by_row`, a radius may name a column."""
    return {
        "noise": (by_row and row_box(section)) or set_under(section, "noise"),
        "noise_gain": section.numbers("noise_gain"),
    }


def formula_reader(top: Section, inputs: int) -> Callable[..., Formulas]:
    """Return a function that reads the formulas under a key, with the file's states and constants."""
    content = top.get("constants", dict) or {}
    table = Section(f"{top.place}, constants", content, list(content))
    with table.blamed():
        values = {name: as_vector(table.numbers(name), name).tolist() for name in content}
    constants = {
        name: value if isinstance(content[name], list) else value[0] for name, value in values.items()
    }

    def read(section: Section, key: str, **names: Any) -> Formulas:
        texts, states = (
            [value] if isinstance(value, str) else value
            for value in (section.get(key, list, str), top.get("states", list, str))
        )
        if not states or not all(type(state) is str for state in states):
            raise top.error('formulas need the names of the states. Begin the file with states = ["x", "y"].')
        if not texts or not all(type(text) is str for text in texts):
            raise section.error(f'{key} is {quote(texts)}. Give formulas in quotes, as in ["sin(x)"].')
        with section.blamed():
            return Formulas(texts, states, constants, inputs=inputs, **names)

    return read


def read_sensor(section: Section, formulas: Callable[..., Formulas]) -> tuple[AnySensor, list[Channel]]:
    """Return a sensor, and the channel of each of its outputs."""
    with section.blamed():
        shared = noise_arguments(section, by_row=True) | {"name": section.get("name", str)}
        shared |= {"period": section.numbers("period"), "outliers": section.numbers("outliers")}
        shared["delay"] = section.get("delay", int) or 0
        sensor: AnySensor
        if "formulas" in section:
            if "observation" in section or "uncertainty" in section:
                raise section.error("formulas take the place of observation and uncertainty. Remove those.")
            if "input_gain" in section:
                raise section.error("formulas have the inputs as u1, u2… Write those, and remove input_gain.")
            observation = formulas(section, "formulas")
            sensor, outputs = NonlinearSensor(observation, **shared), len(observation.texts)
            has = f"the sensor has {counted(outputs, 'formula')}. Give one column for each."
        else:
            shared |= {"uncertainty": read_lfr(section), "input_gain": section.numbers("input_gain")}
            sensor = Sensor(section.numbers("observation", required=True), **shared)
            outputs = sensor.outputs
            has = f"observation has {counted(outputs, 'row')}. Give one column for each row."
        section.get("columns", required=True)
        columns = columns_under(section, "columns")
        if len(columns) != outputs:
            raise section.error(f"columns names {counted(len(columns), 'column')}, but {has}")
        offsets: list[Decimal | str] = [Decimal(0)] * outputs
        if isinstance(section.get("offset"), str):
            offsets = [section.choice("offset", ["first"]) or ""] * outputs
        elif "offset" in section:
            offsets = [*exact_vector(section.numbers("offset"), "offset", outputs)]
    file, where = file_under(section, "file"), _where(section)
    return sensor, [
        Channel(column, file, offset, where) for column, offset in zip(columns, offsets, strict=True)
    ]


def file_under(section: Section, key: str) -> str | None:
    """Return the name of a file beside the log, if there is one."""
    name: str | None = section.get(key, str)
    if name is not None and (not name or "\0" in name):
        raise section.error(f"{key} is {quote(name)}. Give the name of a file beside the log.")
    return name


def columns_under(section: Section, key: str) -> tuple[Column, ...]:
    """Return the columns that a key names."""
    value = section.get(key, list, str, int)
    columns = () if value is None else tuple(value) if isinstance(value, list) else (value,)
    for column in columns:
        if not ((type(column) is str and column.strip()) or (type(column) is int and column > 0)):
            raise section.error(f"{key} holds {quote(column)}. Give a column's name, or its number from 1.")
    return columns
