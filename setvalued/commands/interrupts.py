"""Stop long work cleanly on Ctrl-C, or on a polite request to terminate."""

from __future__ import annotations

import signal
import threading
from typing import Any, Self


class Interruption:
    """Within the block, a signal ends the work early and sets `status` instead of raising.

    The signal raises KeyboardInterrupt where it lands. Compiled code may swallow that, or wrap it in another
    error, so a loop should also watch `status`.
    """

    def __init__(self) -> None:
        self.status = 0
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._stop)
        return self

    def _stop(self, number: int, frame: object) -> None:
        self.status = 128 + number
        raise KeyboardInterrupt

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> bool:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if kind is KeyboardInterrupt:
            self.status = self.status or 128 + signal.SIGINT
        return bool(self.status) and not (kind and issubclass(kind, OSError))
