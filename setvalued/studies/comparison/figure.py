"""The figures of a comparison and of a study."""

from __future__ import annotations

from collections.abc import Mapping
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
from setvalued.plotting.styles import method_styles
from setvalued.plotting.timeline import Timeline
from setvalued.studies.comparison.tables import figure, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DEFAULT_STATES = 4


def plot_comparison(comparison: Any, states: Any, axes: Any) -> Figure:
    """See `Comparison.plot`."""
    scores, names = list(comparison.values()), comparison.states
    chosen = choose_states(range(len(names))[:DEFAULT_STATES] if states is None else states, names)
    own = axes is None
    if own:
        heights = [2.2] * len(chosen) + [0.6 + 0.3 * len(scores)]
        axes = new_figure(10, 1.5 + sum(heights)).subplots(len(heights), 2, height_ratios=heights)
    whole, panels = given_axes(axes, 2 * len(chosen) + 2)
    timeline = Timeline(range(len(scores[0].error_by_step)), comparison.times)
    error = "RMS error" if comparison.runs > 1 else "absolute error"
    lines, styles = {}, method_styles(comparison.kinds)
    for j, left, right in zip(chosen, panels[0::2], panels[1::2], strict=False):
        for panel, quantity, field in ((left, error, "error"), (right, "half-width", "half_width")):
            for i, (label, score) in enumerate(comparison.items()):
                positions, values = timeline.curve(getattr(score, f"{field}_by_step")[:, j])
                style = curve_style(i, len(scores), len(values)) | styles[i]
                (lines[label],) = panel.plot(positions, values, **style)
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
        whole.suptitle(comparison.conditions[0] + hidden, fontsize="medium", wrap=True)
        add_legend(whole, lines, loc="outside lower center", ncols=4, handlelength=4, frameon=False)
    else:
        add_legend(
            panels[0], lines, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, handlelength=4, frameon=False
        )
    return whole


def plot_study(study: Mapping[str, Any], states: Any) -> Figure:
    """See `Study.plot`."""
    first = next(iter(study.values()))
    columns: list[tuple[str, str, Any]] = [
        ("rows with the truth inside (%)", "coverage", ()),
        ("runs that stopped (%)", "", ()),
    ]
    for j in choose_states(0 if states is None else states, first.states):
        name = wrapped(first.states[j], 24)
        columns += [(f"{name}\nhalf-width", "half_width", j), (f"{name}\nRMS error", "rms_error", j)]
    whole = new_figure(1.5 + 2.3 * len(columns), 1.4 + len(study) * (0.15 + 0.11 * len(first)))
    panels, marks = whole.subplots(1, len(columns), sharey=True), {}
    for panel, (title, field, j) in zip(panels, columns, strict=True):
        for row, comparison in enumerate(study.values()):
            panel.axhspan(row - 0.5, row + 0.5, color="0.95" if row % 2 else "white", lw=0, zorder=0)
            for i, (label, style) in enumerate(zip(comparison, method_styles(comparison.kinds), strict=True)):
                value, margin = comparison[label].failed_runs / comparison.runs, 0.0
                if field:
                    value = np.asarray(getattr(comparison[label], field))[j]
                    margin = comparison.reach(label) * getattr(comparison.standard_errors[label], field)[j]
                unit, place = 100 if j == () else 1, row - 0.4 + 0.8 * (i + 0.5) / len(comparison)
                marks[label] = panel.errorbar(
                    unit * value, place, xerr=unit * margin, ms=5, **style | {"ls": ""}
                )
        panel.set_xlabel(title, **PLAIN)
        panel.set_xlim((-5, 105) if j == () else (0, None))
        panel.grid(axis="x", alpha=0.3)
    panels[0].set_yticks(range(len(study)), [wrapped(name, 20) for name in study], **PLAIN)
    panels[0].set(ylabel="scenario", ylim=(len(study) - 0.5, -0.5))
    add_legend(whole, marks, loc="outside lower center", ncols=6, frameon=False)
    return whole


def _bars(axes: Axes, lines: dict[str, Any], lengths: list[float], texts: list[str]) -> None:
    colors = [line.get_color() for line in lines.values()]
    bars = axes.barh(range(len(lines)), np.nan_to_num(lengths), color=colors, alpha=0.7)
    axes.bar_label(bars, texts, padding=3, fontsize="small")
    axes.set_yticks(range(len(lines)), [wrapped(label, 20) for label in lines], **PLAIN)
    axes.set(ylabel="method", ylim=(len(lines) - 0.4, -0.6))
