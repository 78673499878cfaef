"""The memory of a node or of the center, and its saved form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from setvalued.estimators.clock import Clock
from setvalued.estimators.distributed.message import Message, message_from_json, message_to_json
from setvalued.estimators.saved.document import Part
from setvalued.estimators.saved.pieces import (
    read_clock,
    read_reading,
    read_sets,
    write_clock,
    write_reading,
    write_sets,
)
from setvalued.horizon.estimates import Estimate
from setvalued.horizon.memory import Past
from setvalued.models import BaseModel
from setvalued.solvers.rows import Reading

#: What can become of a message. The first three are used.
VERDICTS = ("on time", "early", "late", "duplicate", "conflict", "too early", "too old")


class Done(NamedTuple):
    """A step with what it started from, so that it can be taken again."""

    clock: Clock
    before: Past
    reading: Reading


class Record(NamedTuple):
    """A station's memory. It is replaced and never changed, so a call that raises leaves no trace."""

    belief: Past
    estimate: Estimate | None
    steps: tuple[Done, ...]
    inbox: Mapping[int, Mapping[str, Message]]  # by step and sender; the center's name is empty
    tally: Mapping[str, int]


def write_record(record: Record) -> dict[str, Any]:
    """Return a record as JSON data."""
    last = record.estimate
    return {
        "belief": write_sets(*record.belief[:3]),
        "estimate": last and write_sets(last.sets, last.lower, last.upper) | {"solver": last.solver},
        "steps": [
            {
                "clock": write_clock(clock),
                "before": write_sets(*before[:3]),
                "row": write_reading(reading),
            }
            for clock, before, reading in record.steps
        ],
        "messages": [
            message_to_json(record.inbox[step][sender])
            for step in sorted(record.inbox)
            for sender in sorted(record.inbox[step])
        ],
        "tally": dict(record.tally),
    }


def read_record(
    part: Part, model: BaseModel, next_step: int, max_age: int, checked: Callable[[Message], Message]
) -> Record:
    """Undo `write_record`."""
    estimate, steps = None, []
    if (last := part["estimate"]).value is not None:
        estimate = Estimate(next_step - 1, *read_sets(last, model.size), last["solver"].text())
    entries = part["steps"].items(0, min(max_age, next_step))
    for step, entry in enumerate(entries, next_step - len(entries)):
        before = Past(*read_sets(entry["before"], model.size))
        steps.append(Done(read_clock(entry["clock"]), before, read_reading(entry["row"], model, step)))
    inbox: dict[int, dict[str, Message]] = {}
    for message in map(message_from_json, part["messages"].items()):
        inbox.setdefault(message.step, {})[message.node or ""] = checked(message)
    tally = {verdict: part["tally"][verdict].count() for verdict in VERDICTS}
    return Record(Past(*read_sets(part["belief"], model.size)), estimate, tuple(steps), inbox, tally)
