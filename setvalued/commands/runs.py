"""Progress and Ctrl-C for the commands that work through Monte Carlo runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from setvalued.commands.console import Progress
from setvalued.commands.interrupts import Interruption


@contextmanager
def counting_runs(total: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each run, which moves a progress bar."""
    with Progress(total, "runs") as progress, Interruption() as stop:
        yield progress.update
    if stop.status:
        raise KeyboardInterrupt
