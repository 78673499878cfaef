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
        return io.BufferedReader(_Expansion(bz2.BZ2File(stream), name, size))
    return None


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
            count: int = self._source.readinto1(buffer)
        except (EOFError, OSError, zlib.error) as error:
            raise FileError(
                f"{self._name} is compressed with gzip or bzip2, and is damaged or cut off "
                f"({error}). Copy it again."
            ) from None
        self._room -= count
        if self._room < 0:
            raise FileError(
                f"{self._name} expands past the limit of {limits.MAX_EXPANSION} times its size. "
                "If it is the right file, unpack it first."
            )
        return count
