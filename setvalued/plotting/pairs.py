"""A set of many dimensions, projected on each pair of its coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from setvalued.arrays import Array
from setvalued.plotting.canvas import BLACK, PLAIN, add_legend, new_figure, wrapped

FILL = "#9CC7E0"


def plot_pairs(names: Sequence[str], cells: Array, points: Array) -> Figure:
    """Draw boxes, ``(cells, 2, names)``, and points within them. A lone coordinate is drawn on a line."""
    count = max(len(names) - 1, 1)
    side = min(max(2.6 * count, 5), 20)
    figure = new_figure(side + 0.6, side if len(names) > 1 else 2)
    grid = figure.add_gridspec(count, count)
    if len(names) == 1:
        cells = np.dstack([cells, np.broadcast_to([[-1], [1]], cells.shape)])
        points = np.hstack([points, np.zeros_like(points)])
    for i, j in combinations(range(count + 1), 2):
        axes = figure.add_subplot(grid[j - 1, i])
        corners = np.stack([cells[:, [0, 1, 1, 0], i], cells[:, [0, 0, 1, 1], j]], axis=-1)
        axes.add_collection(PolyCollection(list(corners), facecolors=FILL, edgecolors=FILL, linewidths=0.5))
        (dots,) = axes.plot(points[:, i], points[:, j], "o", color=BLACK, markersize=3)
        axes.autoscale_view()
        axes.locator_params(nbins=4)
        axes.tick_params(labelbottom=j == count, labelleft=not i)
        if j == count:
            axes.set_xlabel(wrapped(names[i], 24), **PLAIN)
        if j == len(names):
            axes.set(yticks=[], ylim=(-3, 3))
        elif not i:
            axes.set_ylabel(wrapped(names[j], 24), **PLAIN)
    entries = {"not ruled out": Patch(color=FILL), "shown to fit": dots}
    add_legend(figure, entries, loc="outside upper right", ncols=2, frameon=False)
    return figure
