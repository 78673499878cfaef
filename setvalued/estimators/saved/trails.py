"""The trail of the automatic window, in format 2. Its tapes are made anew on loading."""

from __future__ import annotations

from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.automatic.lengths import Lengths
from setvalued.bounding.automatic.survey import Survey
from setvalued.bounding.automatic.trail import Anchor, Block, Trail
from setvalued.bounding.rows import Readings
from setvalued.bounding.slabs import Region, Slabs
from setvalued.estimators.saved.document import Part, set_to_json
from setvalued.estimators.saved.pieces import read_reading, write_reading


def write_trail(trail: Trail) -> dict[str, Any]:
    """Return the lengths of the windows, and each block's anchor and rows with their frames."""
    near, far, warned = trail.lengths
    blocks = [_write_block(block) for block in trail.blocks]
    return {"near": near, "far": far, "warned": warned, "start": trail.start, "blocks": blocks}


def read_trail(part: Part, survey: Survey, next_step: int) -> Trail:
    """Undo `write_trail`."""
    model, entries, blocks = survey.model, part["blocks"].items(1), []
    step = next_step - sum(len(entry["rows"].items()) for entry in entries)
    if step < 0 or part["start"].count() >= len(entries):
        raise part.wrong("blocks of rows that end at the next step")
    lengths = Lengths(part["near"].count(1), part["far"].count(1), part["warned"].value is True)
    for entry in entries:
        sets = [_read_region(region, model.size) for region in entry["anchor"]["sets"].items()]
        anchor = Anchor.of(_read_frame(entry["anchor"], model.size), *sets)
        trail, rows = Trail((survey.block_after(anchor, step),), 0, lengths), entry["rows"].items()
        if rows:
            readings = Readings.of([read_reading(row, model, k) for k, row in enumerate(rows, step)])
            frames = np.array([_read_frame(row, model.size) for row in rows])
            trail = survey.extend(trail, readings, survey.rows(readings), frames)
        blocks.append(trail.blocks[0])
        step += len(rows)
    return Trail(tuple(blocks), part["start"].count(), lengths)


def _write_block(block: Block) -> dict[str, Any]:
    anchor = _write_frame(block.anchor.frame) | {"sets": list(map(_write_region, block.anchor.sets))}
    rows = [
        write_reading(block.readings.at(k)) | _write_frame(frame) for k, frame in enumerate(block.frames[1:])
    ]
    return {"anchor": anchor, "rows": rows}


def _write_frame(frame: Array) -> dict[str, Any]:
    return {"lower": frame[0].tolist(), "upper": frame[1].tolist()}


def _read_frame(part: Part, size: int) -> Array:
    return np.array([part["lower"].vector(size), part["upper"].vector(size)])


def _write_region(region: Region) -> dict[str, Any]:
    if isinstance(region, Slabs):
        return {"directions": region.directions.tolist()} | _write_frame(
            np.array([region.lower, region.upper])
        )
    return set_to_json(region)


def _read_region(part: Part, size: int) -> Region:
    if "directions" not in part.table():
        return part.region(size)
    directions = np.array([row.vector(size) for row in part["directions"].items(size)])
    return Slabs(directions, *_read_frame(part, len(directions)))
