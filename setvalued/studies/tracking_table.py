"""The comparison of Zhu (2012), section 5.2: five ways to fuse the sensors of the tracking example."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from setvalued.arrays import Array, as_count
from setvalued.estimators.centralized import CentralizedEstimator
from setvalued.estimators.distributed.estimator import DistributedEstimator
from setvalued.estimators.trajectory import Trajectory
from setvalued.models import simulate
from setvalued.sets import Ellipsoid
from setvalued.studies.tracking import START, THREE_WEIGHTS, tracking_initial, tracking_model

BOUNDS = ("ellipsoid", "box")
METHODS = (
    "one sensor, equal weights",
    "centralized, equal weights",
    "distributed, equal weights",
    "centralized, three weight vectors",
    "distributed, three weight vectors",
)
#: Rows 1 to `STEPS` are measured. Means begin at row `SETTLED`, when the initial set no longer matters.
STEPS, SETTLED = 50, 6


class Score(NamedTuple):
    """How one method did with one shape of set.

    `radius`, ``(STEPS + 1, 2)``, and `error_bound`, ``(STEPS + 1,)``, are means over the runs. `escapes`
    counts the rows, of all runs, whose true state lay outside the estimate.
    """

    radius: Array
    error_bound: Array
    escapes: int

    @property
    def half_widths(self) -> Array:
        """The mean half-widths of position and velocity, from row `SETTLED` on."""
        return self.radius[SETTLED:].mean(axis=0)


def tracking_table(
    runs: int = 200, *, seed: int = 0, after_run: Callable[[], object] | None = None
) -> dict[tuple[str, str], Score]:
    """Return the score of each (method, bound). All see the same runs, with noise uniform in its bounds.

    `after_run` is called once for each run, to show progress.
    """
    runs, model = as_count(runs, "runs", 1), tracking_model()
    scores = {
        (method, bound): Score(np.zeros((STEPS + 1, 2)), np.zeros(STEPS + 1), 0)
        for method in METHODS
        for bound in BOUNDS
    }
    for run_seed in np.random.SeedSequence(seed).spawn(runs):
        states, measurements = simulate(model, START, STEPS + 1, seed=run_seed)
        measurements[0] = np.nan  # The paper starts measuring at step 1.
        for bound in BOUNDS:
            for method, trajectory in zip(METHODS, _trajectories(bound, measurements), strict=True):
                radius, error_bound, escapes = scores[method, bound]
                scores[method, bound] = Score(
                    radius + trajectory.radius / runs,
                    error_bound + trajectory.error_bound / runs,
                    escapes + _escapes(trajectory, states),
                )
        if after_run is not None:
            after_run()
    return scores


def _trajectories(bound: str, measurements: Array) -> list[Trajectory]:
    """Return one run's estimates in the order of `METHODS`. A node without feedback is a lone sensor."""
    model, initial = tracking_model(), tracking_initial(bound)
    fused = [
        estimator(model, initial, bound=bound, weights=weights).run(measurements)
        for weights in (THREE_WEIGHTS[0], THREE_WEIGHTS)
        for estimator in (CentralizedEstimator, DistributedEstimator)
    ]
    return [fused[1].nodes[model.sensor_names[0]], *fused]


def _escapes(trajectory: Trajectory, states: Array) -> int:
    """Count the rows outside their estimate. No ellipsoid is flat here, so one solve serves all rows."""
    inside = ((trajectory.lower <= states) & (states <= trajectory.upper)).all(axis=1)
    for sets in zip(*(estimate.sets for estimate in trajectory), strict=True):
        if isinstance(sets[0], Ellipsoid):
            offsets = (states - np.array([region.center for region in sets]))[:, :, None]
            scaled = np.linalg.solve(np.array([region.shape_matrix for region in sets]), offsets)
            inside &= (offsets * scaled).sum(axis=(1, 2)) <= 1
    return int((~inside).sum())
