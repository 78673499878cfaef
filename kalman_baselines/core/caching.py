"""A cache of compiled code that repairs itself. The kernels of `setvalued` use it too.

Numba trusts its cache: a cut file raises at every start, and a flipped bit is run as machine code. So each
file gets a checksum at its end, where Numba's reader does not look, and is loaded only if that matches.
"""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cached_njit(function: Callable[..., Any], **options: Any) -> Any:
    """Return ``numba.njit(**options)(function)``, cached on disk wherever that can be done safely.

    Damage to the cache or a full disk costs one compilation. Numba has no public way to step in between a
    function and its files, so this wraps the private `_cache`. Without that, or without a writable folder,
    each process compiles anew.
    """
    with suppress(Exception):
        dispatcher: Any = numba.njit(cache=True, **options)(function)
        folder = Path(dispatcher.stats.cache_path)
        dispatcher._cache = _CheckedCache(dispatcher._cache, folder, function.__qualname__)
        return dispatcher
    return numba.njit(**options)(function)


class _CheckedCache:
    """Stands in for Numba's cache of one function, whose index and data files lie in `folder`."""

    def __init__(self, cache: Any, folder: Path, name: str) -> None:
        self._cache, self._load, self._save = cache, cache.load_overload, cache.save_overload
        self._folder = folder
        self._pattern = re.compile(rf".*\.{re.escape(re.sub('[<>]', '', name))}-.*\.nb[ic]")
        self._unreadable = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        """Return the stored code, or None to have it compiled."""
        try:
            files = self._files()
            if files and all(map(_is_intact, files)):
                return self._load(*arguments, **options)
        except Exception:
            self._unreadable = True
        return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        """Store fresh code in place of whatever was damaged."""
        with suppress(Exception):
            files = self._files()
            if self._unreadable or not all(map(_is_intact, files)):
                for path in files:
                    path.unlink(missing_ok=True)
            self._unreadable = False
            self._save(*arguments, **options)
            for path in self._files():
                _seal(path)

    def _files(self) -> list[Path]:
        names = os.listdir(self._folder) if self._folder.is_dir() else []
        return [self._folder / name for name in names if self._pattern.fullmatch(name)]


def _checksum(path: Path, content: bytes) -> bytes:
    """The name counts too, so that one file cannot pass for another."""
    return hashlib.sha256(os.fsencode(path.name) + content).digest()


def _is_intact(path: Path) -> bool:
    try:
        content = path.read_bytes()
    except OSError:
        return False
    return content[-_CHECKSUM_BYTES:] == _checksum(path, content[:-_CHECKSUM_BYTES])


def _seal(path: Path) -> None:
    """Add the checksum in one step, since other processes may be reading or writing the same file."""
    if _is_intact(path):
        return
    content = path.read_bytes()
    draft = path.with_name(f"{os.urandom(8).hex()}.tmp")
    try:
        draft.write_bytes(content + _checksum(path, content))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
