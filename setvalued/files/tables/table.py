"""What the reader of every format fills in."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

from setvalued import limits
from setvalued.files.errors import FileError
from setvalued.files.layout import Dialect
from setvalued.files.numbers import Cell

#: The readers look at this many rows before they start to stream.
HEAD_ROWS = limits.MAX_TITLE_ROWS + 100


@dataclass
class Table:
    """Named columns, and a stream of rows with their line numbers. A blank line has no cells.

    `dialect` has what was stated, and gains what is found. A table is `proposing` for `init`. `sample` holds
    the first rows, `expected_rows` an estimate for a progress bar, and `notes` what the reader had to assume.
    The rows of a `live` table are still being written. `reopen` reads a file again from its start.
    """

    name: str
    dialect: Dialect
    proposing: bool = False
    live: bool = False
    names: list[str] = field(default_factory=list)
    rows: Iterator[tuple[int, list[Cell]]] = field(default_factory=lambda: iter(()))
    line_word: str = "line"
    sample: list[list[Cell]] = field(default_factory=list)
    expected_rows: int | None = None
    notes: list[str] = field(default_factory=list)
    reopen: Callable[[], AbstractContextManager[Table]] | None = None

    @property
    def source(self) -> str:
        """The words before a line's number."""
        return f"{self.name}, {self.line_word}"

    def place(self, line: int | None) -> str:
        """Return "log.csv, line 12"."""
        return f"{self.source} {line}" if line else self.name

    def found(self, **keys: Any) -> None:
        """Add keys of [log] to the dialect."""
        self.dialect = replace(self.dialect, **keys)

    def settle(self, doubt: str, key: str, value: object, otherwise: str, is_likely: bool = False) -> None:
        """Meet what could mean two things. `init` proposes a value and says so; any other reader refuses."""
        line = f"{key} = {json.dumps(value)}"
        if not (self.proposing or is_likely):
            raise FileError(f"{doubt} Set {line} in [log], or {otherwise}.")
        self.notes.append(f"{doubt} It was read as with {line}. If that is wrong, set {otherwise}.")
        self.found(**{key: value})


def no_table(name: str) -> FileError:
    """Return the refusal of a file without a header and rows."""
    return FileError(
        f"{name} is empty, or no table was found in it. A log has a row of column names, within a limit of "
        f"{limits.MAX_TITLE_ROWS} title rows or at header_line in [log], then one row for each time."
    )


def require_few_columns(count: int, name: str) -> None:
    """Refuse a table past the limit on columns."""
    if count > limits.MAX_COLUMNS:
        raise FileError(
            f"{name} has {count:,} columns, past the limit of {limits.MAX_COLUMNS:,}. "
            "A log has one row for each time and one column for each signal."
        )
