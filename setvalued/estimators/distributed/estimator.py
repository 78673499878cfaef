"""Distributed fusion with every node and the center in one process."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from setvalued.bounding.bounder import Bounder
from setvalued.bounding.method import Goal
from setvalued.bounding.rows import Reading, Row, RowMaker
from setvalued.bounding.solvers import last_resort
from setvalued.errors import InconsistentDataError, ModelError, name_sensors
from setvalued.estimators.base import Estimator
from setvalued.estimators.distributed.steps import (
    Belief,
    Update,
    feedback_sets,
    fused_step,
    local_step,
    with_feedback,
)
from setvalued.estimators.engine import Engine
from setvalued.estimators.estimate import Estimate
from setvalued.estimators.goals import goal_settings, weighted_goal
from setvalued.estimators.saved.document import Part
from setvalued.estimators.saved.pieces import read_sets, write_sets
from setvalued.models import BaseModel
from setvalued.sets import Set

if TYPE_CHECKING:
    import cvxpy


class Network(NamedTuple):
    """The beliefs of the center, and of the nodes in the order of the sensors."""

    center: Belief
    nodes: tuple[Belief, ...]


class DistributedEstimator(Estimator):
    """Each sensor bounds the state alone, and a center fuses their sets: the D-algorithm of Zhu (2012).

    An estimate's `sets` are the center's own, one for each row of weights, and then those of the nodes in the
    order of their names. All carry over to the center's next step. Its `nodes` hold each node's own estimate.
    The arguments hold for the nodes and the center alike.

    Parameters
    ----------
    model
        A model with ``n`` states.
    initial
        A `Box` or an `Ellipsoid` of dimension ``n``, in the states' units, that holds the state at step 0.
    bound
        "ellipsoid" or "box", as for `CentralizedEstimator`.
    weights
        ``(n,)``, ``(sets, n)``, "axes" or None, as for `CentralizedEstimator`.
    solver
        "newton", "clarabel", "scs", or "auto", which tries them in that order.
    feedback
        Whether every node starts its next step from the fused sets as well as its own.
    max_iterations
        Cuts each solve short. That costs tightness and never containment.

    Examples
    --------
    >>> import setvalued as sv
    >>> pair = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name=name) for name in "ab"])
    >>> fused = sv.DistributedEstimator(pair, sv.Box(0, 10), bound="box").step([5.8, 4.3])
    >>> fused.upper.round(3).tolist(), fused.nodes["a"].upper.round(3).tolist()
    ([5.3], [6.8])
    """

    _KIND, _ARGUMENTS = "DistributedEstimator", ("bound", "weights", "feedback")

    def __init__(
        self,
        model: BaseModel,
        initial: Set,
        *,
        bound: str = "ellipsoid",
        weights: ArrayLike | str | None = None,
        solver: str = "auto",
        feedback: bool = False,
        max_iterations: int | None = None,
    ) -> None:
        super().__init__(model, initial, solver, max_iterations)
        if not isinstance(feedback, bool | np.bool_):
            raise ModelError(f"feedback must be True or False, but is {feedback!r}.")
        goal = weighted_goal(bound, weights, model.size)
        self._start(
            _Fusion(model, initial, goal, bool(feedback)), **goal_settings(goal), feedback=bool(feedback)
        )


class _Fusion(Engine[Network]):
    def __init__(self, model: BaseModel, initial: Set, goal: Goal, feedback: bool) -> None:
        self._model, self._initial, self._goal, self._feedback = model, initial, goal, feedback
        self._rows = RowMaker(model)

    def write(self, memory: Network) -> Any:
        return {"center": write_sets(*memory.center), "nodes": [write_sets(*node) for node in memory.nodes]}

    def read(self, part: Part, next_step: int) -> Network:
        size, count = self._model.size, len(self._model.sensors)
        nodes = tuple(Belief(*read_sets(node, size)) for node in part["nodes"].items(count, count))
        return Network(Belief(*read_sets(part["center"], size)), nodes)

    def first_memory(self) -> Network:
        belief = Belief.of(self._initial)
        return Network(belief, (belief,) * len(self._model.sensors))

    def advance(self, memory: Network, reading: Reading, bounder: Bounder) -> tuple[Network, Estimate]:
        nodes, center = self._updates(memory, reading, bounder)
        fused, beliefs = center.estimate, [update.belief for update in nodes.values()]
        if self._feedback:
            sets = feedback_sets(bounder, fused.sets, self._goal)
            beliefs = [with_feedback(bounder, u.belief, sets, fused.step, name) for name, u in nodes.items()]
        own = {name: update.estimate for name, update in nodes.items()}
        solver = last_resort(estimate.solver for estimate in (fused, *own.values()))
        estimate = Estimate(fused.step, fused.sets, fused.lower, fused.upper, solver, nodes=own)
        return Network(center.belief, tuple(beliefs)), estimate

    def program(self, memory: Network, reading: Reading, bounder: Bounder) -> cvxpy.Problem:
        """The center's program needs the nodes' sets, so these are solved to state it."""
        from setvalued.bounding.quadratic.problem import as_problem

        nodes, center = self._updates(memory, reading, bounder)
        return as_problem([update.premises for update in (*nodes.values(), center)], self._goal)

    def _updates(
        self, memory: Network, reading: Reading, bounder: Bounder
    ) -> tuple[dict[str, Update], Update]:
        """Take the step of every node, and then that of the center."""
        model, goal = self._model, self._goal
        nodes, errors = {}, []
        for name, columns, belief in zip(model.sensor_names, model.sensor_slices, memory.nodes, strict=True):
            try:
                nodes[name] = local_step(model, bounder, goal, belief, self._row(reading, columns), name)
            except InconsistentDataError as error:
                errors.append(error)
        if errors:
            names = [name for error in errors for name in error.sensors]
            if len(names) < 2:
                raise max(errors, key=lambda error: len(error.sensors))
            reason = f"{name_sensors(names)} each contradict the model and what their nodes knew before"
            raise InconsistentDataError(reading.step, names, reason)
        received = {name: update.estimate.sets for name, update in nodes.items()}
        silence = self._row(reading, slice(0))
        return nodes, fused_step(model, bounder, goal, memory.center, silence, received)

    def _row(self, reading: Reading, columns: slice) -> Row:
        """Return the row as one who sees only `columns` has it."""
        seen = np.zeros(self._model.outputs, dtype=bool)
        seen[columns] = True
        return self._rows.row(reading).keeping(seen)
