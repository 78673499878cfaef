"""The two examples of Deepak and Shin (2007). The paper gives no lengths or run counts."""

from __future__ import annotations

import numpy as np

import kalman_baselines as kb
from setvalued.arrays import Array
from setvalued.studies.papers.charts import Panel, chart, columns
from setvalued.studies.papers.findings import CLOSE, Findings, better, close, mean_square

STEPS = np.arange(1, 51)
OPTIMAL, PUBLISHED, EXACT = "Lainiotis filter", "published weights", "exact weights"


def scalar(runs: int, seed: int) -> Findings:
    """Example 1: one state and three sensors."""
    model = kb.Model(0.9, [kb.Sensor(1, r) for r in (0.5, 1, 2)], process_cov=0.05)
    return _compare(model, kb.Gaussian(5, 3), ["state"], [(1, 1, 1), (1, 0, 1), (0, 1, 0)], runs, seed)


def two_states(runs: int, seed: int) -> Findings:
    """Example 2: one sensor for the position and one for the velocity."""
    sensors = [kb.Sensor([1, 0], 1), kb.Sensor([0, 1], 1)]
    model = kb.Model([[1, 0], [0.5, 0.07]], sensors, process_cov=0.2, noise_gain=[1, 0])
    return _compare(
        model, kb.Gaussian([5, 0], np.diag([1, 2])), ["position", "velocity"], [(1, 1), (0, 0)], runs, seed
    )


def _compare(
    model: kb.Model, prior: kb.Gaussian, states: list[str], shown: list[tuple[int, ...]], runs: int, seed: int
) -> Findings:
    """Run once with all sensors working, as the paper does, and once with θ drawn from its prior."""
    even, rng = np.full(len(model.sensors), 0.5), np.random.default_rng(seed)
    working, drawn = (
        kb.simulate(model, prior, len(STEPS) + 1, runs=runs, seed=rng, present=p) for p in (2 * even, even)
    )
    working.measurements[:, 0] = drawn.measurements[:, 0] = np.nan
    published = kb.ScalarWeightedFilter(model, prior, even, weights="published")
    filters: dict[str, kb.Filter] = {
        OPTIMAL: kb.LainiotisFilter(model, prior, even),
        PUBLISHED: published,
        EXACT: kb.ScalarWeightedFilter(model, prior, even),
    }
    results = {label: each.run(working.measurements) for label, each in filters.items()}
    errors = {label: mean_square(result.mean, working.states)[1:] for label, result in results.items()}
    for theta in shown:  # A filter that takes a sensor for pure noise learns nothing from it.
        local = kb.KalmanFilter(model, prior).run(np.where(theta, working.measurements, np.nan))
        errors[f"local filter, θ = {theta}"] = mean_square(local.mean, working.states)[1:]
    weights = {
        label: np.mean(np.asarray(results[label].weights)[:, 1:, 0], axis=0) for label in (OPTIMAL, PUBLISHED)
    }

    overall: dict[str, Array] = {
        label: mean_square(each.run(drawn.measurements).mean, drawn.states)[1:].sum(axis=-1)
        for label, each in filters.items()
    }
    printed = np.linalg.trace(published.printed_cov(drawn.measurements[0])[1:])
    claims = [
        *(
            better(
                f"With all sensors working, the published weights are about optimal for the {name}.",
                errors[PUBLISHED][:, i],
                errors[OPTIMAL][:, i],
                1 + CLOSE,
            )
            for i, name in enumerate(states)
        ),
        close(
            "They give the true hypothesis about its posterior probability.",
            weights[PUBLISHED],
            weights[OPTIMAL],
            "Mean weight",
        ),
        better("They do as well whichever sensors work.", overall[PUBLISHED], overall[OPTIMAL], 1 + CLOSE),
        close(
            "Equation 17 is the error of the suboptimal filter.", printed, overall[PUBLISHED], "Claimed error"
        ),
    ]
    panels = [
        Panel(
            "mean square error",
            {label: error[:, i] for label, error in errors.items()},
            name.capitalize(),
            log=True,
        )
        for i, name in enumerate(states)
    ]
    weight = Panel("weight of the true hypothesis", weights)
    by_prior = Panel(
        "mean square error",
        {**overall, "published weights, by equation 17": printed},
        "Any sensors",
        log=True,
    )
    paths = {label: result.mean[0, 1:, 0] for label, result in results.items()} | {
        "truth": working.states[0, 1:, 0]
    }
    path = Panel(f"{states[0]} in one run", paths)
    figures = {
        "error": chart("All sensors carry the signal", "step", STEPS, *panels),
        "weights": chart("All sensors carry the signal", "step", STEPS, weight, path),
        "any-sensors": chart(
            "Each sensor carries the signal with probability 0.5", "step", STEPS, by_prior._replace(title="")
        ),
    }
    return Findings(claims, {"step": STEPS, **columns(*panels, weight, by_prior, path)}, figures)
