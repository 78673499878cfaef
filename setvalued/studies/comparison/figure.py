"""The figure of a comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from setvalued.plotting.canvas import (
    PLAIN,
    add_legend,
    choose_states,
    curve_style,
    given_axes,
    new_figure,
    wrapped,
)
from setvalued.plotting.timeline import Timeline
from setvalued.studies.comparison.scores import Score
from setvalued.studies.comparison.wording import figure, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DEFAULT_STATES = 4


def plot_comparison(
    comparison: Mapping[str, Score],
    names: Sequence[str],
    runs: int,
    title: str,
    times: Any,
    states: Any,
    axes: Any,
) -> Figure:
    """See `Comparison.plot`."""
    scores = list(comparison.values())
    chosen = choose_states(range(len(names))[:DEFAULT_STATES] if states is None else states, names)
    own = axes is None
    if own:
        heights = [2.2] * len(chosen) + [0.6 + 0.3 * len(scores)]
        axes = new_figure(10, 1.5 + sum(heights)).subplots(len(heights), 2, height_ratios=heights)
    whole, panels = given_axes(axes, 2 * len(chosen) + 2)
    timeline = Timeline(range(len(scores[0].error_by_step)), times)
    error = "RMS error" if runs > 1 else "absolute error"
    lines = {}
    for j, left, right in zip(chosen, panels[0::2], panels[1::2], strict=False):
        for panel, quantity, field in ((left, error, "error"), (right, "half-width", "half_width")):
            for i, (label, score) in enumerate(comparison.items()):
                positions, values = timeline.curve(getattr(score, f"{field}_by_step")[:, j])
                (lines[label],) = panel.plot(positions, values, **curve_style(i, len(scores), len(values)))
            panel.set_ylabel(f"{wrapped(names[j], 24)}\n{quantity}", **PLAIN)
            panel.set_ylim(0, 1.04 * panel.get_ylim()[1])
            panel.grid(alpha=0.3)
            timeline.label(panel)
        if all(np.isnan(score.rms_error[j]) for score in scores):
            left.text(0.5, 0.5, "no truth to compare with", ha="center", transform=left.transAxes)
            left.set(xticks=[], yticks=[])

    shares = [f"{percent(score.coverage)} (claims {percent(score.confidence)})" for score in scores]
    _bars(panels[-2], lines, [100 * score.coverage for score in scores], shares)
    panels[-2].set(xlabel="rows with the truth inside (%)", xlim=(0, 180), xticks=range(0, 101, 25))
    paces = [1e6 * score.seconds_per_step for score in scores]
    _bars(panels[-1], lines, paces, list(map(figure, paces)))
    panels[-1].set_xlabel("time per step (µs)")
    panels[-1].margins(x=0.15)
    if own:
        hidden = f" First {len(chosen)} of {len(names)} states." * (
            states is None and len(chosen) < len(names)
        )
        whole.suptitle(title + hidden, fontsize="medium", wrap=True)
        add_legend(whole, lines, loc="outside lower center", ncols=4, handlelength=4, frameon=False)
    else:
        add_legend(panels[0], lines, handlelength=4)
    return whole


def _bars(axes: Axes, lines: dict[str, Any], lengths: list[float], texts: list[str]) -> None:
    colors = [line.get_color() for line in lines.values()]
    bars = axes.barh(range(len(lines)), np.nan_to_num(lengths), color=colors, alpha=0.7)
    axes.bar_label(bars, texts, padding=3, fontsize="small")
    axes.set_yticks(range(len(lines)), [wrapped(label, 20) for label in lines], **PLAIN)
    axes.set(ylabel="method", ylim=(len(lines) - 0.4, -0.6))
