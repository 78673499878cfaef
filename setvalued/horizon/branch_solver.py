"""Bound one branch: contract it, enclose its graphs as stages, and solve for its support.

A branch whose remainders cost too much is split, while that is worth the work.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from setvalued.arrays import Array
from setvalued.enclosure import graphs as layout
from setvalued.enclosure.flow import ACCURATE_SUBSTEPS, taken_substeps
from setvalued.enclosure.linearization import (
    BLAMED_GRAPH,
    BLAMED_OUTPUT,
    BLAMED_ROW,
    LOSS,
    REFUTED,
    REPORT,
    SCRATCH,
    UNBOUNDED,
    Task,
    Workspace,
    assign_blame,
    enclose,
    linearize_branch,
)
from setvalued.errors import UnboundedError
from setvalued.horizon.maps import Window
from setvalued.horizon.memory import Branch, hull_of, narrow, united
from setvalued.limits import MAX_SUBSTEPS
from setvalued.numerics.deadlines import SOLVING_SHARE, is_past, new_budget
from setvalued.numerics.interrupts import interruptible
from setvalued.numerics.intervals import LARGEST
from setvalued.numerics.lanes import LANES
from setvalued.solvers.choice import Solvers, last_resort
from setvalued.solvers.riccati.interior_point import BOUND, FINDINGS, START, bound_directions
from setvalued.solvers.riccati.separable import parts_of
from setvalued.solvers.riccati.stages import COEFFICIENTS, HEADER, Whole, plan_of
from setvalued.solvers.riccati.support import Accuracy, Problem

ACCURACY = Accuracy(2e-3, 2e-2)
MOST_ITERATIONS = 30
#: Rows of these ages are bounded again, since smaller boxes have smaller remainders.
LAGS, MORE_LAGS = (1, 4), (1, 2, 3, 5)
#: That is done if remainders cost more than the first share of a branch's width, or the second.
NOTICEABLE, HEAVY = 0.02, 0.06
#: A branch is linearised again if a solve leaves one of its sides with less than this share.
STALE = 0.5
#: The work of a number of a flow's rates in one substep.
SUBSTEP_WORK = 0.1
_SIGNS = np.array([-1.0, 1.0])[:, None]


class BranchSolver:
    """Bounds branches at the row `target` of one window. `scale` has the radii of the whole set, roughly.

    `work` counts the numbers of stages that it has solved, once for each vector of lanes.
    """

    def __init__(self, window: Window, target: int, scale: Array, solvers: Solvers) -> None:
        self.window, self.target, self.scale, self.size = window, target, scale, len(scale)
        self.work, self.name, self._solvers = 0.0, solvers.names[0], solvers
        needs, rows = window.needs, len(window)
        nodes, scratch = (
            np.empty((needs.nodes, layout.FORM + needs.variables)),
            np.empty((SCRATCH, needs.variables)),
        )
        self._space = Workspace(
            nodes, scratch, np.empty((rows, 2), bool), *np.empty((2, needs.centered * rows))
        )
        self._flows = needs.scratch(self.size)
        self._budget = new_budget(solvers.iterations or MOST_ITERATIONS)
        self._axes, self._at_target = np.eye(self.size), np.array([[target, rows - 1]])
        self.directions = np.concatenate([self._axes, window.faces[target].reshape(-1, self.size)])

    def write(self, branch: Branch, since: int, *, bare: bool = False, staged: bool = True) -> int:
        """Contract a branch from a row on, and write its stages. See `linearize_branch`."""
        window, branch.report = self.window, np.zeros((2 + 2 * self.size, REPORT))
        task = Task(since, branch.tied - window.first, self.target, bare, staged)
        given = (
            (window.graphs, window.ends, window.faces),
            branch.bounds,
            branch.trust,
            task,
            self.scale,
            self._space,
        )
        return interruptible(
            100.0 * len(window.graphs) * self.size, linearize_branch, *given, self._flows, branch.report
        )

    def centered(self, length: int) -> Array:
        """Return the stages that were written last."""
        return self._space.stages[:length]

    def bound(self, branch: Branch, since: int) -> bool:
        """Narrow a branch, which has changed from a row on. Return False if no trajectory lies in it."""
        needs, n, row = self.window.needs, self.size, branch.bounds[self.target]
        for _ in range(4):
            length = self.write(branch, since, staged=needs.joint)
            self.work += self.flow_work(ACCURATE_SUBSTEPS)  # So a stiff model gets a short window.
            if length == UNBOUNDED and needs.joint and self.target and since < self.target:
                # A part of a box may reach a pole only where the earlier rows rule it out.
                if not self._earlier.bound(
                    Branch(branch.bounds[:-1], branch.trust[:-1], tied=branch.tied), since
                ):
                    return False
                length = self.write(branch, since)
            if length in (REFUTED, UNBOUNDED) or not needs.joint:
                return length != REFUTED
            centered, before = self.centered(length), row[1, :n] - row[0, :n]
            if not self.narrow_target(branch, centered):
                return False
            if not needs.curved:
                break
            widths = row[1, :n] - row[0, :n]
            losses = branch.report[2:, LOSS].reshape(n, 2).sum(axis=1)
            noticeable, heavy = (losses > NOTICEABLE * widths).any(), (losses > HEAVY * widths).any()
            if noticeable and not self._look_back(branch, centered, MORE_LAGS if heavy else LAGS):
                return False
            if not ((noticeable or branch.report[0, LOSS] > NOTICEABLE) and (widths < STALE * before).any()):
                break
            since = max(min(since, self.target - LAGS[-1]), 0)
        return True

    def narrow_target(self, branch: Branch, centered: Array) -> bool:
        """Bound the target row from its stages, and report what is to blame. Tell if anything is left."""
        curved = self.window.needs.curved
        most = len(centered) // (HEADER + COEFFICIENTS)  # readings, which for many states are far fewer
        most = len(plan_of(centered, len(self.window))[0]) if self.size > LANES else most
        multipliers = np.zeros((2 * len(self.directions), most * curved))
        found = self.solve(centered, self.directions, self._at_target, multipliers)[0]
        if (left := narrow(branch.bounds[self.target], found)) and curved:
            given = centered, self._space.notes, multipliers, self.target, self._space.scratch
            interruptible(0, assign_blame, *given, branch.report[2:])
        return left

    @cached_property
    def _earlier(self) -> BranchSolver:
        window = Window(self.window.rows[:-1])
        return BranchSolver(window, len(window) - 1, self.scale, self._solvers)

    def _look_back(self, branch: Branch, centered: Array, lags: Sequence[int]) -> bool:
        rows = [self.target - lag for lag in reversed(lags) if lag <= self.target]
        if not rows:
            return True
        found = self.solve(centered, self._axes, np.array([[row, len(self.window) - 1] for row in rows]))
        return all(narrow(branch.bounds[row, :, : self.size], found[k]) for k, row in enumerate(rows))

    def solve(
        self, centered: Array, directions: Array, rows: Whole, multipliers: Array | None = None
    ) -> Array:
        """Return the bounds on some directions at some rows, ``(rows, 2, directions)``."""
        sides = 2 * len(rows) * len(directions)
        self.work += len(centered) * -(-sides // LANES)
        if not self._solvers.newton:
            problem = Problem((centered,), directions, rows, self._solvers, ACCURACY).propose()
            bounds = problem.finish()
            self.name = last_resort([self.name, *problem.solvers])
            return bounds
        return self._by_parts(centered, directions, rows, multipliers)[..., BOUND].transpose(0, 2, 1) * _SIGNS

    def _by_parts(
        self, centered: Array, directions: Array, rows: Whole, multipliers: Array | None = None
    ) -> Array:
        """Like `_propose`, with a solve for each group of states that do not touch the others."""
        found = None
        for part in parts_of(centered, directions, len(self.window) - 1) if self.size > LANES else ():
            own = (
                None
                if multipliers is None or not multipliers.size
                else np.zeros((2 * len(part.places), len(part.readings)))
            )
            found = np.empty((len(rows), len(directions), 2, FINDINGS)) if found is None else found
            found[:, part.places] = self._propose(part.stages, part.directions, rows, own)
            if multipliers is not None and own is not None:
                sides = np.arange(len(multipliers)).reshape(-1, 2)[part.places].ravel()
                multipliers[np.ix_(sides, part.readings)] = own
        return self._propose(centered, directions, rows, multipliers) if found is None else found

    def _propose(
        self, centered: Array, directions: Array, rows: Whole, multipliers: Array | None = None
    ) -> Array:
        found = np.empty((2 * len(rows) * len(directions), FINDINGS))
        multipliers = np.empty((len(found), 0)) if multipliers is None else multipliers
        given = centered, directions, rows, ACCURACY.aim, self._budget, False, found, multipliers
        interruptible(
            40.0 * len(centered) * found.size * directions.shape[1],
            bound_directions,
            *given,
            budget=self._budget,
        )
        return found.reshape(len(rows), len(directions), 2, FINDINGS)

    def halves(self, branch: Branch, row: int, state: int) -> tuple[Branch, Branch]:
        """Return the two branches that take the place of one. They are still to be bounded."""
        return branch.halves(row, state)

    def united(self, branches: Sequence[Branch], step: int) -> Branch:
        """Return the branch that takes the place of several."""
        return united(branches, step)

    def start_share(self, branch: Branch) -> float:
        """Return the largest share of a state's width that the readings alone leave to the first row."""
        length = self.write(Branch(branch.bounds.copy(), branch.trust), len(self.window), bare=True)
        if length <= 0:
            return 0.0
        sides = self._by_parts(self.centered(length), self._axes, self._at_target)[0].sum(axis=1)
        wide = np.isfinite(sides).all(axis=1) & (
            sides[:, BOUND] > 1e-11 * np.abs(branch.bounds[-1, 0, : self.size]) + 1e-120
        )
        return float(np.max(sides[wide, START] / sides[wide, BOUND], initial=0.0))

    def enclosed(self, graph: Array, box: Array, nodes: Whole, column: int) -> Array:
        """Enclose a graph over a box, and return one entry of some nodes. It is 0 if no state is left."""
        work = self._space.nodes
        if not interruptible(0, enclose, graph, box, box, False, work, self._flows):
            return np.zeros(np.shape(nodes))
        return np.minimum(work[nodes, column], 1e300)

    def flow_work(self, free: int = 0) -> float:
        """Return the work of the substeps since the last call, but for so many in each row."""
        substeps = 0.0 if self._flows is None else taken_substeps(self._flows) / len(self.window)
        return SUBSTEP_WORK * max(substeps - free, 0.0) * len(self.window.graphs)

    def side_to_split(self, branch: Branch, line: Array) -> tuple[int, int] | None:
        """Return the row and the state whose width does most for the remainder that a line blames."""
        row, graph = int(line[BLAMED_ROW]), self.window.graphs[int(line[BLAMED_GRAPH]) :]
        if row < 0:
            return None
        box, work = np.ascontiguousarray(branch.bounds[row, :, : self.size]), self._space.nodes
        output = layout.output_at(graph, int(line[BLAMED_OUTPUT]))
        nodes, column = graph[[output + layout.NODE]].astype(int), layout.BENT
        if line[LOSS] == 1 and graph[output + layout.PERIOD]:
            column = layout.FORWARD
        if line[LOSS] == math.inf and graph[layout.RATES]:  # A lost flow shows no cause, but its rates do.
            graph = graph[int(graph[layout.RATES]) :]
            nodes = graph[[layout.output_at(graph, i) + layout.NODE for i in range(self.size)]].astype(int)

        whole, best, choice = self.enclosed(graph, box, nodes, column).tolist(), 0.0, None
        for j in np.flatnonzero(work[: self.size, layout.LIVE]).tolist() if any(whole) else ():
            (low, high), pinned = box[:, j].tolist(), box.copy()
            if high - low > 1e-9 * max(abs(low), abs(high)) + 1e-120:
                pinned[:, j] = low / 2 + high / 2
                pairs = zip(self.enclosed(graph, pinned, nodes, column).tolist(), whole, strict=True)
                gain = sum(1 - left / before for left, before in pairs if left < before) + 0.01
                score = gain * min((high - low) / (self.scale[j] + 1e-150), 2.0) ** 0.5
                best, choice = (score, (row, j)) if score > best else (best, choice)
        return choice


