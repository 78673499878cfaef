"""A horizon as JSON data: sets and readings, and nothing that a solver makes of them."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.estimators.saved.document import Part, set_to_json
from setvalued.estimators.saved.pieces import read_reading, read_sets, write_reading, write_sets
from setvalued.horizon.hypotheses import Hypotheses
from setvalued.horizon.maps import GraphRow
from setvalued.horizon.memory import (
    Archive,
    Arrival,
    Block,
    Branch,
    Diffuse,
    Free,
    Horizon,
    Lengths,
    Past,
    hull_of,
    is_empty,
)
from setvalued.horizon.policy import Policy
from setvalued.models import BaseModel
from setvalued.models.faults import HEALTHY
from setvalued.sets.box import trusted_box
from setvalued.sets.zonotope import Zonotope
from setvalued.solvers.rows import Readings
from setvalued.solvers.stages import Region, Slabs


def write_horizon(horizon: Horizon) -> dict[str, Any]:
    """Return a horizon in format 3. The oldest step of a recursion gives only its sets, and no row."""
    if horizon.hypotheses:
        left = {name: write_horizon(own) for name, own in horizon.hypotheses.items()}
        return {"hypotheses": left, "begun": horizon.begun}
    pending = horizon.pending
    return {
        "recent": [_write_past(past, k > 0) for k, past in enumerate(horizon.recent)],
        "branches": list(map(_write_branch, horizon.branches)),
        "blocks": list(map(_write_block, horizon.blocks)),
        "archive": horizon.archive and _write_archive(horizon.archive),
        "lengths": horizon.lengths._asdict()
        | {"gained": [horizon.lengths.gained], "owed": [horizon.lengths.owed]},
        "pending": [write_reading(pending.at(k)) for k in range(pending.steps)] if pending else [],
        "nodes": [write_sets(*node[:3]) for node in horizon.nodes],
    } | ({"diffuse": _write_diffuse(horizon.diffuse)} if horizon.diffuse else {})


def _write_diffuse(diffuse: Diffuse) -> dict[str, Any]:
    def written(free: Free) -> dict[str, Any]:
        numbers = [*free.middle.flat, *free.radius.flat]
        ratios = [format(part, "x") for number in numbers for part in number.as_integer_ratio()]
        return {"ratios": ratios, "known": set_to_json(trusted_box(*free.known))}

    return {
        "rows": [written(free) | write_reading(reading) for free, reading in diffuse.earlier],
        "free": diffuse.free and written(diffuse.free),
        "unlimited": list(diffuse.unlimited),
    }


def _read_diffuse(part: Part, model: BaseModel, stop: int) -> Diffuse:
    def read(entry: Part) -> Free:
        known = entry["known"].region(model.size, bounded=False)
        try:
            wholes = [int(each.text(), 16) for each in entry["ratios"].items(4 * model.size)]
            numbers = np.reshape([*map(Fraction, wholes[::2], wholes[1::2])], (2, model.size, -1))
        except (ValueError, ZeroDivisionError):
            raise entry["ratios"].wrong("two matrices of fractions") from None
        return Free(numbers[0], numbers[1], np.array([known.lower, known.upper]))

    rows = part["rows"].items(min(stop, 1), stop)
    earlier = tuple((read(row), read_reading(row, model, k)) for k, row in enumerate(rows, stop - len(rows)))
    unlimited = tuple(
        each.count() for each in part["unlimited"].items(0, model.size * bool(model.state_bounds))
    )
    return Diffuse(earlier, read(part["free"]) if rows else None, unlimited)


def _write_past(past: Past, with_row: bool) -> dict[str, Any]:
    if isinstance(past.row, GraphRow):
        return _write_graph_row(past.row)
    row = (
        {"row": write_reading(past.row.reading) | {"sets": list(map(set_to_json, past.row.sets))}}
        if with_row
        else {}
    )
    return write_sets(*past[:3]) | row


def _write_graph_row(row: GraphRow) -> dict[str, Any]:
    return {"row": write_reading(row.reading), "template": row.template.ravel().tolist()}


def _write_archive(archive: Archive) -> dict[str, Any]:
    return {
        "rows": list(map(_write_graph_row, archive.rows)),
        "whole": _write_branch(archive.whole),
        "paving": list(map(_write_box, archive.paving)),
        "credit": [archive.credit],
        "due": archive.due,
    }


def _write_branch(branch: Branch) -> dict[str, Any]:
    arrays = {"bounds": branch.bounds.ravel().tolist(), "trust": branch.trust.ravel().astype(int).tolist()}
    return arrays | {"ages": list(branch.ages), "untied": branch.tied + 1}


def _write_block(block: Block) -> dict[str, Any]:
    arrival = _write_box(block.arrival.box) | {"sets": list(map(_write_region, block.arrival.sets))}
    rows = [write_reading(block.readings.at(k)) | _write_box(box) for k, box in enumerate(block.boxes[1:])]
    return {"arrival": arrival, "rows": rows}


def _write_box(box: Array) -> dict[str, Any]:
    return {"lower": box[0].tolist(), "upper": box[1].tolist()}


def _write_region(region: Region | Zonotope) -> dict[str, Any]:
    if isinstance(region, Slabs):
        return {"directions": region.directions.tolist()} | _write_box(np.array([region.lower, region.upper]))
    if isinstance(region, Zonotope):
        return {"center": region.center.tolist(), "generators": region.generators.T.tolist()}
    return set_to_json(region)


def read_horizon(part: Part, policy: Policy, next_step: int) -> Horizon:
    """Undo `write_horizon`, or read the memory of format 1 or 2."""
    if isinstance(policy, Hypotheses):
        return _read_hypotheses(part, policy, next_step)
    if not (isinstance(part.value, dict) and "recent" in part.value):
        part = Part(_migrated(part, policy), part.place)
    model, stop, given = policy.model, max(next_step - policy.logged.delay, 0), part["lengths"]
    diffuse = _read_diffuse(part["diffuse"], model, stop) if "diffuse" in part.table() else None
    policy, begun = policy.without_limits(diffuse.unlimited) if diffuse else policy, not diffuse or stop > 0
    counts = {
        name: given[name].count(name in ("near", "far", "recent"))
        for name in ("near", "far", "start", "recent", "due", "poor")
    }
    gained, owed = given["gained"].vector(1), given["owed"].vector(1) if "owed" in given.table() else [1]
    warned, interior = given["warned"].value is True, given.table().get("interior") is True
    lengths = Lengths(
        **counts, gained=float(gained[0]), warned=warned, owed=float(owed[0]), interior=interior
    )
    entries = part["recent"].items(int(begun), stop + 1)
    count = len(entries) * (begun and "template" in entries[0].table())
    branches = tuple(
        _read_branch(branch, policy, count) for branch in part["branches"].items(*_branches(policy, count))
    )
    recent = tuple(
        _read_past(entry, policy, stop - len(entries) + k, k, branches) for k, entry in enumerate(entries)
    )
    late = part["pending"].items(next_step - stop, next_step - stop)
    pending = (
        Readings.of([read_reading(entry, model, step) for step, entry in enumerate(late, stop)])
        if late
        else None
    )
    nodes = tuple(Past(*read_sets(node, model.size)) for node in part["nodes"].items())
    if len(nodes) not in (0, len(model.sensors)):
        raise part["nodes"].wrong("the sets of each node")
    blocks = _read_blocks(part, policy, stop, lengths, bool(count)) if begun else ()
    archive = _read_archive(part["archive"], policy, stop - count) if part.table().get("archive") else None
    horizon = Horizon(recent, lengths, blocks, branches, archive, pending, nodes, diffuse)
    return long.resumed(horizon) if (long := policy.long_of(lengths)) and blocks else horizon


def _read_hypotheses(part: Part, policy: Hypotheses, next_step: int) -> Horizon:
    left, names = part["hypotheses"], [HEALTHY, *policy.faults]
    kept = [name for name in names if name in left.table()]
    if not 0 < len(kept) == len(left.table()):
        raise left.wrong(f"the memory of some of {names}")
    begun = None if HEALTHY in kept else part["begun"].count()
    horizons = {name: read_horizon(left[name], policy.of(name, begun), next_step) for name in kept}
    return Horizon((), hypotheses=horizons, begun=begun)


def _branches(policy: Policy, rows: int) -> tuple[int, int]:
    """Return the least and the greatest number of branches."""
    return (1, policy.branching.budget if rows else 1) if policy.branching else (int(rows > 0), 0)


def _read_past(entry: Part, policy: Policy, step: int, place: int, branches: tuple[Branch, ...]) -> Past:
    model, n = policy.model, policy.model.size
    if branches and len(branches[0].bounds):
        row = _read_graph_row(entry, policy, step)
        return Past.within(hull_of(np.array([branch.bounds[place, :, :n] for branch in branches])), row)
    held = entry["sets"].regions(n, least=int(policy.recursion is not None))
    past = Past(held, entry["lower"].vector(n), entry["upper"].vector(n))
    if not place:
        return past
    known = entry["row"]["sets"].regions(n, least=0)
    return past._replace(row=policy.maps.row(read_reading(entry["row"], model, step)).within(*known))


def _read_graph_row(entry: Part, policy: Policy, step: int) -> GraphRow:
    branching, n = policy.branching, policy.model.size
    if branching is None or step < 0:
        raise entry.wrong("a row of a step that has been taken")
    template = entry["template"].vector(branching.faces * n).reshape(-1, n).copy()
    return branching.maps.row(read_reading(entry["row"], policy.model, step))._replace(template=template)


def _read_archive(part: Part, policy: Policy, stop: int) -> Archive:
    if not (policy.branching and (memory := policy.branching.memory)):
        raise part.wrong("null, since the model has no unknown constants")
    entries = part["rows"].items(0, stop)
    return Archive(
        tuple(_read_graph_row(entry, policy, k) for k, entry in enumerate(entries, stop - len(entries))),
        _read_branch(part["whole"], policy, len(entries)),
        np.array([_read_box(box, len(memory.constants)) for box in part["paving"].items(1)]),
        float(part["credit"].vector(1)[0]),
        part["due"].count(),
    )


def _read_branch(part: Part, policy: Policy, rows: int) -> Branch:
    assert policy.branching is not None
    first, sensors, width = (
        policy.cases.first,
        len(policy.model.sensors),
        policy.model.size + policy.branching.faces,
    )
    bounds = part["bounds"].vector(rows * 2 * width).reshape(rows, 2, width).copy()
    ages = tuple(age.count() for age in part["ages"].items(len(first), len(first)))
    if is_empty(bounds) or any(age > most for age, most in zip(ages, first, strict=True)):
        raise part.wrong("a cell with ordered bounds and possible ages")
    return Branch(
        bounds,
        part["trust"].vector(rows * sensors).reshape(rows, sensors) > 0,
        ages,
        part["untied"].count() - 1,
    )


def _read_blocks(
    part: Part, policy: Policy, stop: int, lengths: Lengths, branched: bool
) -> tuple[Block, ...]:
    long, size, blocks = policy.long_of(lengths), policy.model.size, []
    if long is None or branched or not (entries := part["blocks"].items(int(not policy.recursion))):
        return ()
    step = stop - sum(len(entry["rows"].items()) for entry in entries)
    if step < 0 or lengths.start >= len(entries):
        raise part.wrong("blocks of rows that end at the next step")
    for entry in entries:
        sets = [_read_region(region, size) for region in entry["arrival"]["sets"].items()]
        block, rows = (
            long.block_after(Arrival.of(_read_box(entry["arrival"], size), *sets), step),
            entry["rows"].items(),
        )
        if rows:
            readings = Readings.of([read_reading(row, policy.model, k) for k, row in enumerate(rows, step)])
            boxes = np.array([_read_box(row, size) for row in rows])
            block = long.extend(Horizon((), blocks=(block,)), readings, boxes).blocks[0]
        blocks.append(block)
        step += len(rows)
    return tuple(blocks)


def _read_box(part: Part, size: int) -> Array:
    return np.array([part["lower"].vector(size), part["upper"].vector(size)])


def _read_region(part: Part, size: int) -> Any:
    if "generators" in part.table():
        generators = np.array([column.vector(size) for column in part["generators"].items(1)])
        return Zonotope(part["center"].vector(size), generators.T)
    if "directions" not in part.table():
        return part.region(size)
    directions = np.array([row.vector(size) for row in part["directions"].items(1)])
    return Slabs(directions, *_read_box(part, len(directions)))


def _migrated(old: Part, policy: Policy) -> dict[str, Any]:
    """Return the memory of format 1 or 2 in format 3. Each kind of estimator had a form of its own."""
    new = write_horizon(policy.begin())
    if policy.logged.delay:
        new["pending"], old = old["pending"].value, old["settled"]
    keys, lengths = {} if isinstance(old.value, list) else old.table(), new["lengths"]
    if not keys or "history" in keys:
        new["recent"], lengths["gained"] = (old["history"] if keys else old).value, keys.get("gained", [0.0])
    if "center" in keys:
        new["recent"], new["nodes"] = [keys["center"]], old["nodes"].value
    if policy.long and not policy.recursion and (not keys or "history" in keys):  # The LFR adds nothing.
        first, *later = (past.table() for past in (old["history"] if keys else old).items(1))
        first, later = ([first, *later][-1], []) if policy.long.structure.separate else (first, later)
        new["blocks"] = [{"arrival": first, "rows": [past | past.get("row", {}) for past in later]}]
    elif keys.get("trail") is not None:
        lengths |= {name: old["trail"][name].value for name in ("near", "far", "start", "warned")}
        blocks = old["trail"]["blocks"].items(1)
        new["blocks"] = [{"arrival": block["anchor"].value, "rows": block["rows"].value} for block in blocks]
    if "track" in keys and (rows := old["track"]["rows"].items()):
        track = old["track"]
        templates = np.array_split(track["faces"].vector(), len(rows))
        new["recent"] = [
            {"row": row.value, "template": own.tolist()} for row, own in zip(rows, templates, strict=True)
        ]
        new["branches"] = track["cells"].value
        lengths |= {"recent": track["length"].value, "due": track["due"].value, "poor": old["poor"].value}
    return new
