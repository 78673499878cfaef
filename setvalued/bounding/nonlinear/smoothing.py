"""Bound each row's cells again, from the rows on both sides."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from setvalued.arrays import Array
from setvalued.bounding.nonlinear.cells import Cell, hull_of, united
from setvalued.bounding.nonlinear.refining import refined
from setvalued.bounding.nonlinear.solving import Solver
from setvalued.bounding.nonlinear.tracking import Track
from setvalued.bounding.nonlinear.window import Row, Window
from setvalued.bounding.solvers import Solvers


class Record:
    """What a run has found of each row: its cells, and what they all agreed on while it was recent."""

    def __init__(self, track: Track, steps: int) -> None:
        (_, faces, size), sensors = track.faces.shape, track.cells[0].trust.shape[1]
        self._size, self._rows, self._lengths = size, list[Row](), list[int]()
        self._cells: list[list[tuple[Array, Array]]] = []
        self._hulls = np.full((steps, 2, size + faces), np.inf) * [[-1], [1]]
        self._trust, self.faces = np.zeros((steps, sensors), bool), np.zeros((steps, faces, size))

    def note(self, track: Track) -> None:
        """Take in the track after the next row."""
        self._rows.append(track.rows[-1])
        self._lengths.append(track.length)
        self._cells.append([(cell.bounds[-1].copy(), cell.trust[-1].copy()) for cell in track.cells])
        whole, recent = united(track.cells, 0), slice(len(self._rows) - len(track.rows), len(self._rows))
        self._hulls[recent, 0] = np.maximum(self._hulls[recent, 0], whole.bounds[:, 0])
        self._hulls[recent, 1] = np.minimum(self._hulls[recent, 1], whole.bounds[:, 1])
        self._trust[recent] |= whole.trust
        self.faces[recent.stop - 1] = track.faces[-1]

    def within(self, first: int, boxes: Array) -> None:
        """Take in boxes that hold the states from a step on."""
        hulls = self._hulls[first : first + len(boxes), :, : self._size]
        hulls[:, 0], hulls[:, 1] = np.maximum(hulls[:, 0], boxes[:, 0]), np.minimum(hulls[:, 1], boxes[:, 1])

    def backward(self, budget: int, solvers: Solvers) -> Iterator[tuple[int, list[Cell], str]]:
        """Yield each step from the last, with its cells and the solver. Without cells, no state fits."""
        steps, n, hulls = len(self._rows), self._size, self._hulls
        for k in reversed(range(steps)):
            reach = max(self._lengths[k : k + 4 * self._lengths[k]])
            first, stop = max(k - reach, 0), min(k + reach + 1, steps)
            window = Window(tuple(self._rows[first:stop]), self.faces[first:stop])
            solver, cells = Solver(window, k - first, (hulls[k, 1, :n] - hulls[k, 0, :n]) / 2, solvers), []
            for own, trusted in self._cells[k]:
                cell = Cell(hulls[first:stop].copy(), self._trust[first:stop].copy(), tied=stop)
                bounds = cell.bounds[k - first]
                bounds[:] = np.maximum(bounds[0], own[0]), np.minimum(bounds[1], own[1])
                cell.trust[k - first] |= trusted
                if not (bounds[0] > bounds[1]).any() and solver.bound(cell, k - first):
                    cells.append(cell)
            cells = refined(solver, cells, budget)
            here = slice(k - first, k - first + 1)
            yield (
                k,
                [Cell(cell.bounds[here], cell.trust[here], loss=cell.loss) for cell in cells],
                solver.name,
            )
            if not cells:
                return
            hulls[k] = hull_of(np.array([cell.bounds[k - first] for cell in cells]))