#: A branch is split if its remainders cost more than this share of the set's half-width.
TOLERABLE = 0.04
#: That share doubles once a row has taken this much work, which is about two milliseconds.
WORK = 25_000
#: A side that lies a whole half-width inside the set's counts for this much less than one on its edge.
INSIDE = 3.0
#: To get clear of poles, a branch is halved at most so often, and a row has at most so many splits.
POLE_DEPTH, POLE_SPLITS = 48, 2_000
LOST = (
    "The set has reached a pole of the model, such as a division by zero, or has grown past 1e140. "
    "Give state_bounds, a smaller initial set, or a sensor that sees each state."
)
LOST_FLOW = (
    f"A solution blows up, or the equation is too stiff for {MAX_SUBSTEPS:,} substeps in one gap. Give "
    "state_bounds or a smaller initial set, add empty rows, or replace a fast state by its steady value."
)


def tolerable_loss(solver: BranchSolver, patterns: int) -> float:
    """Return the loss past which a branch is worth splitting, after the work that has been done."""
    return TOLERABLE * (1 + solver.work / (WORK * patterns))


def weigh(solver: BranchSolver, branches: list[Branch]) -> list[int]:
    """Set each branch's loss. Return the line of its report that this comes from."""
    n, reports = solver.size, np.array([branch.report[:, LOSS] for branch in branches])
    reports[:, 1] = 0.0
    boxes = np.array([branch.bounds[solver.target, :, :n] for branch in branches])
    hull = hull_of(boxes)
    solver.scale = (hull[1] - hull[0]) / 2
    radii = solver.scale + 1e-10 * np.abs(hull).max(axis=0) + 1e-120
    units = radii + (INSIDE - 1) * np.abs(boxes - hull)
    with np.errstate(over="ignore"):
        reports[:, 2:] /= units.transpose(0, 2, 1).reshape(len(branches), -1)
    reports = np.minimum(np.fmax(reports, 0.0), LARGEST)
    for branch, loss in zip(branches, reports.max(axis=1).tolist(), strict=True):
        branch.loss = loss
    return reports.argmax(axis=1).tolist()


