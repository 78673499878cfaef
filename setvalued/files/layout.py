"""What a model file says about its log: which column holds what, and how the cells are spelled."""

from __future__ import annotations

from dataclasses import dataclass, field
from decimal import Decimal

from setvalued.files.names import Column
from setvalued.models.pace import ROW

#: The remedy for stamps that a discrete model cannot follow.
LABELS = f'If the stamps are mere labels, set step = "{ROW}" in [dynamics].'

#: Columns, and the value that each must have.
Conditions = tuple[tuple[Column, str | float], ...]


@dataclass(frozen=True)
class Dialect:
    """Settings that settle what a file leaves ambiguous. None means: tell it from the file."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    missing: tuple[str | float, ...] = ()
    empty_rows: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    time_zone: str | None = None


@dataclass(frozen=True)
class Channel:
    """One output of one sensor. `file` is None for the log itself, and `offset` is a number or "first".

    It is read only in the rows that have the values of `where`. A column of bounds `covers` some outputs.
    """

    column: Column
    file: str | None = None
    offset: Decimal | str = Decimal(0)
    where: Conditions = ()
    covers: tuple[int, ...] = ()


@dataclass(frozen=True)
class Layout:
    """The columns of a log. `truth` is empty, or has a column or None for each state.

    A reading in one of the `driven` channels needs the inputs of its own row. `step` is as for a model,
    but in seconds. A proof that records none took a step for each row.
    """

    channels: tuple[Channel, ...]
    time: tuple[Column, ...] = ()
    inputs: tuple[Column, ...] = ()
    truth: tuple[Column | None, ...] = ()
    truth_file: str | None = None
    pair_by: Column | None = None
    sort: bool = False
    continuous: bool = False
    dialect: Dialect = field(default_factory=Dialect)
    bounds: tuple[Channel, ...] = ()
    hold_inputs: bool = False
    step: float | str | None = ROW
    driven: tuple[int, ...] = ()

    @property
    def sensor_files(self) -> list[str]:
        """The other files that hold readings."""
        return list(dict.fromkeys(channel.file for channel in self.channels if channel.file))
