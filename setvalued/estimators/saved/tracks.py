"""Write and read the cells of a nonlinear model, with the readings of their window."""

from __future__ import annotations

from typing import Any

import numpy as np

from setvalued.bounding.nonlinear.cells import Cell
from setvalued.bounding.nonlinear.tracking import Track, Tracker
from setvalued.estimators.saved.document import Part
from setvalued.estimators.saved.pieces import read_reading, write_reading


def write_track(track: Track) -> dict[str, Any]:
    """Return a track as JSON data. Its arrays are flat."""
    cells = [
        {
            "bounds": cell.bounds.ravel().tolist(),
            "trust": cell.trust.ravel().astype(int).tolist(),
            "ages": list(cell.ages),
            "untied": cell.tied + 1,
        }
        for cell in track.cells
    ]
    rows, faces = [write_reading(row.reading) for row in track.rows], track.faces.ravel().tolist()
    return {"rows": rows, "faces": faces, "cells": cells, "length": track.length, "due": track.due}


def read_track(part: Part, tracker: Tracker, next_step: int) -> Track:
    """Undo `write_track`."""
    model, entries = tracker.model, part["rows"].items(min(next_step, 1), next_step)
    count, first = len(entries), tracker.cases.first
    rows = [read_reading(entry, model, step) for step, entry in enumerate(entries, next_step - count)]

    def array(part: Part, *shape: int) -> Any:
        return part.vector(count * int(np.prod(shape))).reshape(count, *shape).copy()

    cells = []
    for cell in part["cells"].items(1, tracker.budget):
        bounds = array(cell["bounds"], 2, model.size + tracker.faces)
        ages = tuple(age.count() for age in cell["ages"].items(len(first), len(first)))
        if (bounds[:, 0] > bounds[:, 1]).any() or any(
            age > most for age, most in zip(ages, first, strict=True)
        ):
            raise cell.wrong("a cell with ordered bounds and possible ages")
        cells.append(
            Cell(bounds, array(cell["trust"], len(model.sensors)) > 0, ages, cell["untied"].count() - 1)
        )
    faces, packed = array(part["faces"], tracker.faces, model.size), tuple(map(tracker.packer.row, rows))
    return Track(packed, faces, tuple(cells), part["length"].count(1), part["due"].count())