def clear_of_poles(solver: BranchSolver, branches: list[Branch]) -> list[Branch]:
    """Split the branches that have lost their bound until each part has one, or raise `UnboundedError`.

    An enclosure tends to the range as its box shrinks (Moore, 1966), so this removes any pole that only the
    enclosure has. It goes depth first, which finds out a true pole after few splits.
    """
    done, left, splits = list[Branch](), [(branch, 0) for branch in reversed(branches)], 0
    while left:
        branch, depth = left.pop()
        if branch.report[0, LOSS] < math.inf:
            done.append(branch)
            continue
        side = solver.side_to_split(branch, branch.report[0])
        if side is None or depth >= POLE_DEPTH or (splits := splits + 1) > POLE_SPLITS:
            cause = LOST_FLOW if solver.window.needs.flows else LOST
            raise UnboundedError(f"Step {solver.window.rows[-1].reading.step}: the bounds are lost. {cause}")
        left += [(half, depth + 1) for half in solver.halves(branch, *side) if solver.bound(half, side[0])]
    return done


def refined(solver: BranchSolver, branches: list[Branch], budget: int, patterns: int = 1) -> list[Branch]:
    """Return bounded branches that hold the same trajectories. A row may go over the budget by a half."""
    if not solver.window.needs.curved:
        for branch in branches:
            branch.loss = float(branch.report[0, LOSS])
        return branches
    most, splits, settled = max(len(branches), budget) + budget // 2, 2 * budget, set[Branch]()
    while branches:
        lines, done = dict(zip(branches, weigh(solver, branches), strict=True)), splits
        poor = sorted(
            (branch for branch in branches if branch not in settled), key=lambda branch: -branch.loss
        )
        for branch in poor:
            if branch.loss <= max(tolerable_loss(solver, patterns), poor[0].loss / 2 - 1e-9):
                break
            if len(branches) >= most or not splits or is_past(SOLVING_SHARE / 2):
                break
            if side := solver.side_to_split(branch, branch.report[lines[branch]]):
                halves = [half for half in solver.halves(branch, *side) if solver.bound(half, side[0])]
                place, splits = branches.index(branch), splits - 1
                branches = [*branches[:place], *halves, *branches[place + 1 :]]
            else:
                settled.add(branch)
        if done == splits and not (poor and poor[0] in settled):
            break
    return branches
