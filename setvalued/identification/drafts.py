"""Starter models that need a log's rows, and not only its survey."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from setvalued import limits
from setvalued.arrays import Array
from setvalued.errors import ModelError
from setvalued.files import FileError, Log
from setvalued.files.errors import counted
from setvalued.files.starting.draft import Draft, rounded_up
from setvalued.files.starting.survey import Choice
from setvalued.identification.fitting import Identification, fit_log
from setvalued.identification.motion import motion_draft
from setvalued.models.stamps import SECONDS_PER, as_seconds


def moving(choice: Choice, order: int, margin: float) -> Draft:
    """Return a model in which each column has its rates as states."""
    continuous = choice.timed and choice.survey.longest_gap > 0
    log = _read(choice, order, continuous)
    names = [signal.name for signal in choice.measured]
    draft = motion_draft(
        log.measurements, _seconds(choice, log) if continuous else None, order, margin, names
    )
    remark = f"Each bound is {margin:g} times what a smooth curve through the readings needs."
    return replace(
        draft, remarks=(remark + " The log has no time, so rates are per row." * (not continuous),)
    )


def fitted(choice: Choice, order: int, margin: float) -> Draft:
    """Return a model that is fitted to the log, with remarks on its test."""
    step = choice.survey.usual_gap if choice.timed else None
    try:
        log = _read(choice, order, False, step)
    except FileError as error:
        cause, rule, _ = str(error).partition(" State the right step")
        remedy = (
            " A fit needs evenly spaced rows. Resample the log, or use --motion, which takes any spacing."
        )
        raise FileError(cause + remedy * bool(rule)) from None
    inputs = np.zeros((len(log), 0)) if log.inputs is None else log.inputs
    names = ([signal.name for signal in signals] for signals in (choice.measured, choice.inputs))
    try:
        fit, draft = fit_log(log.measurements, inputs, order, margin, *names)
    except ModelError as error:
        raise FileError(f"{choice.survey.name}: {error}") from None
    return replace(draft, step=step, remarks=(_test_in_words(fit),))


def _read(choice: Choice, order: int, continuous: bool, step: float | None = None) -> Log:
    most = limits.MAX_CHECKED_VALUES // (len(choice.measured) * (order + 1))
    if choice.survey.rows > most:
        raise FileError(
            f"{choice.survey.name} is past the limit of {most:,} rows for this model. Use a part of it."
        )
    return choice.read(continuous, step)


def _seconds(choice: Choice, log: Log) -> Array:
    """Return the time of each row after the first. The reader has turned long units into seconds."""
    unit = str(choice.survey.dialect.time_unit)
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
