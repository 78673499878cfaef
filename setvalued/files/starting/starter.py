"""Write a first model file for a log: each chosen column follows its own slowly moving state."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import asdict, replace
from decimal import ROUND_CEILING, Context, Decimal
from pathlib import Path

from setvalued import limits
from setvalued.files.errors import FileError, counted, quote
from setvalued.files.layout import Dialect
from setvalued.files.modelfile import FORMAT
from setvalued.files.names import Column
from setvalued.files.starting.survey import Signal, Survey, survey_log
from setvalued.files.timing.columns import is_time_name
from setvalued.models.stamps import UNEVEN_GAP

#: Without a choice of columns, the starter models this many.
DEFAULT_COLUMNS = 4
#: It lists this many of the others.
LISTED_COLUMNS = 50


def starter_model(path: Path, dialect: Dialect, columns: list[Column]) -> tuple[str, list[str]]:
    """Return a model file that the log does not contradict, and notes on how the log was read."""
    survey, chosen = survey_log(path, dialect, columns)
    chosen = chosen or _default_choice(survey)
    for signal in chosen:
        if signal.problem or not signal.count:
            raise FileError(signal.problem or f"{survey.name}: column {quote(signal.name)} has no values.")
        if not signal.highest - signal.lowest + signal.rate < 1e150:
            raise FileError(
                f"{survey.name}: column {quote(signal.name)} has huge values. List them as missing."
            )
    if len(chosen) > limits.MAX_STATES:
        raise FileError(f"{len(chosen):,} columns are past the limit of {limits.MAX_STATES:,} states.")
    notes = list(survey.notes)
    if survey.time_problem:
        notes.append(f"The time column was left out. {survey.time_problem}")
    spoiled = [s for s in survey.signals if s.problem and s.count and s not in survey.time]
    notes += [f"Column {quote(s.name)} was left out. {s.problem}" for s in spoiled[:DEFAULT_COLUMNS]]
    return "\n".join(_lines(survey, chosen, replace(dialect, time_format=survey.time_format))) + "\n", notes


def rounded_up(value: float, digits: int) -> float:
    """Return the value with few significant digits, never less than it was."""
    return float(Context(prec=digits, rounding=ROUND_CEILING).plus(Decimal(repr(float(value)))))


def _default_choice(survey: Survey) -> list[Signal]:
    """Take the first columns that look measured: not times, row counters or constants."""
    others = [signal for signal in survey.signals if signal not in survey.time] or survey.signals
    numeric = [signal for signal in others if signal.count and not signal.problem]
    measured = [
        signal
        for signal in numeric
        if signal.step and not signal.counts_rows and not is_time_name(signal.name)
    ]
    broken = [signal for signal in others if signal.problem and (signal.count or "decimal" in signal.problem)]
    return (measured or broken or numeric or others)[:DEFAULT_COLUMNS]


def _lines(survey: Survey, chosen: list[Signal], dialect: Dialect) -> Iterator[str]:
    timed = bool(survey.time) and not survey.time_problem
    continuous = timed and survey.longest_gap > UNEVEN_GAP * survey.shortest_gap
    noises = [_generous(max(signal.step, signal.scatter) or abs(signal.first) / 100) for signal in chosen]
    moves = [_generous(signal.rate if continuous else signal.step) for signal in chosen]
    spans = [_generous(s.highest - s.lowest + noise) for s, noise in zip(chosen, noises, strict=True)]
    unit_rows = [[float(i == j) for j in range(len(chosen))] for i in range(len(chosen))]
    states = _state_names(chosen)

    yield f"# A starter model for {quote(Path(survey.name).name)}, which has {counted(survey.rows, 'row')}."
    yield "#"
    yield "# EVERY BOUND BELOW IS A PLACEHOLDER, read off the log so that the model runs. The results are"
    yield "# guaranteed only once the bounds are true: take them from data sheets and from physics."
    yield "# `setvalued check` tells you which bounds the log rules out.\n"
    yield f"format = {FORMAT}\nstates = {_toml(states)}\n"
    yield "[initial]  # where the state lies at the first row"
    yield f"center = {_toml([signal.first for signal in chosen])}\nradius = {_toml(spans)}\n"
    if continuous:
        yield f"[dynamics]  # the rows are {survey.shortest_gap:.3g} s to {survey.longest_gap:.3g} s apart"
        yield "continuous = true"
        if not dialect.time_format:
            yield f"time_unit = {_toml(survey.time_unit)}  # of numeric stamps: a guess, so check it"
        yield f"dynamics = {_toml([[0.0] * len(chosen)] * len(chosen))}  # dx/dt = dynamics x + noise"
        yield f"noise = {{ radius = {_toml(moves)} }}  # the fastest change of each state, per second"
    else:
        yield f"[dynamics]\ntransition = {_toml(unit_rows)}  # next x = transition x + noise"
        yield f"noise = {{ radius = {_toml(moves)} }}  # the largest change of each state from row to row"
    yield "# input_gain = [[...]]  # the effect of known inputs, with one column for each"
    for signal, state, row, noise in zip(chosen, states, unit_rows, noises, strict=True):
        yield f"\n[[sensors]]  # {_range(signal)}"
        yield f"name = {_toml(f'{state}_sensor')}\ncolumns = {_toml([signal.column])}"
        yield f"observation = {_toml([row])}  # reading = observation x + noise"
        yield f"noise = {{ radius = {_toml([noise])} }}  # the sensor's largest error, bias included"

    yield "\n[log]"
    time = [signal.column for signal in survey.time]
    if survey.time_problem:
        yield f"# The time column is not used. {_printable(survey.time_problem)}"
    yield f"{'' if timed else '# '}time = {_toml(time[0] if len(time) == 1 else time or '...')}"
    yield from (
        f"{key} = {_toml(value)}" for key, value in asdict(dialect).items() if value not in (None, ())
    )
    yield '# inputs = ["..."]  # one column for each column of input_gain'
    yield '# truth = ["..."]  # one column for each state, if a reference was recorded'
    others = [signal for signal in survey.signals if signal not in chosen and signal not in survey.time]
    if others:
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


def _state_names(signals: list[Signal]) -> list[str]:
    names: list[str] = []
    for signal in signals:
        bare = re.sub(r"(?<=.)\s*[(\[][^:]*$", "", signal.name[:100])
        name = re.sub(r"\W+", "_", bare).strip("_") or "x"
        while name in (*names, "step", "time", "error_bound", "faulty") or name.endswith(
            ("_lower", "_upper")
        ):
            name += f"_{len(names) + 1}"
        names.append(name)
    return names


def _toml(value: object) -> str:
    return _printable(json.dumps(value, ensure_ascii=False))


def _printable(text: str) -> str:
    """Escape the characters that TOML forbids in strings and comments."""
    return re.sub(r"[\x00-\x1f\x7f]", lambda match: f"\\u{ord(match[0]):04x}", text)
