"""The example of Wen, Wen and Li. The paper gives no lag for its smoother, so lags 0 and 1 are both run."""

from __future__ import annotations

from itertools import combinations

import numpy as np

import kalman_baselines as kb
from setvalued.arrays import Array
from setvalued.studies.papers.charts import Panel, chart, columns
from setvalued.studies.papers.findings import Claim, Findings, close, equal, mean_square

LENGTH = 100
PRIOR = kb.Gaussian([0, 10], np.eye(2))


def _model() -> kb.Model:
    """Sensor `i` has the noise `c_i v + μ_i`, where `v` is the process noise."""
    Q, shares, own = 1.5 * np.eye(2), (0.9, 0.5, 0.7), (0.4, 0.2, 0.1)
    angle = np.pi / LENGTH
    observations = (
        lambda k: [[1, 0], [0.6 * np.cos(angle * k), 0.4]],
        lambda k: [[1, -0.7 * np.sin(angle * k)], [0.6, 0.5]],
        lambda k: [[0.6, 0.1], [0, 0.2 * np.sin(angle * k)]],
    )
    return kb.Model(
        lambda k: [[1, 0.2 * np.sin(angle * k)], [0, 0.5]],
        [
            kb.Sensor(H, c**2 * Q + r * np.eye(2), process_cross_cov=c * Q)
            for H, c, r in zip(observations, shares, own, strict=True)
        ],
        process_cov=Q,
        input_gain=lambda k: np.diag([0.6, 0.5 * np.sin(angle * k)]),
        sensor_cross_cov={(i, j): shares[i] * shares[j] * Q for i, j in combinations(range(3), 2)},
    )


def sequential_fusion(runs: int, seed: int) -> Findings:
    """Compare the error variances of sequential and weighted fusion, and check them by Monte Carlo."""
    model, rng = _model(), np.random.default_rng(seed)
    inputs = np.where(np.arange(LENGTH)[:, None] <= LENGTH / 2, [1, -1], [-1, 1])
    truth = kb.simulate(model, PRIOR, LENGTH + 1, inputs, runs=runs, seed=rng)
    values = truth.measurements
    values[:, 0] = np.nan
    filters: dict[str, kb.Filter] = {
        "sequential": kb.SequentialFilter(model, PRIOR),
        "matrix weights": kb.MatrixWeightedFilter(model, PRIOR),
        "scalar weights, lag 0": kb.ComponentFusionSmoother(model, PRIOR, lag=0),
        "scalar weights, lag 1": kb.ComponentFusionSmoother(model, PRIOR, lag=1),
    }
    results = {label: each.run(values, inputs) for label, each in filters.items()}
    variances = {label: result.std[0, 1:] ** 2 for label, result in results.items()}
    errors = {label: mean_square(result.mean, truth.states)[1:] for label, result in results.items()}

    central, orders = kb.KalmanFilter(model, PRIOR), [rng.permutation(3).tolist() for _ in range(LENGTH + 1)]
    lossy = np.where(np.repeat(rng.random((LENGTH + 1, 3)) < 0.2, 2, axis=1), np.nan, values)
    shuffled = kb.SequentialFilter(model, PRIOR, order=orders.__getitem__).run(lossy, inputs)
    sequential, by_matrix, lag_0, lag_1 = variances.values()
    claims = [
        equal(
            "Sequential fusion equals the centralized filter.",
            (results["sequential"], central.run(values, inputs)),
        ),
        equal(
            "It still does in any order of arrival, and with sensors missing.",
            (shuffled, central.run(lossy, inputs)),
        ),
        close("The variance that it reports is its error.", errors["sequential"], sequential),
        _more_precise("It is more precise than fusion with matrix weights.", sequential, by_matrix),
        _more_precise(
            "It is more precise than the smoother with scalar weights, at lag 0.", sequential, lag_0
        ),
        _more_precise("It is more precise than that smoother at lag 1.", sequential, lag_1),
        _more_precise("That smoother is more precise than matrix weights, at lag 0.", lag_0, by_matrix),
        _more_precise("That smoother is more precise than matrix weights, at lag 1.", lag_1, by_matrix),
    ]
    steps = np.arange(1, LENGTH + 1)
    stated, measured = (
        [
            Panel(quantity, {label: v[:, i] for label, v in curves.items()}, f"State {i + 1}", log=True)
            for i in range(2)
        ]
        for quantity, curves in (("error variance", variances), ("mean square error", errors))
    )
    figures = {
        "variance": chart("Fusion with correlated noises, as reported", "step", steps, *stated),
        "error": chart("Fusion with correlated noises, by Monte Carlo", "step", steps, *measured),
    }
    return Findings(claims, {"step": steps, **columns(*stated, *measured)}, figures)


def _more_precise(statement: str, variances: Array, others: Array) -> Claim:
    ours, theirs = variances.mean(axis=0), others.mean(axis=0)
    measured = f"Mean variances {ours[0]:.3g} and {ours[1]:.3g}, against {theirs[0]:.3g} and {theirs[1]:.3g}."
    return Claim(statement, f"{measured} Both must be lower.", (ours < theirs).all())
