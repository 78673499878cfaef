"""What each kind of saved state holds, in format 1.

Only settings, sets and readings are written. Whatever the solvers make of them is built anew on loading.
"""

from __future__ import annotations

import math
from typing import Any

from setvalued.bounding.bounder import Goal
from setvalued.bounding.premises import Reading
from setvalued.errors import ModelError
from setvalued.estimators.base import Clock
from setvalued.estimators.centralized import CentralizedEstimator
from setvalued.estimators.distributed.center import FusionCenter
from setvalued.estimators.distributed.estimator import DistributedEstimator, Network
from setvalued.estimators.distributed.message import message_from_json, message_to_json
from setvalued.estimators.distributed.node import LocalNode
from setvalued.estimators.distributed.station import VERDICTS, Done, Record, Station
from setvalued.estimators.distributed.steps import Belief
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.recursive import History, Past, RecursiveEstimator
from setvalued.estimators.saved.document import Part, seconds_to_json, set_to_json
from setvalued.estimators.saved.fingerprint import fingerprint, require_same_model
from setvalued.estimators.window import WindowEstimator
from setvalued.models import BaseModel

#: Each class with its kind, and the arguments that it has beside `solver` and `max_iterations`.
KINDS: dict[type, tuple[str, tuple[str, ...]]] = {
    CentralizedEstimator: ("CentralizedEstimator", ("bound", "weights", "max_faulty")),
    WindowEstimator: ("WindowEstimator", ("window", "max_faulty")),
    DistributedEstimator: ("DistributedEstimator", ("bound", "weights", "feedback")),
    LocalNode: ("LocalNode", ("name", "bound", "weights", "max_age")),
    FusionCenter: ("FusionCenter", ("bound", "weights", "max_age")),
}


def kind_of(cls: type) -> str:
    """Return the kind that a class is saved as."""
    return _entry(cls)[0]


def describe(owner: Any) -> dict[str, Any]:
    """Return everything that `restore` needs, but for the model."""
    kind, arguments = _entry(type(owner))
    clock, memory = owner._online
    if isinstance(owner, Station):
        written: Any = _write_record(memory)
    elif isinstance(owner, DistributedEstimator):
        written = {"center": _write_belief(memory.center), "nodes": list(map(_write_belief, memory.nodes))}
    else:
        written = _write_history(memory)
    settings = {"solver": owner._bounder.solver, "max_iterations": owner._bounder.iterations}
    return {
        "kind": kind,
        "model": fingerprint(owner.model, clock.step),
        "settings": settings | {name: _setting(owner, name) for name in arguments},
        "initial": set_to_json(owner.initial),
        "clock": _write_clock(clock),
        "memory": written,
    }


def restore(cls: type, document: Part, model: BaseModel) -> Any:
    """Undo `describe`."""
    names = ("solver", "max_iterations", *_entry(cls)[1])
    settings = {name: document["settings"][name].value for name in names}
    clock, memory = _read_clock(document["clock"]), document["memory"]
    if issubclass(cls, Station):
        model = cls._own_model(model, settings.get("name"))
    require_same_model(document["model"], model, clock.step)
    owner = cls(model, document["initial"].region(model.size), **settings)
    if isinstance(owner, Station):
        owner._online = clock, _read_record(memory, owner, clock)
    elif isinstance(owner, DistributedEstimator):
        nodes = memory["nodes"].items(len(model.sensors), len(model.sensors))
        beliefs = tuple(_read_belief(part, model) for part in nodes)
        owner._online = clock, Network(_read_belief(memory["center"], model), beliefs)
    else:
        owner._online = clock, _read_history(memory, owner, clock)
    return owner


def _entry(cls: type) -> tuple[str, tuple[str, ...]]:
    for base in cls.__mro__:
        if base in KINDS:
            return KINDS[base]
    raise ModelError(f"{cls.__name__} has no saved form. Use one of {', '.join(c.__name__ for c in KINDS)}.")


def _setting(owner: Any, name: str) -> Any:
    goal: Goal = owner._goal
    if name == "bound":
        return "box" if goal.sides or goal.boxed else "ellipsoid"
    if name == "weights":
        return None if goal.sides else goal.weights.tolist()
    return owner.name if name == "name" else getattr(owner, f"_{name}")


