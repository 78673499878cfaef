"""Open a log of any format as a table of cells. The format is told from the contents."""

from __future__ import annotations

import io
import os
import stat
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from setvalued import limits
from setvalued.files.errors import FileError, unreadable
from setvalued.files.layout import Dialect
from setvalued.files.names import Column
from setvalued.files.tables.delimited import read_delimited
from setvalued.files.tables.matlab import read_matlab
from setvalued.files.tables.packed import unpacked
from setvalued.files.tables.table import Table
from setvalued.files.tables.workbook import read_workbook
from setvalued.files.text import too_large

__all__ = ["STANDARD_INPUT", "Table", "open_table"]

STANDARD_INPUT = Path("-")

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed twice",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
}


@contextmanager
def open_table(path: Path, wanted: Sequence[Column], dialect: Dialect) -> Iterator[Table]:
    """Open a log. The `wanted` columns help to find its header, its sheet and its code page."""
    piped = path == STANDARD_INPUT
    name = "standard input" if piped else str(path)
    try:
        source: Any = sys.stdin.buffer if piped else path.open("rb")
    except OSError as error:
        raise unreadable(name, error) from None
    with source:
        size, live = 0, piped
        with suppress(OSError):
            status = os.fstat(source.fileno())
            size, live = status.st_size, piped and not stat.S_ISREG(status.st_mode)
        raw = source if hasattr(source, "peek") else io.BufferedReader(source)
        stream = unpacked(raw, name, size) or raw
        start = stream.peek(512)
        for magic, kind in _OTHER_FORMATS.items():
            if start.startswith(magic):
                raise FileError(f"{name} is {kind}. Give the log as plain text, .xlsx or .mat.")
        is_workbook = start.startswith(b"PK\x03\x04")
        is_matlab = start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or (
            path.suffix.lower() == ".mat" and b"\0" in start[:4]
        )
        limit = limits.MAX_PACKED_LOG_BYTES if is_workbook or is_matlab else limits.MAX_LOG_BYTES
        if size > limit:
            raise too_large(name, limit, "a log of its format")
        if (is_workbook or is_matlab) and (live or stream is not raw):
            raise FileError(
                f"{name} is not text, so it cannot be streamed. Give the .xlsx or .mat file itself."
            )
        if is_workbook:
            table = read_workbook(stream, name, wanted, dialect)
        elif is_matlab:
            table = read_matlab(stream, name, wanted)
        else:
            table = read_delimited(stream, name, size if stream is raw else 0, wanted, dialect, live)
        table.live = live
        if not piped and path.is_file():
            table.reopen = partial(open_table, path, wanted, dialect)
        yield table
