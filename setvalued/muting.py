"""Silence a library's warnings in one thread, and leave every other thread's alone.

`warnings.catch_warnings` swaps the filters of the whole process. It mutes other threads while it lasts, and
two threads that overlap in it can leave its "ignore" behind for good.
"""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_thread = threading.local()


class _PerThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, getattr(_thread, "muted", ()))


class _Muted(Warning, metaclass=_PerThread):
    """As the category of a filter, it matches what the warning's own thread has muted, and nothing else."""


_FILTER = ("ignore", None, _Muted, None, 0)


@contextmanager
def muted(category: type[Warning] = Warning) -> Iterator[None]:
    """Within the block, ignore the warnings of a category that this thread raises."""
    filters: Any = warnings.filters
    before = getattr(_thread, "muted", ())
    try:
        _thread.muted = (*before, category)
        filters.insert(0, _FILTER)  # One entry for each open block, so that threads need no lock.
        yield
    finally:
        _thread.muted = before
        with suppress(ValueError):
            filters.remove(_FILTER)
