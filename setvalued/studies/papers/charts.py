"""The one kind of figure that the experiments draw: panels of curves over a common axis."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import cycle
from typing import Any, NamedTuple

from setvalued.plotting.canvas import BLACK, curve_style
from setvalued.plotting.styles import METHOD_STYLES, SPARE_STYLES

# isort: split
# Only now, since `setvalued.plotting` makes sure that Matplotlib can be imported.
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

_PINK, _TEAL, _INDIGO, _, _GREEN, _PURPLE, _OLIVE = SPARE_STYLES
#: A curve is drawn as the first of these methods that its label names.
_METHODS: dict[str, tuple[str, Any, str]] = {
    "truth": (BLACK, "-", "."),
    "random-matrix": METHOD_STYLES["random-matrix"],
    "Kalman": METHOD_STYLES["kalman"],
    "sequential": METHOD_STYLES["sequential"],
    "matrix weights": METHOD_STYLES["matrix-weighted"],
    "centralized, three": _GREEN,
    "distributed, three": _PURPLE,
    "centralized": METHOD_STYLES["centralized"],
    "distributed": METHOD_STYLES["distributed"],
    "one sensor": _OLIVE,
    "scalar weights": _TEAL,
    "exact weights": _TEAL,
    "published weights": _PINK,
    "Lainiotis": _INDIGO,
    "IMM": _GREEN,
    "correlated-noise": _INDIGO,
}
#: A label with one of these is a variant of its method, and has that colour with another line and marker.
_VARIANT = re.compile(r"^box|as it reports|by equation|frozen|lag 1")


class Panel(NamedTuple):
    """Curves of one `quantity`, by their labels."""

    quantity: str
    curves: Mapping[str, Any]
    title: str = ""
    log: bool = False


def chart(title: str, axis: str, positions: Any, *panels: Panel, height: float = 2.5) -> Figure:
    """Draw panels above each other. A method has its own style in every figure."""
    figure = Figure(figsize=(7.5, 1.7 + height * len(panels)), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    labels = list(dict.fromkeys(label for panel in panels for label in panel.curves))
    lines, styles = {}, _styles(labels)
    for axes, panel in zip(column, panels, strict=True):
        for label, values in panel.curves.items():
            style = curve_style(labels.index(label), len(labels), len(positions)) | styles[label]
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


def _styles(labels: list[str]) -> dict[str, dict[str, Any]]:
    """Return each label's colour, line and marker. Curves of no method take styles that are left over."""
    known = {label: _METHODS[name] for name in reversed(_METHODS) for label in labels if name in label}
    spare = cycle([style for style in SPARE_STYLES if style not in known.values() and style[0] != BLACK])
    markers, styles = cycle("oDX"), {}
    for label in labels:
        color, dashes, marker = known.get(label) or next(spare)
        if _VARIANT.search(label):
            dashes, marker = (0, (1, 3)), next(markers)
        styles[label] = {"color": color, "ls": dashes, "marker": marker}
    return styles


def columns(*panels: Panel) -> dict[str, Any]:
    """Return every curve under a CSV heading made of its panel and its label."""
    return {
        re.sub(r"[^a-z0-9]+", "_", f"{panel.title} {panel.quantity} {label}".lower()).strip("_"): values
        for panel in panels
        for label, values in panel.curves.items()
    }
