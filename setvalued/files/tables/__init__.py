"""Open a log of any format as a table of cells. The format is told from the contents."""

from __future__ import annotations

import bz2
import gzip
import io
import os
import re
import stat
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from setvalued import limits
from setvalued.files.errors import FileError, unreadable
from setvalued.files.layout import Dialect
from setvalued.files.names import Column
from setvalued.files.tables.delimited import FIRST_BYTES, read_delimited
from setvalued.files.tables.matlab import read_matlab
from setvalued.files.tables.table import Table
from setvalued.files.tables.workbook import read_workbook
from setvalued.files.text import too_large

__all__ = ["STANDARD_INPUT", "Table", "open_table"]

STANDARD_INPUT = Path("-")

#: How formats without a reader here begin, what they are, and what makes a DataFrame of them.
_OTHER_FORMATS = (
    (rb"\xd0\xcf\x11\xe0", "an old .xls workbook, or one with a password", "read_excel(path)"),
    (rb"\x1f\x8b|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed twice, or with xz or Zstandard", "read_csv(path)"),
    (rb"PAR1\x15", "a Parquet file", "read_parquet(path)"),
    (rb"\x89HDF", "an HDF5 file", "read_hdf(path)"),
    (rb"\x93NUMPY", "a NumPy file", "DataFrame(numpy.load(path))"),
    (rb"SQLite format 3", "an SQLite database", "read_sql(query, sqlite3.connect(path))"),
    (rb"(?i:<!doctype html|<html|<table)", "an HTML page", "read_html(path)[0]"),
    (
        rb"(?:<[^>]*>\s*){0,9}<gpx",
        "a GPX track",
        'read_xml(path, iterparse={"trkpt": ["time", "lat", "lon", "ele"]}, parser="etree")',
    ),
    (rb"<\?xml|<\w+ xmlns", "XML", 'read_xml(path, parser="etree")'),
    (rb'\{\s*".*\}\s*(?:\{|\Z)', "JSON Lines", "read_json(path, lines=True)"),
    (rb'\[\s*[\[{]|\{\s*\n\s*"', "JSON", "read_json(path)"),
    (
        rb"(?:.*\n){0,9}\$G[A-Z]{4},.*\*\w\w",
        "NMEA sentences",
        "DataFrame(rows), with rows parsed by pynmea2,",
    ),
)


@contextmanager
def open_table(
    path: Path, wanted: Sequence[Column], dialect: Dialect, proposing: bool = False
) -> Iterator[Table]:
    """Open a log. The `wanted` columns help to find its header and its sheet."""
    piped = path == STANDARD_INPUT
    name = "standard input" if piped else str(path)
    try:
        source: Any = sys.stdin.buffer if piped else path.open("rb", FIRST_BYTES)
    except OSError as error:
        raise unreadable(name, error) from None
    with source:
        size, table = 0, Table(name, dialect, proposing, live=piped)
        with suppress(OSError):
            status = os.fstat(source.fileno())
            size, table.live = status.st_size, piped and not stat.S_ISREG(status.st_mode)
        if not piped and path.is_file():
            table.reopen = partial(open_table, path, wanted, dialect, proposing)
        raw = source if hasattr(source, "peek") else io.BufferedReader(source)
        stream = unpacked(raw, name, size) or raw
        start = stream.peek(FIRST_BYTES)[:4096].removeprefix(b"\xef\xbb\xbf")
        for pattern, kind, call in _OTHER_FORMATS if (dialect.header_line or 0) < 2 else ():
            if re.match(pattern, start.lstrip()):
                raise FileError(
                    f"{name} is {kind}. Give the log as CSV, .xlsx or .mat: read it with pandas.{call} "
                    "and save that with to_csv(..., index=False)."
                )
        is_workbook = start.startswith(b"PK\x03\x04")
        is_matlab = start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or (
            path.suffix.lower() == ".mat" and b"\0" in start[:4]
        )
        limit = limits.MAX_PACKED_LOG_BYTES if is_workbook or is_matlab else limits.MAX_LOG_BYTES
        if size > limit:
            raise too_large(name, limit, "a log of its format")
        if not (is_workbook or is_matlab):
            yield read_delimited(table, stream, wanted, size if stream is raw else 0)
        elif table.live or stream is not raw:
            raise FileError(
                f"{name} is not text, so it cannot be streamed. Give the .xlsx or .mat file itself."
            )
        else:
            table.line_word = "row"
            yield (read_workbook if is_workbook else read_matlab)(table, stream, wanted)


def unpacked(stream: io.BufferedReader, name: str, size: int) -> io.BufferedReader | None:
    """Return the contents of a gzip or bzip2 file, or None for any other. `size` is 0 if unknown."""
    start = stream.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return io.BufferedReader(_Expansion(gzip.GzipFile(fileobj=stream), name, size), FIRST_BYTES)
    if re.match(rb"BZh\d1AY&SY", start):
        return io.BufferedReader(_Expansion(_Bzip2(stream), name, size), FIRST_BYTES)
    return None


class _Bzip2:
    """All the streams of a file. `bz2.BZ2File` takes a damaged later stream for the end of the file."""

    def __init__(self, source: io.BufferedReader) -> None:
        self._source, self._stream = source, bz2.BZ2Decompressor()

    def read1(self, size: int) -> bytes:
        data = b""
        while not data:
            packed = b""
            if self._stream.eof:
                packed = self._stream.unused_data or self._source.read1()
                if not packed:
                    break
                self._stream = bz2.BZ2Decompressor()
            elif self._stream.needs_input and not (packed := self._source.read1()):
                raise EOFError("it ends within a stream")
            data = self._stream.decompress(packed, size)
        return data


class _Expansion(io.RawIOBase):
    def __init__(self, source: Any, name: str, size: int) -> None:
        self._source, self._name = source, name
        self._room = (
            max(limits.FREE_EXPANSION_BYTES, limits.MAX_EXPANSION * size) if size else limits.MAX_LOG_BYTES
        )

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._source.read1(len(buffer))
        except (EOFError, OSError, zlib.error) as error:
            raise FileError(
                f"{self._name} is compressed with gzip or bzip2, and is damaged or cut off "
                f"({error}). Copy it again."
            ) from None
        self._room -= len(data)
        if self._room < 0:
            raise FileError(
                f"{self._name} expands past the limit of {limits.MAX_EXPANSION} times its size. "
                "If it is the right file, unpack it first."
            )
        buffer[: len(data)] = data
        return len(data)
