"""Read the vectors and matrices of a .mat file as the columns of a log."""

from __future__ import annotations

import struct
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from setvalued import limits
from setvalued.files.errors import FileError, explained, quote
from setvalued.files.names import Column, fold, locate
from setvalued.files.numbers import Cell, Single
from setvalued.files.tables.table import HEAD_ROWS, Table, require_few_columns
from setvalued.files.text import too_large
from setvalued.muting import muted

# From the description of the level 5 MAT-file format.
HEADER_BYTES, MATRIX, COMPRESSED = 128, 14, 15
CONTAINER_CLASSES = (1, 2, 3)  # cell, struct, object

CHUNK = 4096


def read_matlab(table: Table, stream: BinaryIO, wanted: Sequence[Column]) -> Table:
    """Return the variables as columns named ``t``, ``run.t`` for a field, and ``y(:,2)`` for a matrix."""
    asked = {fold(column) for column in wanted if isinstance(column, str)}
    name, columns = table.name, {}
    for variable, value in _load(stream, name).items():
        if not variable.startswith("__"):
            for path, column in _columns(variable, value, asked):
                columns[path] = column
                require_few_columns(len(columns), name)
    if not columns:
        raise FileError(
            f"{name} holds no numeric vectors. Tables, timetables and time series cannot be read: "
            "save their columns as vectors, or export them with writetable."
        )
    paths = list(columns)
    leaves = [path.rpartition(".")[2] for path in paths]
    unclaimed = asked - set(map(fold, paths))
    names = [leaf if fold(leaf) in unclaimed else path for path, leaf in zip(paths, leaves, strict=True)]
    lengths = [len(column) for column in columns.values()]
    used = list(locate(wanted, names, name).values())
    if used:
        length = lengths[used[0]]
    else:
        length = max(Counter(lengths).items(), key=lambda pair: pair[0] * pair[1])[0]
    for index in used:
        if lengths[index] != length:
            raise FileError(
                f"{name}: {quote(names[used[0]])} has {length:,} values, but {quote(names[index])} has "
                f"{lengths[index]:,}. The columns of a log need one value for each row."
            )
    kept = [column if len(column) == length else None for column in columns.values()]
    table.names, table.rows, table.expected_rows = names, _rows(kept, length), length
    table.sample = [cells for _, cells in _rows(kept, min(length, HEAD_ROWS))]
    return table


def _rows(columns: list[NDArray[Any] | None], length: int) -> Iterator[tuple[int, list[Cell]]]:
    for start in range(0, length, CHUNK):
        count = min(CHUNK, length - start)
        parts = [[""] * count if c is None else _cells(c[start : start + count]) for c in columns]
        yield from enumerate(map(list, zip(*parts, strict=True)), start + 1)


def _cells(values: NDArray[Any]) -> list[Cell]:
    is_single = values.dtype.kind == "f" and values.dtype.itemsize == 4
    return list(map(Single, values.tolist())) if is_single else values.tolist()


def _columns(path: str, value: Any, asked: set[str]) -> Iterator[tuple[str, NDArray[Any]]]:
    if type(value) is not np.ndarray or not value.size:
        return
    if value.dtype.names:
        for field in value.dtype.names:
            inner = value[field].item() if value.size == 1 else value[field]
            yield from _columns(f"{path}.{field}", inner, asked)
        return
    value = value.squeeze()
    if value.dtype.kind == "O" and value.ndim <= 1:
        items = [np.asarray(item) for item in value.flat]
        if all(item.size <= 1 and item.dtype.kind in "iufU" for item in items):
            yield (
                path,
                np.array([_cells(item.reshape(1))[0] if item.size else "" for item in items], dtype=object),
            )
    elif value.dtype.kind in "iufU" and value.ndim <= 1:
        yield path, value.reshape(-1)
    elif value.dtype.kind in "iuf" and value.ndim == 2:
        stem = fold(path.rpartition(".")[2])
        down = [f"{stem}(:," in column for column in asked if f"{stem}(" in column]
        if any(down) if down else value.shape[0] >= value.shape[1]:
            yield from ((f"{path}(:,{j + 1})", column) for j, column in enumerate(value.T))
        else:
            yield from ((f"{path}({i + 1},:)", row) for i, row in enumerate(value))


def _load(stream: BinaryIO, name: str) -> dict[str, Any]:
    from scipy.io import loadmat

    header = stream.read(HEADER_BYTES)
    if header.startswith(b"MATLAB 7.3"):
        raise FileError(f"{name} is in MATLAB's version 7.3 format. Save it again with save(..., '-v7').")
    with explained(name, "a .mat file", "Save it again with save(..., '-v7')."):
        if header.startswith(b"MATLAB"):
            _require_within_limits(stream, "<" if header.endswith(b"IM") else ">", name)
        stream.seek(0)
        with muted():
            return dict(loadmat(stream))


def _require_within_limits(stream: BinaryIO, order: str, name: str) -> None:
    """Check the unpacked size and the nesting. SciPy checks neither, and deep nesting ends its process."""
    room = limits.MAX_PACKED_LOG_BYTES
    while tag := stream.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        element = tag + stream.read(min(size, room))
        if kind == COMPRESSED:
            unpacker = zlib.decompressobj()
            start = unpacker.decompress(element[8:], 8)
            size = struct.unpack(f"{order}II", start)[1]
            if 0 < size <= room:
                element = start + unpacker.decompress(unpacker.unconsumed_tail, size)
            if size <= room and unpacker.decompress(unpacker.unconsumed_tail, 1):
                raise ValueError("a variable is longer than it says")
        room -= size
        if room < 0:
            raise too_large(f"{name}, unpacked,", limits.MAX_PACKED_LOG_BYTES, "a .mat log")
        _require_shallow(memoryview(element), order, name, 0)


def _require_shallow(data: memoryview, order: str, name: str, depth: int) -> None:
    position = 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8
        if kind >> 16:  # a small element, which lies within its tag
            continue
        if kind == MATRIX and size:
            if depth > limits.MAX_LOG_NESTING:
                raise FileError(
                    f"{name} is past the nesting limit of {limits.MAX_LOG_NESTING} structs or cells. "
                    "Save the columns as plain vectors."
                )
            inner = data[position : position + size]
            flags, _, _, length = struct.unpack_from(f"{order}4I", inner, 8)
            if flags & 0xFF in CONTAINER_CLASSES:
                shape = struct.unpack_from(f"{order}{min(length // 4, 32)}I", inner, 24)
                if np.prod(shape, dtype=float) > size:
                    raise ValueError("a variable is shorter than it says")
            _require_shallow(inner[16:], order, name, depth + 1)
        position += size + -size % 8
