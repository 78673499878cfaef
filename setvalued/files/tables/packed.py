"""Read a compressed text log as a stream, within the limit on how far it may expand."""

from __future__ import annotations

import bz2
import gzip
import io
import re
import zlib
from typing import Any

from setvalued import limits
from setvalued.files.errors import FileError


def unpacked(stream: io.BufferedReader, name: str, size: int) -> io.BufferedReader | None:
    """Return the contents of a gzip or bzip2 file, or None for any other. `size` is 0 if unknown."""
    start = stream.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return io.BufferedReader(_Expansion(gzip.GzipFile(fileobj=stream), name, size))
    if re.match(rb"BZh\d1AY&SY", start):
        return io.BufferedReader(_Expansion(_Bzip2(stream), name, size))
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
