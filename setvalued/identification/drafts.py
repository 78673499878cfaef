"""Starter models that need a log's rows, and not only its survey."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from setvalued import limits
from setvalued.arrays import Array
from setvalued.errors import ModelError
from setvalued.files import FileError, Log
from setvalued.files.clock import LONG_UNITS
from setvalued.files.errors import counted
from setvalued.files.starting.choice import Choice
from setvalued.files.starting.draft import Draft, rounded_up
from setvalued.files.timing.spacing import JITTER
from setvalued.identification.fitting import Identification, fit_log
from setvalued.identification.motion import motion_draft
from setvalued.models.stamps import as_seconds

#: A fit accepts a log in which at most this share of the gaps is unlike the usual one.
ODD_GAPS = 0.02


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
    log = _read(choice, order, False)
    step, remarks = _step(choice, log)
    inputs = np.zeros((len(log), 0)) if log.inputs is None else log.inputs
    names = ([signal.name for signal in signals] for signals in (choice.measured, choice.inputs))
    try:
        fit, draft = fit_log(log.measurements, inputs, order, margin, *names)
    except ModelError as error:
        raise FileError(f"{choice.survey.name}: {error}") from None
    return replace(draft, step=step, remarks=(_test_in_words(fit), *remarks))


def _read(choice: Choice, order: int, continuous: bool) -> Log:
    most = limits.MAX_CHECKED_VALUES // (len(choice.measured) * (order + 1))
    if choice.survey.rows > most:
        raise FileError(
            f"{choice.survey.name} is past the limit of {most:,} rows for this model. Use a part of it."
        )
    return choice.read(continuous)


def _seconds(choice: Choice, log: Log) -> Array:
    """Return the time of each row after the first. The reader has turned long units into seconds."""
    unit = "s" if choice.time_unit in (None, *LONG_UNITS) else str(choice.time_unit)
    seconds = [as_seconds(stamp, unit) for stamp in log.times or ()]
    return np.array([float(second - seconds[0]) for second in seconds])


def _step(choice: Choice, log: Log) -> tuple[float | None, list[str]]:
    """Return the seconds per row, if every row keeps to them. Refuse a log that has no one rate."""
    if not choice.timed or not log.times or not choice.survey.longest_gap:
        return None, []
    gaps = np.diff(_seconds(choice, log))
    usual = np.median(gaps)
    odd = np.flatnonzero(np.abs(gaps - usual) >= JITTER * usual)
    if len(odd):
        found = (
            f"{len(odd):,} of the {counted(len(gaps), 'gap')} in time are far from the usual {usual:.4g} s, "
            f"first at line {log.lines[odd[0] + 1]} with {gaps[odd[0]]:.4g} s."
        )
        if len(odd) > ODD_GAPS * len(gaps):
            raise FileError(
                f"{choice.survey.name}: {found} A fit needs evenly spaced rows. Add a row of empty readings "
                "for each skipped step, or resample the log; or use --motion, which takes any spacing."
            )
        return None, [f"{found} The model takes each as one step, and its bounds allow for that."]
    step = float(f"{gaps.mean():.4g}")
    try:
        choice.read(step=step)
    except FileError:  # The rate wanders by more than a stated step allows.
        return None, [f"The model is for rows about {step:g} s apart."]
    return step, []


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
