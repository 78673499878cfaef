"""The tracking study of Zhu (2012), section 5.2: figures 6 to 11.

The two sensors are alike, so one curve stands for both.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import product

import numpy as np

from setvalued.estimators.centralized import CentralizedEstimator
from setvalued.models import simulate
from setvalued.studies.papers.charts import Panel, chart, columns
from setvalued.studies.papers.findings import CLOSE, Claim, Findings
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from setvalued.studies.tracking_table import BOUNDS, METHODS, SETTLED, STEPS, tracking_table

SENSOR, CENTRAL, SPREAD, CENTRAL_THREE, SPREAD_THREE = METHODS
ELLIPSOID, BOX = BOUNDS
POSITION, VELOCITY, STATE = QUANTITIES = ("position", "velocity", "state")
AXIS_LABELS = ("position bound (m)", "velocity bound (m/s)", "Euclidean bound on the state")

#: A method, a shape and a quantity.
Key = tuple[str, str, str]


def tracking(runs: int, seed: int, after_run: Callable[[], object] | None = None) -> Findings:
    """Compare one sensor, centralized, distributed and multi-algorithm fusion, with both shapes of set."""
    scores = tracking_table(runs, seed=seed, after_run=after_run)
    curves = {
        (*case, quantity): curve
        for case, score in scores.items()
        for quantity, curve in zip(QUANTITIES, (*score.radius.T, score.error_bound), strict=True)
    }
    means = {key: float(curve[SETTLED:].mean()) for key, curve in curves.items()}
    means["own multipliers", BOX, POSITION] = _own_multipliers(runs, seed)

    def tighter(statement: str, pairs: Iterable[tuple[Key, Key]], share: float = 1.0) -> Claim:
        cases = list(pairs)
        ours, other = max(cases, key=lambda pair: means[pair[0]] / means[pair[1]])
        ratio = means[ours] / means[other]
        measured = (
            f"{f'Worst of {len(cases)} cases' if len(cases) > 1 else 'Mean bound'}, {ours[2]}: "
            f"{means[ours]:.3g} ({ours[1]}, {ours[0]}) against {means[other]:.3g} ({other[1]}, {other[0]}): "
            f"ratio {ratio:.3g}, which must be below {share:g}."
        )
        return Claim(statement, measured, ratio < share)

    def methods(better: str, worse: str, cases: Iterable[tuple[str, str]]) -> list[tuple[Key, Key]]:
        return [((better, *case), (worse, *case)) for case in cases]

    def shapes(better: str, worse: str, cases: Iterable[tuple[str, str]]) -> list[tuple[Key, Key]]:
        return [((method, better, quantity), (method, worse, quantity)) for method, quantity in cases]

    everything, one_vector = list(product(BOUNDS, QUANTITIES)), (SENSOR, CENTRAL, SPREAD)
    more_vectors = methods(SPREAD_THREE, SPREAD, everything)
    escapes, rows = sum(score.escapes for score in scores.values()), len(scores) * runs * (STEPS + 1)
    claims = [
        Claim(
            "Every set holds the true state.",
            f"It was outside {escapes:,} of {rows:,} estimates.",
            not escapes,
        ),
        tighter(
            "Centralized and distributed fusion both beat one sensor.",
            methods(CENTRAL, SENSOR, everything) + methods(SPREAD, SENSOR, everything),
        ),
        tighter(
            "Distributed fusion beats centralized fusion, but for the ellipsoids' bound on the whole state.",
            methods(SPREAD, CENTRAL, [case for case in everything if case != (ELLIPSOID, STATE)]),
        ),
        tighter("For that bound, centralized fusion wins.", methods(CENTRAL, SPREAD, [(ELLIPSOID, STATE)])),
        tighter(
            "Boxes beat ellipsoids in position.", shapes(BOX, ELLIPSOID, product(one_vector, [POSITION]))
        ),
        tighter(
            "They do in centralized fusion, if each side of the box has its own multipliers (our reading).",
            [(("own multipliers", BOX, POSITION), (CENTRAL, ELLIPSOID, POSITION))],
        ),
        tighter(
            "Ellipsoids beat boxes in velocity and for the whole state.",
            shapes(ELLIPSOID, BOX, product(one_vector, [VELOCITY, STATE])),
        ),
        tighter(
            "With three weight vectors, boxes still win in position.",
            shapes(BOX, ELLIPSOID, [(SPREAD_THREE, POSITION)]),
        ),
        tighter(
            "With three weight vectors, ellipsoids still win in velocity and for the whole state.",
            shapes(ELLIPSOID, BOX, product([SPREAD_THREE], [VELOCITY, STATE])),
        ),
        tighter("Fusing three weight vectors lowers every bound.", more_vectors),
        tighter("It lowers every bound significantly.", more_vectors, 1 - CLOSE),
    ]

    def panel(quantity: str, shown: Iterable[str]) -> Panel:
        drawn = {f"{bound}, {m}": curves[m, bound, quantity][1:] for bound, m in product(BOUNDS, shown)}
        return Panel(AXIS_LABELS[QUANTITIES.index(quantity)], drawn)

    steps, figures = np.arange(1, STEPS + 1), {}
    groups = {"one weight vector": one_vector, "three weight vectors": (SPREAD, CENTRAL_THREE, SPREAD_THREE)}
    for number, (title, quantity) in enumerate(product(groups, QUANTITIES), 6):
        heading = f"Figure {number}: mean {quantity} bound, {title}"
        figures[f"figure-{number:02}"] = chart(
            heading, "step", steps, panel(quantity, groups[title]), height=4
        )
    return Findings(claims, {"step": steps, **columns(*(panel(q, METHODS) for q in QUANTITIES))}, figures)


def _own_multipliers(runs: int, seed: int) -> float:
    """Return the mean position bound of the centralized box without weights, on the same runs."""
    model = tracking_model()
    estimator, total = CentralizedEstimator(model, tracking_initial(BOX), bound=BOX), 0.0
    for run_seed in np.random.SeedSequence(seed).spawn(runs):
        measurements = simulate(model, START, STEPS + 1, seed=run_seed).measurements
        measurements[0] = np.nan
        total += estimator.run(measurements).radius[SETTLED:, 0].mean()
    return total / runs
