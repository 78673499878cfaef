"""What the reader of every format returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from setvalued import limits
from setvalued.files.errors import FileError
from setvalued.files.numbers import Cell


@dataclass
class Table:
    """Named columns, and a stream of rows with their line numbers. A blank line has no cells.

    `sample` holds the first rows, `usual_decimal` the mark that goes with the separator, and
    `expected_rows` an estimate for a progress bar. `notes` lists what the reader had to assume.
    The rows of a `live` table are still being written. `reopen` reads a file again from its start.
    """

    name: str
    names: list[str]
    rows: Iterator[tuple[int, list[Cell]]]
    line_word: str = "line"
    header_line: int | None = None
    sample: list[list[Cell]] = field(default_factory=list)
    usual_decimal: str | None = None
    expected_rows: int | None = None
    notes: list[str] = field(default_factory=list)
    live: bool = False
    reopen: Callable[[], AbstractContextManager[Table]] | None = None

    def __post_init__(self) -> None:
        require_few_columns(len(self.names), self.name)

    def place(self, line: int | None) -> str:
        """Return "log.csv, line 12"."""
        return self.name if line is None else f"{self.name}, {self.line_word} {line}"


def no_table(name: str, empty: bool = False) -> FileError:
    """Return the refusal of a file without a header and rows."""
    if empty:
        return FileError(f"{name} is empty. Check the export.")
    return FileError(
        f"{name}: no table was found. A log has a row of column names, within a limit of "
        f"{limits.MAX_TITLE_ROWS} title rows or at header_line in [log], then one row for each time."
    )


def require_few_columns(count: int, name: str) -> None:
    """Refuse a table past the limit on columns."""
    if count > limits.MAX_COLUMNS:
        raise FileError(
            f"{name} has {count:,} columns, past the limit of {limits.MAX_COLUMNS:,}. "
            "A log has one row for each time and one column for each signal."
        )
