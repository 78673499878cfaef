"""The three examples of Luo et al. (2008). The paper gives no lengths; they are chosen here."""

from __future__ import annotations

import numpy as np

import kalman_baselines as kb
from setvalued.arrays import Array
from setvalued.studies.papers.charts import Panel, chart, columns
from setvalued.studies.papers.findings import MUCH_BETTER, Claim, Findings, better, equal, mean_square

IDENTITY = np.eye(2)
PRIOR = kb.Gaussian([50, 0], IDENTITY)
OBSERVATIONS = np.array([[[1, 1], [1, -1]], [[1, 2], [1, -2]], [[1, 3], [-1, 3]]])


def turn(period: float, sine_period: float | None = None) -> Array:
    """Return a rotation by one `period`-th of a circle. With its own `sine_period` it is no rotation."""
    cosine, sine = np.cos(2 * np.pi / period), np.sin(2 * np.pi / (sine_period or period))
    return np.array([[cosine, sine], [-sine, cosine]])


def false_alarms(runs: int, seed: int) -> Findings:
    """Example 1: each sensor loses the signal on its own, in 1, 2 or 3% of the steps."""
    sensors = [
        kb.Sensor(kb.RandomMatrix.mixture([H, 0 * H], [1 - alarm, alarm]), 2 * IDENTITY)
        for H, alarm in zip(OBSERVATIONS, (0.01, 0.02, 0.03), strict=True)
    ]
    statement = "Even for rare false alarms, the random-matrix filter is much better than the standard one."
    return _against_standard("Independent false alarms", sensors, statement, MUCH_BETTER, runs, seed)


def shared_false_alarms(runs: int, seed: int) -> Findings:
    """Example 2: in 5% of the steps, all sensors see the same clutter instead of the signal."""
    alarm = kb.Switch([0.95, 0.05], noise_covs=[None, 2 * IDENTITY])
    sensors = [kb.Sensor(kb.RandomMatrix.mixture([H, 0 * H], alarm), 0.5 * IDENTITY) for H in OBSERVATIONS]
    statement = (
        "With correlated false alarms, the random-matrix filter is still better than the standard one."
    )
    return _against_standard("Shared false alarms", sensors, statement, 1, runs, seed)


def _against_standard(
    title: str, sensors: list[kb.Sensor], statement: str, share: float, runs: int, seed: int
) -> Findings:
    model = kb.Model(turn(300), sensors, process_cov=IDENTITY)
    trusting = [kb.Sensor(H, sensor.noise_cov) for H, sensor in zip(OBSERVATIONS, sensors, strict=True)]
    truth = _simulate(model, 300, runs, seed)
    standard = kb.KalmanFilter(kb.Model(turn(300), trusting, process_cov=IDENTITY), PRIOR).run(
        truth.measurements
    )
    fused = kb.DistributedKalmanFilter(model, PRIOR).run(truth.measurements)
    central = kb.RandomMatrixFilter(model, PRIOR).run(truth.measurements)

    error, standard_error = _error(fused, truth), _error(standard, truth)
    curves = {
        "random-matrix fusion": error,
        "standard Kalman fusion": standard_error,
        "random-matrix fusion, as it reports": np.linalg.trace(fused.cov[0, 1:]),
    }
    claims = [
        better(statement, error, standard_error, share),
        equal("Fusing the local estimates gives the centralized estimate.", (fused, central)),
    ]
    return _findings(title, claims, Panel("mean square error", curves, log=True))


def multiple_models(runs: int, seed: int) -> Findings:
    """Example 3: one of three transitions is drawn at every step. The prior is that of Example 1."""
    transitions, chances = [turn(300), turn(250), turn(100, 50)], [0.1, 0.2, 0.7]
    model, *modes = (
        kb.Model(F, [kb.Sensor(OBSERVATIONS[0], IDENTITY)], process_cov=2 * IDENTITY)
        for F in (kb.RandomMatrix.mixture(transitions, chances), *transitions)
    )
    truth = _simulate(model, 200, runs, seed)
    filters: dict[str, kb.Filter] = {
        "random-matrix filter": kb.RandomMatrixFilter(model, PRIOR),
        "IMM, probabilities frozen": kb.IMMFilter(modes, PRIOR, [chances] * 3, chances, frozen=True),
        "IMM": kb.IMMFilter(modes, PRIOR, [chances] * 3, chances),
    }
    curves = {label: _error(each.run(truth.measurements), truth) for label, each in filters.items()}
    random, frozen, real = curves.values()
    claims = [
        better(
            "The random-matrix filter is better than the IMM with frozen mode probabilities.", random, frozen
        ),
        better("It is optimal in mean square, so an IMM that updates them cannot beat it.", random, real),
    ]
    return _findings("Switching dynamics", claims, Panel("mean square error", curves))


def _findings(title: str, claims: list[Claim], errors: Panel) -> Findings:
    """Fifty runs give ragged curves, so their running averages are drawn below them."""
    steps = 1 + np.arange(len(next(iter(errors.curves.values()))))
    averages = Panel("its average so far", {label: e.cumsum() / steps for label, e in errors.curves.items()})
    figure = chart(title, "step", steps, errors, averages)
    return Findings(claims, {"step": steps, **columns(errors)}, {"error": figure})


def _simulate(model: kb.Model, steps: int, runs: int, seed: int) -> kb.Simulation:
    truth = kb.simulate(model, PRIOR, steps + 1, runs=runs, seed=seed)
    truth.measurements[:, 0] = np.nan  # The paper measures from step 1 on.
    return truth


def _error(result: kb.Result, truth: kb.Simulation) -> Array:
    return mean_square(result.mean, truth.states)[1:].sum(axis=-1)
