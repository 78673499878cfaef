"""The pieces that every kind of saved memory is made of."""

from __future__ import annotations

import math
from typing import Any

from setvalued.arrays import Array
from setvalued.estimators.clock import Clock
from setvalued.estimators.saved.document import Part, seconds_to_json, set_to_json
from setvalued.models import BaseModel
from setvalued.models.pace import Pace
from setvalued.models.stamps import KINDS
from setvalued.sets import Set
from setvalued.solvers.rows import Reading


def write_clock(clock: Clock) -> dict[str, Any]:
    """Return the next step, the time before it and the kind of that stamp, or a discrete model's pace."""
    kind: dict[str, Any] = {} if clock.kind is None else {"kind": clock.kind}
    if clock.seconds is None and (pace := clock.pace).last is not None:
        kind["pace"] = {key: getattr(pace, key) for key in ("steps", "unstamped", "kind")}
        kind["pace"] |= {"times": [pace.span, pace.spread], "last": seconds_to_json(pace.last)}
        kind["pace"] |= {"usual": [pace.usual]} if pace.usual else {}
    return {"next_step": clock.step, "seconds": seconds_to_json(clock.seconds)} | kind


def read_clock(part: Part) -> Clock:
    """Undo `write_clock`. Without a kind, as in the first release's files, any may follow."""
    clock = Clock(part["next_step"].count(), part["seconds"].seconds(), _read_kind(part))
    if "pace" not in part.table():
        return clock
    saved = part["pace"]
    (span, spread), steps = saved["times"].vector(2).tolist(), saved["steps"].count()
    if min(span, spread) < 0:
        raise saved["times"].wrong("two lengths of time")
    pace = Pace(steps=steps, span=span, spread=spread, unstamped=saved["unstamped"].count())
    pace.usual = abs(saved["usual"].vector(1).item()) if "usual" in saved.table() else None
    pace.last, pace.kind = saved["last"].seconds(), _read_kind(saved)
    return clock._replace(pace=pace)


def _read_kind(part: Part) -> str | None:
    kind = part["kind"].text() if "kind" in part.table() else None
    if kind not in (None, *KINDS):
        raise part["kind"].wrong(f"one of {list(KINDS)}")
    return kind


def write_sets(held: tuple[Set, ...], lower: Array, upper: Array) -> dict[str, Any]:
    """Return some sets and a box around them."""
    return {"sets": list(map(set_to_json, held)), "lower": lower.tolist(), "upper": upper.tolist()}


def read_sets(part: Part, size: int) -> tuple[tuple[Set, ...], Array, Array]:
    """Undo `write_sets`."""
    return part["sets"].regions(size), part["lower"].vector(size), part["upper"].vector(size)


def write_reading(reading: Reading) -> dict[str, Any]:
    """Return a reading, but for its step."""
    return {
        "measurement": [None if math.isnan(value) else value for value in reading.measurement.tolist()],
        "last_input": reading.last_input.tolist(),
        "duration": reading.duration,
    } | ({} if reading.input is None else {"input": reading.input.tolist()})


def read_reading(part: Part, model: BaseModel, step: int) -> Reading:
    """Undo `write_reading`."""
    duration = part["duration"]
    if duration.value is not None and not (type(duration.value) is float and duration.value >= 0):
        raise duration.wrong("null or a number of seconds")
    measurement = part["measurement"].vector(model.outputs, gaps=True)
    own = part["input"].vector(model.input_size) if model.input_readers else None
    return Reading(step, measurement, part["last_input"].vector(model.input_size), duration.value, None, own)