def _write_clock(clock: Clock) -> dict[str, Any]:
    return {"next_step": clock.step, "seconds": seconds_to_json(clock.seconds)}


def _read_clock(part: Part) -> Clock:
    return Clock(part["next_step"].count(), part["seconds"].seconds())


def _write_belief(belief: Belief) -> dict[str, Any]:
    held, lower, upper = belief
    return {"sets": list(map(set_to_json, held)), "lower": lower.tolist(), "upper": upper.tolist()}


def _read_belief(part: Part, model: BaseModel) -> Belief:
    size = model.size
    return Belief(part["sets"].regions(size), part["lower"].vector(size), part["upper"].vector(size))


def _write_reading(reading: Reading) -> dict[str, Any]:
    return {
        "measurement": [None if math.isnan(value) else value for value in reading.measurement.tolist()],
        "last_input": reading.last_input.tolist(),
        "duration": reading.duration,
    }


def _read_reading(part: Part, model: BaseModel, step: int) -> Reading:
    duration = part["duration"]
    if duration.value is not None and not (type(duration.value) is float and duration.value >= 0):
        raise duration.wrong("null or a number of seconds")
    measurement = part["measurement"].vector(model.outputs, gaps=True)
    return Reading(step, measurement, part["last_input"].vector(model.input_size), duration.value)


def _write_history(history: History) -> list[dict[str, Any]]:
    """The oldest step gives only its sets to the window, so its row is left out."""
    entries = [_write_belief(Belief(past.held, past.lower, past.upper)) for past in history]
    for entry, past in zip(entries[1:], history[1:], strict=True):
        if past.row is not None:
            entry["row"] = _write_reading(past.row.reading) | {"sets": list(map(set_to_json, past.row.sets))}
    return entries


def _read_history(part: Part, owner: RecursiveEstimator, clock: Clock) -> History:
    model, length = owner.model, min(clock.step + 1, owner._window or clock.step + 1)
    oldest, *entries = part.items(length, length)
    history = [Past(*_read_belief(oldest, model), None)]
    for step, entry in enumerate(entries, clock.step - len(entries)):
        row = owner._rows.row(_read_reading(entry["row"], model, step), history[-1].lower, history[-1].upper)
        known = entry["row"]["sets"].regions(model.size, least=0)
        history.append(Past(*_read_belief(entry, model), row.within(*known)))
    return tuple(history)


def _write_record(record: Record) -> dict[str, Any]:
    last = record.estimate
    return {
        "belief": _write_belief(record.belief),
        "estimate": last
        and _write_belief(Belief(last.sets, last.lower, last.upper)) | {"solver": last.solver},
        "steps": [
            {"clock": _write_clock(clock), "before": _write_belief(before), "row": _write_reading(reading)}
            for clock, before, reading in record.steps
        ],
        "messages": [
            message_to_json(record.inbox[step][sender])
            for step in sorted(record.inbox)
            for sender in sorted(record.inbox[step])
        ],
        "tally": dict(record.tally),
    }


def _read_record(part: Part, owner: Station, clock: Clock) -> Record:
    model, estimate, steps = owner.model, None, []
    if (last := part["estimate"]).value is not None:
        estimate = Estimate(clock.step - 1, *_read_belief(last, model), last["solver"].text())
    entries = part["steps"].items(0, min(owner._max_age, clock.step))
    for step, entry in enumerate(entries, clock.step - len(entries)):
        before = _read_belief(entry["before"], model)
        steps.append(Done(_read_clock(entry["clock"]), before, _read_reading(entry["row"], model, step)))
    inbox: dict[int, dict[str, Any]] = {}
    for message in map(message_from_json, part["messages"].items()):
        inbox.setdefault(message.step, {})[message.node or ""] = owner._checked(message)
    tally = {verdict: part["tally"][verdict].count() for verdict in VERDICTS}
    return Record(_read_belief(part["belief"], model), estimate, tuple(steps), inbox, tally)
