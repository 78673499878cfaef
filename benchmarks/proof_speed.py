"""Time certifying and verifying, and measure the cost in width.

The tracking example has 100 steps, each of the everyday systems 300, and each nonlinear one 300 or 100.

Times are process CPU time. The widening is the largest relative move of any bound, against the width.
A proof by cells makes its own choices, so there it is that of the worst state's mean width.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np

import setvalued as sv
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from tests import curved
from tests.everyday import PLAIN

STEPS, EVERYDAY_STEPS = 100, 300
TARGET_SECONDS = 30.0
TARGET_WIDENING, TARGET_BY_CELLS = 1e-6, 0.05


def report(label: str, estimator: Any, measurements: Any = None, inputs: Any = None) -> bool:
    """Print one estimator's row, and tell whether it meets the targets."""
    times = None
    if measurements is None:
        if estimator.model.time_unit:
            times = np.random.default_rng(0).uniform(0.05, 0.15, STEPS).cumsum()
        measurements = sv.simulate(estimator.model, START, STEPS, seed=0, times=times).measurements
    plain = estimator.run(measurements, inputs, times=times)
    started = time.process_time()
    proven = estimator.run(measurements, inputs, times=times, certify=True)
    certified = time.process_time()
    steps = sv.verify(proven.proof).steps
    seconds = time.process_time() - certified
    moved = np.maximum(plain.lower - proven.lower, proven.upper - plain.upper)
    widening, target = float((moved / (plain.upper - plain.lower)).max()), TARGET_WIDENING
    if estimator.model.nonconvex:
        widening, target = (proven.radius.mean(0) / plain.radius.mean(0)).max() - 1, TARGET_BY_CELLS
    kilobytes = len(proven.proof.to_json()) / 1000
    print(f"{label:<32}{certified - started:>10.1f}{seconds:>10.1f}{widening:>10.1g}{kilobytes:>8,.0f}")
    return steps == len(measurements) and seconds < TARGET_SECONDS and widening < target


def main() -> int:
    """Print the table. Return 0 if every target is met, and 1 if not."""
    model, initial = tracking_model(), tracking_initial()
    print(f"Targets: verify in {TARGET_SECONDS:g} s, a widening of {TARGET_WIDENING:g}.")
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
    for name, make in PLAIN.items():
        system, start, rows = make()[:3]
        met.append(report(name, sv.WindowEstimator(system, start), rows[:EVERYDAY_STEPS]))
    for name in curved.SYSTEMS:
        log = curved.simulated(name, STEPS if "unicycle" in name else EVERYDAY_STEPS)
        met.append(report(name, sv.WindowEstimator(log.model, log.initial), log.rows, log.inputs))
    return 0 if all(met) else 1
