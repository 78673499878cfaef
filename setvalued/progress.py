"""Show the progress of long work."""

from __future__ import annotations

import shutil
import sys
from typing import Any

#: A progress bar appears once the work has taken this many seconds.
PATIENCE = 1.0


def progress_bar(total: int | None, unit: str, initial: int = 0) -> Any:
    """Return a tqdm bar on standard error. Into a file or a pipe, it reports only every half minute."""
    from tqdm import tqdm

    pace: dict[str, Any] = {"delay": 30, "mininterval": 30, "maxinterval": 60}
    if sys.stderr.isatty():
        # Left to itself, tqdm draws nothing on a terminal that reports no size.
        columns, lines = shutil.get_terminal_size()
        pace = {"delay": PATIENCE, "leave": False, "ncols": columns - 1, "nrows": lines}
    return tqdm(total=total, unit=f" {unit}", initial=initial, file=sys.stderr, **pace)
