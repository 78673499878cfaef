"""Small tracking examples for two results that Zhu (2012) surveys without one."""

from __future__ import annotations

import numpy as np

import kalman_baselines as kb
from setvalued.studies.papers.charts import Panel, chart, columns
from setvalued.studies.papers.findings import Findings, better, close, equal, mean_square

STEPS = np.arange(40)
PRIOR = kb.Gaussian([0, 1], np.eye(2))


def _model(*sensor_variances: float) -> kb.Model:
    sensors = [kb.Sensor([1, 0], variance) for variance in sensor_variances]
    return kb.Model([[1, 1], [0, 1]], sensors, process_cov=0.3, noise_gain=[0.5, 1])


def correlated_noises(runs: int, seed: int) -> Findings:
    """The acceleration is a sum of three white terms, and the sensor noise a difference of two.

    With white `a` and `b` of variances 0.1 and 2.4, `v_k = a_k + a_{k−1} + a_{k−2}` and
    `w_k = b_k − b_{k−1} + √2 a_k`.
    """
    model = _model(5.0)
    lags: dict = {
        "process_lags": {1: 0.2, 2: 0.1},
        "sensor_lags": {1: -2.4},
        "cross_lags": dict.fromkeys(range(3), 0.1 * np.sqrt(2)),
    }
    truth = kb.simulate(model, PRIOR, len(STEPS), runs=runs, seed=seed, **lags)
    aware = kb.CorrelatedNoiseFilter(model, PRIOR, **lags)
    results = {
        "correlated-noise filter": aware.run(truth.measurements),
        "Kalman filter, noises taken as white": kb.KalmanFilter(model, PRIOR).run(truth.measurements),
    }
    errors = {label: mean_square(result.mean, truth.states).sum(axis=-1) for label, result in results.items()}
    optimal, white = errors.values()
    stated, first = np.linalg.trace(results["correlated-noise filter"].cov[0]), truth.measurements[:3]
    claims = [
        equal(
            "The recursion equals the batch estimate.",
            (aware.run(first), kb.batch_estimate(model, PRIOR, first, **lags)),
        ),
        better("A filter built for white noises is not optimal for correlated ones.", optimal, white),
        close("The covariance that the recursion reports is its error.", optimal, stated),
    ]
    panel = Panel("mean square error", {**errors, "correlated-noise filter, as it reports": stated})
    figure = chart("Noises correlated over up to two steps", "step", STEPS, panel)
    return Findings(claims, {"step": STEPS, **columns(panel)}, {"error": figure})


def out_of_sequence(runs: int, seed: int) -> Findings:
    """The better sensor's rows 10 to 24 arrive last, and the other's row 30 is of another target."""
    model, rng = _model(4.0, 0.5), np.random.default_rng(seed)
    truth = kb.simulate(model, PRIOR, len(STEPS), runs=runs, seed=rng)
    late, stray = np.arange(10, 25), 30
    complete = truth.measurements
    complete[:, stray] += [30, np.nan]
    timely, cleaned = complete.copy(), complete.copy()
    timely[:, late, 1] = cleaned[:, stray, 0] = np.nan

    stages: dict[str, list[kb.Result]] = {
        "on time only": [],
        "late values added": [],
        "stray value removed": [],
    }
    before, added, removed = stages.values()
    for run in range(runs):
        tracker = kb.TrajectoryFilter(model, PRIOR)
        for row in timely[run]:
            tracker.step(row)
        before.append(tracker.trajectory())
        for step in rng.permutation(late):
            tracker.add(step, 1, complete[run, step, 1])
        added.append(tracker.trajectory())
        tracker.remove(stray, 0)
        removed.append(tracker.trajectory())

    errors = {
        label: mean_square(np.array([r.mean for r in found]), truth.states)[:, 0]
        for label, found in stages.items()
    }
    at_first, with_late, at_last = errors.values()
    with_all, without_stray = (
        [kb.batch_estimate(model, PRIOR, run, smooth=True) for run in values]
        for values in (complete, cleaned)
    )
    claims = [
        equal(
            "Adding late measurements equals reprocessing all in order.", *zip(added, with_all, strict=True)
        ),
        equal(
            "Removing a measurement equals never having had it.", *zip(removed, without_stray, strict=True)
        ),
        better("Late measurements improve the past trajectory.", with_late, at_first),
        better("Removing a wrongly associated measurement improves it too.", at_last, with_late),
    ]
    panel = Panel("mean square error of position", errors, log=True)
    figure = chart("The whole trajectory, after each change", "step", STEPS, panel)
    return Findings(claims, {"step": STEPS, **columns(panel)}, {"error": figure})
