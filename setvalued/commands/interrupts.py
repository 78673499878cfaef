"""Stop long work cleanly on Ctrl-C, or on a polite request to terminate."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self


class Interruption:
    """Within the block, a signal ends the work early and sets the exit `status`.

    A signal breaks out of the block at once, except within `held`.
    """

    def __init__(self) -> None:
        self.status = 0
        self._deferred = False
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._stop)
        return self

    @contextmanager
    def held(self) -> Iterator[None]:
        """Let this block finish before a first signal takes effect."""
        self._deferred = True
        try:
            yield
        finally:
            self._deferred = False
        if self.status:
            raise KeyboardInterrupt

    def _stop(self, number: int, frame: object) -> None:
        repeated, self.status = self.status, 128 + number
        if repeated or not self._deferred:
            raise KeyboardInterrupt

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> bool:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if kind is KeyboardInterrupt:
            self.status = self.status or 128 + signal.SIGINT
        return bool(self.status) and not (kind and issubclass(kind, OSError))
