"""Time `KalmanFilter.run` beside statsmodels and simdkalman, as ratios within one run.

The model tracks a position and a velocity in the plane: 4 states and 2 outputs. Every filter returns the
filtered means and covariances. Times are the best of several alternating rounds of process CPU time.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import kalman_baselines as kb
from benchmarks.measuring import best_times

TARGET = 2.0
AGREEMENT = 1e-9

F = np.kron(np.eye(2), [[1.0, 0.1], [0.0, 1.0]])
Q = np.kron(np.eye(2), [[0.1**3 / 3, 0.1**2 / 2], [0.1**2 / 2, 0.1]])
H = np.kron(np.eye(2), [[1.0, 0.0]])
R = np.array([[1.0, 0.2], [0.2, 0.5]])
MODEL = kb.Model(F, [kb.Sensor(H, R)], process_cov=Q)
PRIOR = kb.Gaussian(np.zeros(4), 10 * np.eye(4))

Run = Callable[[], tuple[Any, Any]]


def ours(values: Any) -> tuple[Any, Any]:
    result = kb.KalmanFilter(MODEL, PRIOR).run(values)
    return result.mean, result.cov


def statsmodels_run(values: Any, **options: float) -> Run:
    """Return its low-level filter with the data already bound, which is its fastest public route."""
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    peer = KalmanFilter(2, 4, design=H, obs_cov=R, transition=F, selection=np.eye(4), state_cov=Q, **options)
    peer.bind(values.copy())
    peer.initialize_known(PRIOR.mean.copy(), PRIOR.cov.copy())

    def run() -> tuple[Any, Any]:
        result = peer.filter()
        return result.filtered_state.T, result.filtered_state_cov.transpose(2, 0, 1)

    return run


def simdkalman_run(values: Any) -> Run:
    import simdkalman

    peer = simdkalman.KalmanFilter(F, Q, H, R)
    start = {"initial_value": PRIOR.mean[:, None], "initial_covariance": PRIOR.cov}

    def run() -> tuple[Any, Any]:
        states = peer.compute(
            values, 0, filtered=True, smoothed=False, observations=False, **start
        ).filtered.states
        return states.mean, states.cov

    return run


def report(label: str, values: Any, peer: Run, reference: Run) -> bool:
    """Print one line, and return whether it meets both the speed and the agreement asked for."""
    difference = max(
        np.abs(a - b).max() / np.abs(b).max() for a, b in zip(ours(values), reference(), strict=True)
    )
    our_time, peer_time = best_times(partial(ours, values), peer)
    met = peer_time / our_time >= TARGET and difference <= AGREEMENT
    print(
        f"{label:<46}{1e3 * our_time:8.2f}{1e3 * peer_time:9.2f}{peer_time / our_time:7.1f}"
        f"{difference:12.0e}  {'met' if met else 'MISSED'}"
    )
    return met


def main() -> int:
    """Print the ratios. Return 0 if every target is met, and 1 if not."""
    long = kb.simulate(MODEL, PRIOR, 10_000, seed=0).measurements
    many = kb.simulate(MODEL, PRIOR, 500, runs=200, seed=1).measurements
    rng = np.random.default_rng(2)
    long_gaps, many_gaps = (np.where(rng.random((*v.shape[:-1], 1)) < 0.1, np.nan, v) for v in (long, many))

    print(f"Kalman filter, 4 states. Targets: a ratio of {TARGET:g}, a relative difference of {AGREEMENT:g}.")
    print(f"{'':<46}{'ours ms':>8}{'peer ms':>9}{'ratio':>7}{'difference':>12}")
    met = []
    for values, gaps in ((long, ""), (long_gaps, ", 10% missing")):
        # It is timed with its default, which freezes the gain, and compared without.
        peer, reference = statsmodels_run(values), statsmodels_run(values, tolerance=0)
        met.append(report(f"statsmodels, 1 series of 10,000{gaps}", values, peer, reference))
    for values, gaps in ((many, ""), (many_gaps, ", 10% missing")):
        peer = simdkalman_run(values)
        met.append(report(f"simdkalman, 200 series of 500{gaps}", values, peer, peer))
    return 0 if all(met) else 1
