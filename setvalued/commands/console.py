"""What the commands share: exit statuses, messages, progress bars, common arguments, and Ctrl-C."""

from __future__ import annotations

import argparse
import os
import re
import shlex
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from setvalued.progress import progress_bar

DONE, CONTRADICTED, BAD_INPUT = 0, 1, 2
#: Some requirement is violated in some row; or none is, but not all are proven.
VIOLATED, UNDECIDED = 3, 4
#: As a shell reports them: 128 plus the number of the signal.
INTERRUPTED, BROKEN_PIPE = 130, 141


def say(message: str) -> None:
    """Print to standard error, which leaves standard output to the results."""
    print(message, file=sys.stderr)


def command_line(words: Iterable[object]) -> str:
    """Return a command as it would be typed into this system's shell."""
    # A path drops the "./" that kept its name from being taken for a flag.
    texts = [re.sub("^(?=-.)", "./", str(w)) if isinstance(w, Path) else str(w) for w in words]
    return shlex.join(texts) if os.name == "posix" else " ".join(f'"{w}"' if " " in w else w for w in texts)


class Progress:
    """A progress bar that starts with the first piece of work done, since that may include a compilation."""

    def __init__(self, total: int | None, unit: str) -> None:
        self._total, self._unit = total, unit
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def update(self, count: int = 1) -> None:
        """Count some work as done."""
        if self._bar is None:
            self._bar = progress_bar(self._total, self._unit, initial=count)
        else:
            self._bar.update(count)

    def __exit__(self, *details: object) -> None:
        if self._bar is not None:
            self._bar.close()


def whole_number(least: int) -> Callable[[str], int]:
    """Return an argument type for whole numbers from `least` up."""

    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least {least}")
        return int(text)

    return convert


def add_model_and_log(parser: argparse.ArgumentParser, faults: bool = True) -> None:
    """Add the arguments of a command that reads a log through a model file, and may allow for `faults`."""
    parser.add_argument("model", metavar="MODEL.toml", type=Path, help="the model file")
    parser.add_argument(
        "log", metavar="LOG", type=Path, help="the log: delimited text, .xlsx or .mat; - for standard input"
    )
    parser.add_argument("--sort", action="store_true", help="sort the rows by time first")
    if not faults:
        return
    parser.add_argument(
        "--max-faulty",
        metavar="Q",
        type=whole_number(0),
        default=0,
        help="how many sensors may be arbitrarily wrong at each step (default: 0)",
    )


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


@contextmanager
def counting_runs(total: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each run, which moves a progress bar."""
    with Progress(total, "runs") as progress, Interruption() as stop:
        yield progress.update
    if stop.status:
        raise KeyboardInterrupt
