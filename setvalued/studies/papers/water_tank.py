"""The water tank of Song and Shin.

The paper gives no initial state and no sampling time. Here every state starts at 1 with variance 1e-3,
and the sensors are sampled every 0.01.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

import kalman_baselines as kb
from setvalued.arrays import Array
from setvalued.studies.papers.charts import Panel, chart, columns
from setvalued.studies.papers.findings import Claim, Findings, better, close, mean_square

DT, HORIZON, LEAD, END = 0.01, 0.8, 0.5, 5.0
DYNAMICS = np.array([[-0.0139, 0, 0], [0, -0.0277, 0], [0, 0.1667, -0.1667]])
PRIOR = kb.Gaussian(np.ones(3), 1e-3 * np.eye(3))

#: The last time at which each sensor works.
FAILURES = np.array([END, 3.5, 2.5, 1.5])


def _tank(dynamics: Any) -> kb.Model:
    sensors = [kb.Sensor([0, 0, 1], 0.01**2)] * len(FAILURES)
    return kb.Model(dynamics, sensors, process_cov=0.02**2, noise_gain=[1, 1, 1], continuous=True)


def _disturbed(time: float) -> Array:
    return DYNAMICS + np.diag([0, 0, 0.1 * (1 <= time <= 3)])


def water_tank(runs: int, seed: int) -> Findings:
    """Predict the sensor's temperature while the model is wrong for a time and the sensors fail in turn."""
    times, ahead, model = np.round(DT * np.arange(round(END / DT) + 1), 9), round(LEAD / DT), _tank(DYNAMICS)
    truth = kb.simulate(kb.sample(_tank(_disturbed), DT), PRIOR, len(times) + ahead, runs=runs, seed=seed)
    alive = times[:, None] <= FAILURES
    values, future = np.where(alive, truth.measurements[:, : len(times)], np.nan), truth.states[:, ahead:]
    results = {
        label: kb.RecedingHorizonFilter(model, PRIOR, dt=DT, horizon=HORIZON, distributed=distributed).run(
            values, lead=LEAD
        )
        for label, distributed in (("centralized", False), ("distributed", True))
    }
    errors = {label: mean_square(result.mean, future)[:, 2] for label, result in results.items()}
    stated = {label: result.cov[0, :, 2, 2] for label, result in results.items()}

    leap = kb.sample(model, LEAD)
    unlimited = (
        kb.KalmanFilter(kb.sample(model, DT), PRIOR, compiled=False).run(values).mean @ leap.transition.T
    )
    errors["Kalman predictor, unlimited memory"] = mean_square(unlimited, future)[:, 2]

    # N equal sensors have weight 1/N each, and (20) leaves the process noise out of N − 1 in every N pairs.
    count = alive.sum(axis=1)
    early = count == len(FAILURES)
    printed = np.where(
        early, stated["distributed"] - (1 - 1 / len(FAILURES)) * leap.process_cov[2, 2], np.nan
    )
    settled, passed = early & (times >= HORIZON), times > 3 + HORIZON
    wrong = (times >= 1) & ~passed
    by_count = [stated["distributed"][count == working][-1] for working in range(len(FAILURES), 0, -1)]
    listed = ", ".join(f"{variance:.2e}" for variance in by_count)
    central, fused, kalman = errors.values()
    claims = [
        better(
            "While all sensors work, the centralized predictor is the better one.",
            central[early],
            fused[early],
        ),
        close("The difference between the two is then negligible.", fused[early], central[early]),
        Claim(
            "The distributed predictor goes on as sensors fail, and loses accuracy.",
            f"Reported variance with 4, 3, 2 and 1 sensors: {listed}. It must rise.",
            all(a < b for a, b in pairwise(by_count)),
        ),
        Claim(
            "The centralized predictor stops working once a sensor fails.",
            f"On the sensors that remain, its mean square error is {central[~early].mean():.3g}, against "
            f"{fused[~early].mean():.3g} for the distributed one. It must be the worse.",
            not central[~early].mean() <= fused[~early].mean(),
        ),
        better(
            "Limited memory is more robust than a Kalman filter during the model error.",
            central[wrong],
            kalman[wrong],
        ),
        better("It is more robust once that error has left its window.", central[passed], kalman[passed]),
        close(
            "Equation 20 gives the distributed predictor's variance.",
            printed[settled],
            stated["distributed"][settled],
            "Printed variance",
        ),
    ]
    paths = {label: result.mean[0, :, 2] for label, result in results.items()} | {"truth": future[0, :, 2]}
    panels = (
        Panel("prediction in one run", paths, "Sensor temperature"),
        Panel("mean square error", errors, log=True),
    )
    variance = Panel("reported variance", {**stated, "distributed, by equation 20 as printed": printed})
    title = "Water tank: model wrong from 1 to 3, sensors fail at 1.5, 2.5 and 3.5"
    axis = f"time of predicting, {LEAD:g} ahead"
    figures = {"error": chart(title, axis, times, *panels), "variance": chart(title, axis, times, variance)}
    return Findings(claims, {"time": times, "sensors": count, **columns(*panels, variance)}, figures)
