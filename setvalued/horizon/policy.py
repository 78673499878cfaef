"""The policy: which parts of the horizon an estimator uses, given its arguments and its model.

| The rows are                         | recursion     | long window | branches      |
|--------------------------------------|---------------|-------------|---------------|
| convex                               |               | alone       |               |
| with model error, or faulty sensors  | a few rows    | if it gains |               |
| of a fixed window, or of the paper's | so many rows  |             |               |
| not convex                           |               |             | while they are |
"""

from __future__ import annotations

import copy

import numpy as np

from setvalued.horizon.branching import Branching
from setvalued.horizon.cases import Cases
from setvalued.horizon.lengths import TESTED_ROWS, Structure
from setvalued.horizon.long_window import LongWindow
from setvalued.horizon.maps import GraphMaps, LinearMaps
from setvalued.horizon.memory import Horizon, Past
from setvalued.horizon.recursion import SHORT_WINDOW, Recursion
from setvalued.models import BaseModel
from setvalued.models.delays import without_delays
from setvalued.sets import Box, Set
from setvalued.solvers.premises import Goal


class Policy:
    """`logged` is the user's model. `model` has its late readings in the rows that they are about."""

    recursion: Recursion | None = None
    long: LongWindow | None = None
    branching: Branching | None = None

    def __init__(self, model: BaseModel, initial: Set, max_faulty: int) -> None:
        self.logged, self.model, self.initial = model, without_delays(model), initial
        self.cases, self.maps = Cases(model, max_faulty), LinearMaps(self.model)
        #: None if every row is a convex stage, whatever the set.
        self.graphs = GraphMaps(self.model, initial) if self.model.nonconvex else None

    @classmethod
    def centralized(cls, model: BaseModel, initial: Set, goal: Goal, max_faulty: int) -> Policy:
        """Return the paper's: a horizon of one row, whose arrival sets are those of `goal`."""
        policy = cls(model, initial, max_faulty)
        policy.recursion = Recursion(policy.maps, policy.cases, goal, 1, windowed=False)
        return policy

    @classmethod
    def windowed(
        cls,
        model: BaseModel,
        initial: Set,
        window: int | str | None,
        max_faulty: int,
        max_cells: int | None,
        newton: bool,
    ) -> Policy:
        """Return that of `WindowEstimator`. Intervals stand in for a solver only if that is `newton`."""
        policy = cls(model, initial, max_faulty)
        maps, cases, axes = policy.maps, policy.cases, np.eye(model.size)
        if policy.graphs or cases.spread:
            policy.graphs = policy.graphs or GraphMaps(policy.model, initial)
            policy.branching = Branching(policy.graphs, cases, window, max_cells)
            if not maps.exact or cases.spread or policy.branching.is_boxed:
                return policy
        goal = Goal(True, np.ones((1, model.size)), relative=True)
        if not isinstance(window, str):
            policy.recursion = Recursion(maps, cases, goal, window, windowed=True)
            return policy
        structure, relaxed = (
            Structure.of(policy.model, initial, newton and not policy.graphs),
            maps.uncertain or bool(cases.max_faulty),
        )
        if (
            not relaxed or structure.coupled.any()
        ):  # Otherwise a box forgets nothing, and no older row is needed.
            policy.long = LongWindow(maps, structure, axes, binding=bool(cases.max_faulty))
        if relaxed:
            kept = (TESTED_ROWS + 1) * bool(policy.long)
            policy.recursion = Recursion(maps, cases, goal, SHORT_WINDOW, windowed=True, kept=kept)
        return policy

    @property
    def takes_convex_rows(self) -> bool:
        """Whether it has more than branches."""
        return bool(self.recursion or self.long)

    def branching_only(self) -> Policy:
        """Return the policy that gives every row to the branches, with all their recent rows."""
        policy = copy.copy(self)
        policy.recursion, policy.long, policy.branching = None, None, copy.copy(self.branching)
        vars(policy.branching)["is_boxed"] = False
        return policy

    def convex_only(self) -> Policy:
        """Return the policy for rows whose windings have been settled already."""
        policy = copy.copy(self)
        policy.graphs = policy.branching = None
        return policy

    def on_time(self) -> Policy:
        """Return the policy for readings that have been moved to the rows that they are about."""
        policy = copy.copy(self)
        policy.logged = self.model
        return policy

    def begin(self) -> Horizon:
        """Return the horizon before any row."""
        initial = self.initial
        horizon = Horizon((Past.of(initial),))
        if self.long and not self.recursion:
            sets = [initial] * (not isinstance(initial, Box))
            horizon = self.long.begin(horizon, np.array([initial.lower, initial.upper]), 0, *sets)
        return self.branching.unbranched(horizon, self.cases.first) if self.branching else horizon

    def notes(self, horizon: Horizon) -> list[str]:
        """Return what has been warned of, other than a solver that did not converge."""
        notes = [self.long.structure.complaint()] if self.long and horizon.lengths.warned else []
        return notes + (self.branching.complaints(horizon.lengths) if self.branching else [])
