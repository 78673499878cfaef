"""Track a target with the paper's bound, the window bound and Kalman filters with and without bias
states, under three kinds of noise. It prints a table and draws a figure."""

from __future__ import annotations

import argparse
import os
import tempfile
from itertools import count
from pathlib import Path

from setvalued.commands.console import DONE, counting_runs, say, whole_number
from setvalued.commands.pictures import require_picture_format, save_picture
from setvalued.files.output import require_writable

NAME = "setvalued-demo"
#: Written near the start of a PNG, so that the next demo knows which file it may replace.
MARK = "Drawn by setvalued demo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", type=Path, help=f"the figure (default: {NAME}.png, in this folder)")
    add("--seed", metavar="N", type=whole_number(0), default=0, help="default: 0")


def execute(arguments: argparse.Namespace) -> int:
    require_picture_format("-o", arguments.output)
    path = arguments.output or _default_path()
    require_writable({"-o": path}, [])
    from setvalued.studies import demo

    with counting_runs(demo.RUNS * len(demo.NOISES)) as after_run:
        comparisons = demo.run_demo(arguments.seed, after_run)
    print(demo.report(comparisons), flush=True)
    marked = {"metadata": {"Comment": MARK}} if path.suffix.lower() == ".png" else {}
    save_picture(demo.draw(arguments.seed), path, **marked)
    say(f"\nThe figure is in {path}")
    return DONE


def _default_path() -> Path:
    """Return a name that is free or holds an earlier demo's figure, in a folder that can be written."""
    folder = Path() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp(prefix=f"{NAME}-"))
    paths = (folder / f"{NAME}{f'-{i}' if i > 1 else ''}.png" for i in count(1))
    return next(path for path in paths if not os.path.lexists(path) or _is_ours(path))


def _is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK | os.W_OK):
        return False
    with path.open("rb") as stream:
        return b"tEXtComment\0" + MARK.encode() in stream.read(512)
