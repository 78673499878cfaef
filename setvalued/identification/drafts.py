"""Starter models that need a log's rows: a fitted one, or columns with a bounded acceleration or jerk.

A spline through the readings is one way in which a column may have moved. Bounds that hold for it are
therefore never contradicted by the log. Its knots are as far apart as they can be while it still follows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from setvalued import limits
from setvalued.arrays import Array
from setvalued.errors import ModelError
from setvalued.files import FileError, Log
from setvalued.files.errors import counted
from setvalued.files.starter import Draft, rounded_up, state_names
from setvalued.files.survey import Survey
from setvalued.identification.plant import chain, least_error, memory
from setvalued.models.stamps import SECONDS_PER, as_seconds

if TYPE_CHECKING:
    from setvalued.identification.fitting import Identification

#: The stamps between two knots.
SPACINGS = (4, 8, 16, 32, 64)
#: A spline follows the readings while their deviation from it is at most this many times the least.
FOLLOWING = 1.3
SUFFIXES = ("", "_rate", "_acceleration")


def motion_draft(y: Array, seconds: Array | None, order: int, margin: float, names: Sequence[str]) -> Draft:
    """Give each column `order` states: itself and its rates, per second, or per row without `seconds`."""
    times = np.arange(len(y), dtype=float) if seconds is None else seconds
    columns, n = len(names), len(names) * order
    bounds = np.array([_bounds(times, values, order, memory(n)) for values in y.T]) * margin * 1.001
    bounds = np.vectorize(rounded_up)(bounds, 2)
    firsts = [values[~np.isnan(values)][0] for values in y.T]
    return Draft(
        state_names(names, SUFFIXES[:order]),
        order,
        np.kron(firsts, np.eye(order)[0]) + 0.0,
        bounds[:, :order].ravel(),
        chain(columns, order) + np.eye(n) * (seconds is None),
        np.zeros((n, 0)),
        np.eye(n)[:, order - 1 :: order],
        np.zeros(columns),
        bounds[:, order],
        bounds[:, order + 1],
        continuous=seconds is not None,
    )


def _bounds(times: Array, values: Array, order: int, rows: int) -> list[float]:
    """Return bounds on the distance from the first reading, on `order` derivatives, and on the error."""
    seen = ~np.isnan(values)
    t, y = times[seen], values[seen] - values[seen][0]
    stamps = np.unique(t)
    gap = float(np.median(np.diff(stamps))) if len(stamps) > 1 else 1.0
    found = [_spline(t / gap, y, stamps / gap, spacing, order) for spacing in SPACINGS]
    splines = [spline for spline in found if spline] or [(0.0, [0.0] * (order + 1), np.abs(y).max())]
    least = min(deviation for deviation, _, _ in splines)
    _, sizes, error = [spline for spline in splines if spline[0] <= FOLLOWING * least][-1]
    error = max(error, least_error(values)) if error else abs(values[seen][0]) / 100 or 1.0
    # The motion must outgrow the error within so many rows, or older rows would matter for ever.
    rows = min(rows, len(stamps))
    sizes[order] = max(sizes[order], error * math.factorial(order) / rows**order)
    lead = (t[0] - times[0]) / gap  # Before its first reading, the spline goes on without noise.
    for i in range(order):
        sizes[i] = sum(sizes[j] * lead ** (j - i) / math.factorial(j - i) for j in range(i, order))
        sizes[i] += error / rows**i + sizes[order]
    return [*(size / gap**i for i, size in enumerate(sizes)), error]


def _spline(
    t: Array, y: Array, stamps: Array, spacing: int, order: int
) -> tuple[float, list[float], float] | None:
    """Return the readings' deviation from a spline, bounds on its derivatives, and the largest error."""
    from scipy.interpolate import BSpline
    from scipy.linalg import solveh_banded

    pieces = max(len(stamps) // spacing, 1)
    if len(stamps) < 2 * (pieces + order) and (pieces > 1 or len(stamps) <= order + 1):
        return None
    knots = stamps[np.linspace(0, len(stamps) - 1, pieces + 1).round().astype(int)]
    knots = np.pad(knots, order, "edge")
    # SciPy's own least-squares spline takes time that is quadratic in the knots.
    basis = BSpline.design_matrix(t, knots, order)
    gram = basis.T @ basis
    band = np.array([np.pad(gram.diagonal(k), (k, 0)) for k in range(order, -1, -1)])
    band[-1] *= 1 + 1e-12  # Any spline will do, so stamps that nearly coincide may cost it some fit.
    spline = BSpline(knots, solveh_banded(band, basis.T @ y), order)
    errors = y - spline(t)
    # A spline lies within the range of its coefficients.
    sizes = [float(np.abs((spline.derivative(i) if i else spline).c).max()) for i in range(order + 1)]
    return math.sqrt(errors @ errors / (len(y) - pieces - order)), sizes, float(np.abs(errors).max())


def moving(survey: Survey, order: int, margin: float) -> Draft:
    """Return a model in which each column has its rates as states."""
    continuous = survey.timed and survey.longest_gap > 0
    log = _read(survey, order, continuous)
    names = [signal.name for signal in survey.measured]
    draft = motion_draft(
        log.measurements, _seconds(survey, log) if continuous else None, order, margin, names
    )
    remark = f"Each bound is {margin:g} times what a smooth curve through the readings needs."
    return replace(
        draft, remarks=(remark + " The log has no time, so rates are per row." * (not continuous),)
    )


def fitted(survey: Survey, order: int, margin: float) -> Draft:
    """Return a model that is fitted to the log, with remarks on its test."""
    from setvalued.identification.fitting import fit_log  # It brings in SciPy's optimizers.

    step = survey.usual_gap if survey.timed else None
    try:
        log = _read(survey, order, False, step)
    except FileError as error:
        cause, rule, _ = str(error).partition(" State the right step")
        remedy = (
            " A fit needs evenly spaced rows. Resample the log, or use --motion, which takes any spacing."
        )
        raise FileError(cause + remedy * bool(rule)) from None
    inputs = np.zeros((len(log), 0)) if log.inputs is None else log.inputs
    names = ([signal.name for signal in signals] for signals in (survey.measured, survey.inputs))
    try:
        fit, draft = fit_log(log.measurements, inputs, order, margin, *names)
    except ModelError as error:
        raise FileError(f"{survey.name}: {error}") from None
    return replace(draft, step=step, remarks=(_test_in_words(fit),))


def _read(survey: Survey, order: int, continuous: bool, step: float | None = None) -> Log:
    most = limits.MAX_CHECKED_VALUES // (len(survey.measured) * (order + 1))
    if survey.rows > most:
        raise FileError(f"{survey.name} is past the limit of {most:,} rows for this model. Use a part of it.")
    return survey.read(continuous, step)


def _seconds(survey: Survey, log: Log) -> Array:
    """Return the time of each row after the first. The reader has turned long units into seconds."""
    unit = str(survey.dialect.time_unit)
    seconds = [as_seconds(stamp, unit if unit in SECONDS_PER else "s") for stamp in log.times or ()]
    return np.array([float(second - seconds[0]) for second in seconds])


def _test_in_words(fit: Identification) -> str:
    needed, rows = rounded_up(fit.needed, 3), counted(fit.tested_rows, "row")
    start = f"The model was fitted to the first {counted(fit.fitted_rows, 'row')}."
    if fit.passed:
        return (
            f"{start} Its noise bounds are the smallest that those allow, times a margin of {fit.margin:g}. "
            f"It passed its test on the last {rows}, which the fit did not see: "
            f"they need a margin of {needed:g}."
        )
    return (
        f"{start} IT FAILED ITS TEST on the last {rows}, which need {needed:g} times the smallest noise "
        f"bounds that the first allow, beyond the margin of {fit.margin:g}. The bounds are now that margin "
        "times what the whole log needs, and are untested. Try another order, or look for a missing input "
        "or a wild reading."
    )
