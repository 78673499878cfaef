"""Numbers and tables as text."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def figure(number: float) -> str:
    """Format a number to three significant digits, or a dash for NaN."""
    if np.isnan(number):
        return "-"
    return f"{number:,.0f}" if 99.5 <= abs(number) < 1e7 else f"{number:#.3g}"


def percent(share: float) -> str:
    """Format a share so that only all is 100% and only none is 0%."""
    if np.isnan(share) or share in (0, 1):
        return "-" if np.isnan(share) else f"{share:.0%}"
    return ">99.99%" if share > 0.9999 else "<0.01%" if share < 0.0001 else f"{share:.2%}"


def aligned(lines: Sequence[Sequence[str]], words: int) -> str:
    """Lay out a table whose first `words` columns are flush left, and the others flush right."""
    cells = [[" ".join(cell.split()) for cell in line] for line in lines]
    widths = [max(len(line[i]) for line in cells if i < len(line)) for i in range(len(cells[0]))]
    return "\n".join(
        "  ".join(
            c.ljust(widths[i]) if i < words else c.rjust(widths[i]) for i, c in enumerate(line)
        ).rstrip()
        for line in cells
    )
