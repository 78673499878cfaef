"""The product in one screen: two guaranteed bounds and a Kalman filter on the tracking example."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from setvalued.plotting.bounds import draw_band
from setvalued.plotting.canvas import BLACK, GREY, ORANGE, add_legend, legend_entries, new_figure
from setvalued.plotting.timeline import Timeline
from setvalued.studies.comparison import Comparison, compare
from setvalued.studies.comparison.methods import Setting
from setvalued.studies.comparison.scenarios import Simulator
from setvalued.studies.comparison.wording import aligned, percent
from setvalued.studies.tracking import START, tracking_initial, tracking_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RUNS, STEPS, SIGMAS = 6, 30, 3.0
PAPER, WINDOW, KALMAN = "paper's bound", "window bound", "Kalman filter"
METHODS = {PAPER: "centralized", WINDOW: "window", KALMAN: "kalman"}
NOISES = {"fair": "uniform", "biased": "bias"}
TITLES = {"fair": "Fair noise: anywhere in its bounds", "biased": "Biased noise: stuck on its bounds"}
UNITS = ("m", "m/s")


def run_demo(seed: int = 0, after_run: Callable[[], object] | None = None) -> dict[str, Comparison]:
    """Return the comparison under each noise."""
    model, initial = tracking_model(), tracking_initial()
    return {
        name: compare(
            model,
            initial,
            METHODS,
            runs=RUNS,
            steps=STEPS,
            start=START,
            noise=noise,
            seed=seed,
            sigmas=SIGMAS,
            jobs=1,
            after_run=after_run,
        )
        for name, noise in NOISES.items()
    }


def report(comparisons: Mapping[str, Comparison]) -> str:
    """Return the table, between what it shows and how to read it."""
    lines = [
        ["", "", "truth", "", "half-width", "", "RMS error", ""],
        ["noise", "method", "inside", "claimed", *["position", "velocity"] * 2],
    ]
    for name, comparison in comparisons.items():
        for i, (label, score) in enumerate(comparison.items()):
            numbers = (f"{number:.2f}" for number in (*score.half_width, *score.rms_error))
            lines.append(
                ["" if i else name, label, percent(score.coverage), percent(score.confidence), *numbers]
            )
    return "\n\n".join(
        [
            f"A target seen by two position sensors (Zhu 2012): {RUNS} runs of {STEPS} steps, in m and m/s.\n"
            "Fair noise and model error are uniform in their bounds. Biased ones stick at a bound.",
            aligned(lines, 2),
            *(note for comparison in comparisons.values() for note in comparison.notes()),
            "The two bounds hold for any noise within the stated limits. The Kalman filter is tuned\n"
            "to the fair noise, and its region relies on errors that average out.",
        ]
    )


def draw(seed: int = 0) -> Figure:
    """Draw the first run under each noise. Every region is shown less the truth, which is then zero."""
    model, initial = tracking_model(), tracking_initial()
    setting, timeline = Setting(model, initial, "uniform", SIGMAS, 0, None), Timeline(range(STEPS), None)
    figure = new_figure(10, 5.6)
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    for column, (name, noise) in zip(grid.T, NOISES.items(), strict=True):
        data = Simulator(model, np.array(START), np.zeros((STEPS - 1, 0)), None, noise, True, seed)(0)
        tracks = {label: setting.track(method, data) for label, method in METHODS.items()}
        for j, axes in enumerate(column):
            paper, window, kalman = (
                (t.center - data.truth)[:, j] + np.outer([-1, 1], t.radius[:, j]) for t in tracks.values()
            )
            axes.plot(
                timeline.positions, paper[0], color=GREY, ls="-.", lw=1.3, label=f"{PAPER} (guaranteed)"
            )
            axes.plot(timeline.positions, paper[1], color=GREY, ls="-.", lw=1.3)
            draw_band(axes, timeline, window[0], window[1], f"{WINDOW} (guaranteed)")
            draw_band(
                axes,
                timeline,
                kalman[0],
                kalman[1],
                f"{KALMAN} ({percent(setting.confidence('kalman'))})",
                style=1,
            )
            axes.axhline(0, color=BLACK, lw=1.5, label="truth")
            lost = np.flatnonzero((kalman[0] > 0) | (kalman[1] < 0))
            axes.plot(lost, 0 * lost, "X", color=ORANGE, mec=BLACK, mew=0.6, ms=7, label="Kalman misses it")
            axes.set_xlim(0, STEPS - 1)
        column[0].set_title(TITLES[name])
        timeline.label(column[-1])
    for axes, state, unit in zip(grid[:, 0], model.states, UNITS, strict=True):
        axes.set_ylabel(f"{state} − truth ({unit})")
    add_legend(
        figure, legend_entries(grid.flat), loc="outside lower center", ncols=5, frameon=False, handlelength=3
    )
    return figure
