"""Write a first model file for a log."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from decimal import ROUND_CEILING, Context, Decimal
from pathlib import Path

import numpy as np

from setvalued.arrays import Array
from setvalued.files.errors import counted, quote
from setvalued.files.modelfile import FORMAT
from setvalued.files.survey import Signal, Survey
from setvalued.models.pace import ROW

#: A fitted bound is this many times what the log needs, unless the user says otherwise.
MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class Draft:
    """A model with `order` states for each measured column, of which the first is read by its sensor.

    The state starts in ``center ± radius``. The noise lies in ``drift ± moves``, and each sensor's in
    ``± errors``. `remarks` say where the numbers came from, and `step` is the seconds that a row stands for.
    """

    states: list[str]
    order: int
    center: Array
    radius: Array
    matrix: Array
    input_gain: Array
    noise_gain: Array | None
    drift: Array
    moves: Array
    errors: Array
    continuous: bool = False
    step: float | None = None
    remarks: tuple[str, ...] = ()

    @property
    def observation(self) -> Array:
        """One row for each sensor."""
        return np.eye(len(self.states))[:: self.order]

    @property
    def sensor_names(self) -> list[str]:
        """One for each measured column."""
        return [f"{state}_sensor" for state in self.states[:: self.order]]


def rounded_up(value: float, digits: int) -> float:
    """Return the value with few significant digits, never less than it was."""
    return float(Context(prec=int(digits), rounding=ROUND_CEILING).plus(Decimal(repr(float(value)))))


def state_names(columns: Sequence[str], suffixes: Sequence[str] = ("",)) -> list[str]:
    """Name a state for each column and suffix, so that no two columns of a result table are alike."""
    names: list[str] = []
    for column in columns:
        bare = re.sub(r"(?<=.)\s*[(\[][^:]*$", "", column[:100])
        name = re.sub(r"\W+", "_", bare).strip("_") or "x"
        taken = {*names, "step", "time", "error_bound", "faulty", "segment"}
        while any(name + suffix in taken for suffix in suffixes) or name.endswith(
            ("_lower", "_upper", "_unit")
        ):
            name += f"_{len(names) // len(suffixes) + 1}"
        names += [name + suffix for suffix in suffixes]
    return names


#: The starter lists this many of the columns that it leaves out.
LISTED_COLUMNS = 50


def level_draft(survey: Survey) -> Draft:
    """Return a model that the log does not contradict: each column follows its own slowly moving state."""
    chosen, n = survey.measured, len(survey.measured)
    continuous = survey.timed and not survey.even
    errors = [_generous(max(signal.step, signal.scatter) or abs(signal.first) / 100) for signal in chosen]
    return Draft(
        state_names([signal.name for signal in chosen]),
        1,
        np.array([signal.first for signal in chosen]),
        np.array([_generous(s.highest - s.lowest + error) for s, error in zip(chosen, errors, strict=True)]),
        np.eye(n) * (not continuous),
        np.zeros((n, 0)),
        None,
        np.zeros(n),
        np.array([_generous(signal.rate if continuous else signal.step) for signal in chosen]),
        np.array(errors),
        continuous,
        survey.usual_gap if survey.timed and survey.even else None,
    )


def starter_text(survey: Survey, draft: Draft) -> str:
    """Return the commented model file."""
    parts = _head(survey, draft), _dynamics(survey, draft), _sensors(survey, draft), _log(survey)
    return "\n".join(line for part in parts for line in part) + "\n"


def _head(survey: Survey, draft: Draft) -> Iterator[str]:
    yield f"# A starter model for {quote(Path(survey.name).name)}, which has {counted(survey.rows, 'row')}."
    yield "#"
    yield "# EVERY BOUND BELOW IS A PLACEHOLDER, read off the log so that the model runs. The results are"
    yield "# guaranteed only once the bounds are true: take them from data sheets and from physics."
    yield "# `setvalued check` tells you which bounds the log rules out."
    for remark in draft.remarks:
        yield "#"
        yield from (f"# {line}" for line in textwrap.wrap(_printable(remark), 100))
    yield f"\nformat = {FORMAT}"
    yield "provisional = true  # All results say so. Remove this once you can vouch for every bound."
    yield f"states = {_toml(draft.states)}"
    per = [f"/{'s' if draft.continuous else 'row'}{power}" for power in ("", *"²³⁴⁵⁶⁷⁸⁹")]
    units = [
        unit and unit + rate for unit in map(_unit, survey.measured) for rate in ["", *per][: draft.order]
    ]
    yield f"{'' if any(units) else '# '}units = {_toml(units)}\n"
    yield "[initial]  # where the state lies at the first row"
    yield f"center = {_toml(draft.center)}\nradius = {_toml(draft.radius)}\n"


def _dynamics(survey: Survey, draft: Draft) -> Iterator[str]:
    if draft.continuous:
        yield f"[dynamics]  # the rows are {survey.shortest_gap:.3g} s to {survey.longest_gap:.3g} s apart"
        yield "continuous = true"
    else:
        yield "[dynamics]"
    if draft.step:
        yield f"step = {_toml(draft.step)}  # in seconds: a gap of several is so many steps without readings"
    elif not draft.continuous:
        yield f'step = "{ROW}"  # each row is one step; or give the seconds, with time in [log]'
    key, left = ("dynamics", "dx/dt") if draft.continuous else ("transition", "next x")
    terms = " + input_gain u" * bool(survey.inputs) + " + " + "noise_gain " * (draft.noise_gain is not None)
    yield f"{key} = {_matrix(draft.matrix)}  # {left} = {key} x{terms}noise"
    if draft.input_gain.size:
        yield f"input_gain = {_matrix(draft.input_gain)}  # one column for each input"
    elif survey.inputs:
        zeros = _matrix(np.zeros((len(draft.states), len(survey.inputs))))
        yield f"input_gain = {zeros}  # one column for each input: fill it in, or let `init --fit` find it"
    else:
        yield "# input_gain = [[...]]  # the effect of known inputs, with one column for each"
    change = "fastest change, per second," if draft.continuous else "largest change from row to row"
    if draft.noise_gain is not None:
        yield f"noise_gain = {_matrix(draft.noise_gain)}"
        yield f"noise = {{ radius = {_toml(draft.moves)} }}  # the {change} of each column's last state"
    elif draft.drift.any():
        yield f"noise.center = {_toml(draft.drift)}  # the constant term"
        yield f"noise.radius = {_toml(draft.moves)}  # the largest unexplained change of each state in a row"
    else:
        yield f"noise = {{ radius = {_toml(draft.moves)} }}  # the {change} of each state"


def _sensors(survey: Survey, draft: Draft) -> Iterator[str]:
    for signal, name, row, error in zip(
        survey.measured, draft.sensor_names, draft.observation, draft.errors, strict=True
    ):
        yield f"\n[[sensors]]  # {_range(signal)}"
        yield f"name = {_toml(name)}\ncolumns = {_toml([signal.column])}"
        yield f"observation = {_toml(row[None])}  # reading = observation x + noise"
        yield f"noise = {{ radius = {_toml([error])} }}  # the sensor's largest error, bias included"
    yield "\n# [[requirements]]  # a limit that `setvalued run` should prove in every row"
    yield f'# name = "..."\n# state = {_toml(draft.states[0])}\n# upper = ...  # and, or instead, lower'


def _log(survey: Survey) -> Iterator[str]:
    yield "\n[log]"
    time = [signal.column for signal in survey.time]
    if survey.time_problem:
        yield f"# The time column is not used. {_printable(survey.time_problem)}"
    yield f"{'' if survey.timed else '# '}time = {_toml(time[0] if len(time) == 1 else time or '...')}"
    yield from (
        f"{key} = {_toml(value)}"
        for key, value in asdict(survey.dialect).items()
        if value not in (None, ()) and (survey.timed or not key.startswith("time"))
    )
    if survey.inputs:
        yield f"inputs = {_toml([signal.column for signal in survey.inputs])}"
        yield from ["hold_inputs = true"] * survey.hold_inputs
    else:
        yield '# inputs = ["..."]  # one column for each column of input_gain'
    yield '# truth = ["..."]  # one column for each state, if a reference was recorded'
    used = [*survey.measured, *survey.inputs, *survey.time]
    if others := [signal for signal in survey.signals if signal not in used]:
        yield "\n# The other columns. To fuse one with a sensor above, give it the same observation."
        yield from (f"#   {_toml(signal.column)}: {_range(signal)}" for signal in others[:LISTED_COLUMNS])
        if others[LISTED_COLUMNS:]:
            yield f"#   and {len(others) - LISTED_COLUMNS:,} more"


def _generous(value: float) -> float:
    """Leave a margin, so that the log does not merely touch the bound."""
    return rounded_up(value * 1.01, 2) or 1.0


def _range(signal: Signal) -> str:
    if signal.problem or not signal.count:
        return _printable(signal.problem or "no values")
    return f"{counted(signal.count, 'value')} from {signal.lowest:.10g} to {signal.highest:.10g}"


def _unit(signal: Signal) -> str:
    """Return the unit that a column's name ends with, as in "Level (m)"."""
    found = re.search(r"(?<=.)[(\[]\s*([^()\[\]:,]{1,20}?)\s*[)\]]\s*$", signal.name[-100:])
    return found[1] if found and not found[1].isdigit() else ""


def _matrix(matrix: Array) -> str:
    """Write a matrix on one line if it is short, and otherwise row by row."""
    text = _toml(matrix)
    return text if len(text) <= 60 else "[\n" + "".join(f"    {_toml(row)},\n" for row in matrix) + "]"


def _toml(value: object) -> str:
    return _printable(json.dumps(value, ensure_ascii=False, default=np.ndarray.tolist))


def _printable(text: str) -> str:
    """Escape the characters that TOML forbids in strings and comments."""
    return re.sub(r"[\x00-\x1f\x7f]", lambda match: f"\\u{ord(match[0]):04x}", text)
