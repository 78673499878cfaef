"""Progress and Ctrl-C for the commands that work through Monte Carlo runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from setvalued.commands.console import progress_bar
from setvalued.commands.interrupts import Interruption


@contextmanager
def counting_runs(total: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each run. It moves a progress bar, and is where Ctrl-C takes effect."""
    with progress_bar(total, "runs") as bar, Interruption() as stop:

        def after_run() -> None:
            bar.update()
            stop.defer()
            if stop.status:
                raise KeyboardInterrupt

        yield after_run
    if stop.status:
        raise KeyboardInterrupt
