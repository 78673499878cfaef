"""The one kind of figure that the experiments draw: panels of curves over a common axis."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from setvalued.plotting.canvas import curve_style

# isort: split
# Only now, since `setvalued.plotting` makes sure that Matplotlib can be imported.
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter


class Panel(NamedTuple):
    """Curves of one `quantity`, by their labels."""

    quantity: str
    curves: Mapping[str, Any]
    title: str = ""
    log: bool = False


def chart(title: str, axis: str, positions: Any, *panels: Panel, height: float = 2.5) -> Figure:
    """Draw panels above each other. A label keeps its style throughout, and is in the legend once."""
    figure = Figure(figsize=(7.5, 1.7 + height * len(panels)), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    labels = list(dict.fromkeys(label for panel in panels for label in panel.curves))
    lines = {}
    for axes, panel in zip(column, panels, strict=True):
        for label, values in panel.curves.items():
            style = curve_style(labels.index(label), len(labels), len(positions))
            (lines[label],) = axes.plot(positions, values, label=label, **style)
        axes.set(ylabel=panel.quantity, yscale="log" if panel.log else "linear")
        if panel.log:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
        axes.set_title(panel.title, fontsize="medium")
        axes.grid(alpha=0.3)
    column[-1].set_xlabel(axis)
    figure.suptitle(title)
    figure.legend(
        lines.values(), lines.keys(), loc="outside lower center", ncols=2, handlelength=4, frameon=False
    )
    return figure


def columns(*panels: Panel) -> dict[str, Any]:
    """Return every curve under a CSV heading made of its panel and its label."""
    return {
        re.sub(r"[^a-z0-9]+", "_", f"{panel.title} {panel.quantity} {label}".lower()).strip("_"): values
        for panel in panels
        for label, values in panel.curves.items()
    }
