"""The policy: which parts of the horizon an estimator uses, given its arguments and its model.

| The rows are                         | recursion     | long window | branches      |
|--------------------------------------|---------------|-------------|---------------|
| convex                               |               | alone       |               |
| with model error, or faulty sensors  | a few rows    | if it gains |               |
| of a fixed window, or of the paper's | so many rows  |             |               |
| not convex                           |               |             | while they are |

Beside a fixed window or faulty sensors, branches know more than the recursion, for they keep the cases apart
from row to row. There a model with outliers or a real period gives them every row.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from setvalued.errors import ModelError
from setvalued.horizon.branching import Branching
from setvalued.horizon.cases import Cases
from setvalued.horizon.estimates import Outputs
from setvalued.horizon.lengths import TESTED_ROWS, Structure
from setvalued.horizon.long_window import LongWindow
from setvalued.horizon.maps import GraphMaps, LinearMaps
from setvalued.horizon.memory import Diffuse, Horizon, Lengths, Past
from setvalued.horizon.recursion import SHORT_WINDOW, Recursion
from setvalued.horizon.simplex_window import SimplexWindow
from setvalued.models import BaseModel
from setvalued.models.delays import without_delays
from setvalued.models.model import AnySensor, linear_part
from setvalued.models.unsupported import Feature, Method, require_supported
from setvalued.sets import Box, Set
from setvalued.sets.hull import lowered
from setvalued.solvers.premises import Goal
from setvalued.solvers.solver import Solver

#: A period is idle if what its sensor can read of the initial set is under this share of it.
IDLE_REACH = 1e-3


class Policy:
    """`logged` is the user's model. `model` has its late readings in the rows that they are about."""

    recursion: Recursion | None = None
    long: LongWindow | None = None
    branching: Branching | None = None
    outputs: Outputs | None = None
    #: Makes the same policy for another model and initial set.
    _make: Callable[[BaseModel, Set], Policy]

    def __init__(self, model: BaseModel, initial: Set, max_faulty: int) -> None:
        #: The initial set as it was given. In `initial`, any infinite side is cut to the limits.
        self.assumed = lowered(initial)
        initial = start_of(model, self.assumed, max_faulty)
        self.logged, self.model, self.initial = model, without_delays(model), initial
        self._unlimited: dict[tuple[int, ...], Policy] = {}
        self.cases, self.maps = Cases(model, max_faulty), LinearMaps(self.model, initial)
        #: None if every row is a convex stage, whatever the set.
        self.graphs = GraphMaps(self.model, initial) if self.model.nonconvex else None
        #: Whether the model is convex but for idle periods.
        self.idle = (
            self.maps.exact and not self.cases.first and all(_is_idle(s, initial) for s in self.model.sensors)
        )

    @classmethod
    def centralized(cls, model: BaseModel, initial: Set, goal: Goal, max_faulty: int) -> Policy:
        """Return the paper's: a horizon of one row, whose arrival sets are those of `goal`."""
        policy = cls(model, initial, max_faulty)
        policy._make = partial(cls.centralized, goal=goal, max_faulty=max_faulty)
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
        outputs: Outputs | None = None,
    ) -> Policy:
        """Return that of `WindowEstimator`. Intervals stand in for a solver only if that is `newton`."""
        policy = cls(model, initial, max_faulty)
        options = {"window": window, "max_faulty": max_faulty, "max_cells": max_cells, "newton": newton}
        policy._make = partial(cls.windowed, **options, outputs=outputs)  # type: ignore[arg-type]
        policy.outputs, initial = outputs, policy.initial
        maps, cases, axes = policy.maps, policy.cases, np.eye(model.size)
        if policy.graphs or cases.spread:
            policy.graphs = policy.graphs or GraphMaps(policy.model, initial)
            policy.branching = Branching(policy.graphs, cases, window, max_cells)
            long_window = maps.exact and window == "auto" and not cases.max_faulty
            if not (policy.idle or long_window) or policy.branching.is_boxed:
                return policy
        goal = Goal(True, np.ones((1, model.size)), relative=True)
        if not isinstance(window, str):
            policy.recursion = Recursion(maps, cases, goal, window, windowed=True)
            policy.recursion.outputs = outputs.matrix if outputs else None
            return policy
        structure, relaxed = (
            Structure.of(policy.model, initial, newton and not policy.graphs),
            maps.uncertain or bool(cases.max_faulty),
        )
        if newton and structure.suits_simplex and not relaxed and not structure.separate and model.size > 1:
            policy.long = SimplexWindow(maps, structure, outputs.matrix if outputs else axes[:0])
        elif not relaxed or structure.coupled.any():  # Otherwise a box forgets nothing.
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

    def interior(self) -> Policy:
        """Return the policy whose long window, if it has one, is that of the interior-point method."""
        policy = copy.copy(self)
        policy.long = self.long.interior if isinstance(self.long, SimplexWindow) else self.long
        return policy

    def long_of(self, lengths: Lengths) -> LongWindow | None:
        """Return the long window that a horizon with these lengths is in."""
        return self.long.interior if lengths.interior and isinstance(self.long, SimplexWindow) else self.long

    def provable(self) -> Policy:
        """Return the policy for a run that writes a proof."""
        policy, long = copy.copy(self), self.long
        if isinstance(long, SimplexWindow):
            policy.long = SimplexWindow(self.maps, long.interior.structure, long.outputs, provable=True)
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

    @property
    def diffuse(self) -> bool:
        """Whether the state may start anywhere along some direction."""
        return not np.isfinite(self.initial.radius).all()

    def remade(self, initial: Set) -> Policy:
        """Return the policy for another initial set."""
        return self._make(self.logged, initial)

    def without_limits(self, states: tuple[int, ...]) -> Policy:
        """Return the policy whose box of `state_bounds` leaves some states free."""
        if states and states not in self._unlimited:
            model, limits = copy.copy(self.logged), self.logged.state_bounds
            free = np.isin(range(model.size), states)
            assert limits is not None
            box = Box(np.where(free, -np.inf, limits.lower), np.where(free, np.inf, limits.upper))
            vars(model)["state_bounds"] = None if free.all() else box
            self._unlimited[states] = self._make(model, self.initial)
        return self._unlimited[states] if states else self

    def begin(self, initial: Set | None = None, step: int = 0) -> Horizon:
        """Return the horizon before any row, or that of another set from before the row of some step."""
        if initial is None and self.diffuse:
            return Horizon((), diffuse=Diffuse())
        initial = initial or self.initial
        horizon = Horizon((Past.of(initial),))
        if self.long and not self.recursion:
            sets = [initial] * (not isinstance(initial, Box))
            horizon = self.long.begin(horizon, np.array([initial.lower, initial.upper]), step, *sets)
        return self.branching.unbranched(horizon, self.cases.first) if self.branching else horizon

    def ready(self, horizon: Horizon, solver: Solver) -> Horizon:
        """Return the horizon with what its next row would have to make first."""
        long = self.long_of(horizon.lengths)
        return long.ready(horizon, solver) if isinstance(long, SimplexWindow) and horizon.blocks else horizon

    def notes(self, horizon: Horizon) -> list[str]:
        """Return what has been warned of, other than a solver that did not converge."""
        long = self.long_of(horizon.lengths)
        notes = [long.structure.complaint()] if long and horizon.lengths.warned else []
        return notes + (self.branching.complaints(horizon.lengths) if self.branching else [])


def start_of(model: BaseModel, initial: Set, max_faulty: int = 0) -> Set:
    """Return an initial set, with any infinite sides cut to the limits. Refuse a model that needs more."""
    if not np.isfinite(initial.radius).all() and (limits := model.state_bounds) is not None:
        lower, upper = np.maximum(initial.lower, limits.lower), np.minimum(initial.upper, limits.upper)
        if (lower > upper).any():
            raise ModelError("initial lies outside state_bounds. Widen one of them.")
        initial = Box(lower, upper)
    if not np.isfinite(initial.radius).all():
        require_supported(Method.DIFFUSE, model, *[Feature.MAX_FAULTY] * bool(max_faulty))
    return initial


def _is_idle(sensor: AnySensor, initial: Set) -> bool:
    """Tell whether a sensor's periods dwarf the problem. A reading cannot: angles pass through zero."""
    if sensor.period is None:
        return True
    stage = linear_part(sensor, 0, np.array([np.nan]))
    sizes = [np.maximum(-each.lower, each.upper) for each in (initial, *stage.noises)]
    reach = np.abs(np.hstack([stage.matrix, stage.noise_gain])) @ np.concatenate(sizes)
    return not ((sensor.period > 0) & (reach > IDLE_REACH * sensor.period)).any()
