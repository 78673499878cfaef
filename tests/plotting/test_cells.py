"""Estimates that have cells, and curved bands."""

import numpy as np
import pytest
from matplotlib.path import Path

import setvalued as sv
from setvalued.plotting.plane import pieces
from tests.plotting.figures import assert_readable


def ranging(size):
    sensor = sv.NonlinearSensor(lambda x, u: [np.hypot(x[0], x[1]) + u[0]], noise=sv.Box(-0.2, 0.2))
    noise = sv.Box.around([0] * size, [0.1] * size)
    model = sv.NonlinearModel(lambda x, u, v: x + v, [sensor], states=size, inputs=1, noise=noise)
    return sv.WindowEstimator(model, sv.Box.around([0] * size, [9] * size), max_cells=12)


@pytest.mark.parametrize("size", [2, 3])
def test_the_cells_cover_a_ring_and_not_its_middle(size):
    estimate = ranging(size).run([5, 5], [0, 0])[-1]
    paths = [Path(polygon) for polygon in pieces(estimate, [1, 0])]
    ring = 5.1 * np.array([np.cos(np.arange(50) + 0.1), np.sin(np.arange(50) + 0.1)]).T
    assert np.any([path.contains_points(ring) for path in paths], axis=0).all()
    assert not any(path.contains_point((0.1, 0.1)) for path in paths)
    assert_readable(sv.plotting.plot_sets({"ring": estimate}))


def test_a_step_has_its_band():
    figure = sv.plotting.plot_step(ranging(2), [6, 6], [1, 1])
    corners = np.vstack([path.vertices for path in figure.axes[0].collections[0].get_paths()])
    assert np.abs(np.hypot(*corners.T) - 5) == pytest.approx(0.2, abs=0.01)
    assert_readable(figure)
