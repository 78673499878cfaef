"""Time certifying and verifying 100 steps of the tracking example, and measure the cost in width.

Times are process CPU time. The widening is the largest relative move of any bound, against the width.
"""

from __future__ import annotations

import time

import numpy as np

import setvalued as sv
from setvalued.studies.tracking import START, tracking_initial, tracking_model

STEPS = 100
TARGET_SECONDS = 30.0
TARGET_WIDENING = 1e-6


def report(
    label: str, estimator: sv.CentralizedEstimator | sv.DistributedEstimator | sv.WindowEstimator
) -> bool:
    """Print one estimator's row, and tell whether it meets the targets."""
    times = np.random.default_rng(0).uniform(0.05, 0.15, STEPS).cumsum()
    measurements = sv.simulate(estimator.model, START, STEPS, seed=0, times=times).measurements
    plain = estimator.run(measurements, times=times)
    started = time.process_time()
    proven = estimator.run(measurements, times=times, certify=True)
    certified = time.process_time()
    steps = sv.verify(proven.proof).steps
    seconds = time.process_time() - certified
    moved = np.maximum(plain.lower - proven.lower, proven.upper - plain.upper)
    widening = float((moved / (plain.upper - plain.lower)).max())
    kilobytes = len(proven.proof.to_json()) / 1000
    print(f"{label:<32}{certified - started:>10.1f}{seconds:>10.1f}{widening:>10.1g}{kilobytes:>8,.0f}")
    return steps == STEPS and seconds < TARGET_SECONDS and widening < TARGET_WIDENING


def main() -> int:
    """Print the table. Return 0 if every target is met, and 1 if not."""
    model, initial = tracking_model(), tracking_initial()
    print(f"{STEPS} steps. Targets: verify in {TARGET_SECONDS:g} s, a widening of {TARGET_WIDENING:g}.")
    print(f"{'':<32}{'certify s':>10}{'verify s':>10}{'widening':>10}{'kB':>8}")
    plain = tracking_model(model_error=False)
    damped = sv.ContinuousModel([[0, 1], [0, -0.1]], plain.sensors, noise_gain=[0, 1])
    cases = {
        "centralized, ellipsoid": sv.CentralizedEstimator(model, initial),
        "centralized, box": sv.CentralizedEstimator(model, initial, bound="box"),
        "distributed": sv.DistributedEstimator(model, initial),
        "window, default": sv.WindowEstimator(model, initial),
        "window of 3, no model error": sv.WindowEstimator(plain, initial, window=3),
        "window of 20, no model error": sv.WindowEstimator(plain, initial, window=20),
        "window of 3, continuous": sv.WindowEstimator(damped, initial, window=3),
        "window of 3, max_faulty=1": sv.WindowEstimator(plain, initial, window=3, max_faulty=1),
    }
    met = [report(label, estimator) for label, estimator in cases.items()]
    return 0 if all(met) else 1
