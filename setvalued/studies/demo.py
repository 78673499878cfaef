"""The product in one screen: two guaranteed bounds and two Kalman filters on the tracking example."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from setvalued.plotting.canvas import BLACK, add_legend, legend_entries, new_figure
from setvalued.plotting.styles import method_styles
from setvalued.studies.comparison import Comparison, compare
from setvalued.studies.comparison.methods import Setting
from setvalued.studies.comparison.sources import simulation
from setvalued.studies.comparison.tables import aligned, percent
from setvalued.studies.tracking import START, tracking_initial, tracking_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RUNS, STEPS, SIGMAS = 6, 30, 3.0
METHODS = {
    "paper's bound": "centralized",
    "window bound": "window",
    "Kalman filter": "kalman",
    "with bias states": "kalman:bias",
}
NOISES = {"fair": "uniform", "biased": "sensor-bias", "stuck": "bias"}
TITLES = {"fair": "Fair noise", "biased": "Biased sensors", "stuck": "Every error stuck on its bound"}
LEGEND = (
    "paper's bound (guaranteed)",
    "window bound (guaranteed)",
    "Kalman filter (99.73%)",
    "Kalman with bias states",
)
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
            "Fair errors are uniform in their bounds. Biased sensors have a constant offset within theirs.\n"
            "Stuck errors, of the motion and the model too, stay on their bounds.",
            aligned(lines, 2),
            *(note for comparison in comparisons.values() for note in comparison.notes()),
            "Under fair noise the Kalman filter has the smaller error, and is far faster. Bias states mend\n"
            "it for the biases that they model. The two bounds hold for any errors within their limits.",
        ]
    )


def draw(seed: int = 0) -> Figure:
    """Draw the first run under each noise. Every region is shown less the truth, which is then zero."""
    model, initial = tracking_model(), tracking_initial()
    setting, steps = Setting(model, initial, "uniform", SIGMAS), np.arange(STEPS)
    figure = new_figure(11, 5.6)
    grid = figure.subplots(2, len(NOISES), sharex=True, sharey="row")
    for column, (name, noise) in zip(grid.T, NOISES.items(), strict=True):
        data = simulation(model, initial, steps=STEPS, start=START, noise=noise, seed=seed)[0](0)
        for label, method, style in zip(
            LEGEND, METHODS.values(), method_styles(METHODS.values()), strict=True
        ):
            track = setting.track(method, data)
            for j, axes in enumerate(column):
                lower, upper = (track.center - data.truth)[:, j] + np.outer([-1, 1], track.radius[:, j])
                if method == "window":
                    color = style["color"]
                    axes.fill_between(
                        steps, lower, upper, facecolor=(color, 0.25), edgecolor=color, label=label
                    )
                else:
                    axes.plot(steps, lower, steps, upper, lw=1.4, **style | {"marker": ""})[0].set_label(
                        label
                    )
                if method == "kalman:bias":
                    lost = steps[(lower > 0) | (upper < 0)]
                    axes.axhline(0, color=BLACK, lw=1.5, label="truth")
                    axes.plot(
                        lost,
                        0 * lost,
                        "X",
                        color=style["color"],
                        mec=BLACK,
                        mew=0.6,
                        label="missed even with bias states",
                    )
        column[0].set(title=TITLES[name], xlim=(0, STEPS - 1))
        column[-1].set_xlabel("step")
    for axes, state, unit in zip(grid[:, 0], model.states, UNITS, strict=True):
        axes.set_ylabel(f"{state} − truth ({unit})")
    add_legend(
        figure, legend_entries(grid.flat), loc="outside lower center", ncols=3, frameon=False, handlelength=4
    )
    return figure
