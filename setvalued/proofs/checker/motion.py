"""The motion of a continuous model over one gap, as a stage that holds for every noise signal.

The checker computes the flow itself. A proof proposes only how to enclose the noise: nodes, each of which
scales one copy of the noise set, and a box. The hat functions between the nodes are never negative and the
noise set is convex, so the copies hold all that the fit adds. The box must hold the rest: see `reach`.
"""

from __future__ import annotations

import json
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache
from operator import add, le, mul
from typing import Any

from setvalued.proofs.checker.algebra import UNIT
from setvalued.proofs.checker.errors import ProofFormatError, Unproven
from setvalued.proofs.checker.fixed_point import PLACES, TooCoarse, exponential, scaled, times
from setvalued.proofs.checker.problem import Motion, Problem, Stage, side_by_side
from setvalued.proofs.checker.reach import LongReach, Noise, even_reach, node_weights
from setvalued.proofs.checker.reading import Matrix, Vector, fields, items, matrix, number, vector, whole
from setvalued.proofs.checker.sets import Box, Ellipsoid

#: The flow's error must stay below this share of each state's width, so that it costs no digit of a bound.
BLUR = Fraction(1, 2**256)
MAX_CELLS, MAX_SPANS = 4096, 2**130
#: The enclosures of the noise are kept for this many different gaps.
KEPT_GAPS = 256


class Mover:
    """Adds the motions of a continuous problem, step by step."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._dynamics: _Dynamics | None = None

    def add(self, step: int, proposal: Any, before: Box) -> None:
        """Establish the motion into a step, from a state in the box `before`, or raise `Unproven`."""
        problem = self._problem
        stage, gap = problem.dynamics_at(step - 1), problem.times[step] - problem.times[step - 1]
        if gap < 0:
            raise ProofFormatError("data.seconds runs backwards.")
        if self._dynamics is None or self._dynamics.stage is not stage:
            self._dynamics = _Dynamics(stage, problem.size)
        flow, blur = self._dynamics.flow(gap, problem.inputs[step - 1], before)
        gain, noises = self._dynamics.noise(gap, json.dumps(proposal), f"steps[{step}].motion")
        outputs = side_by_side([row[:-1] for row in flow], gain)
        problem.motions[step - 1] = Motion(
            Stage(outputs, [], noises, [], []), [row[-1] for row in flow], blur
        )


class _Dynamics:
    """``dx/dt = A x + B u + G v``, with v split into a center and a part about zero."""

    def __init__(self, stage: Stage, n: int) -> None:
        self.stage, self._A = stage, [row[:n] for row in stage.outputs]
        G, self._copy = [row[n:] for row in stage.outputs], None
        center: Vector = []
        radius: Vector = []
        for region in stage.noises:
            if isinstance(region, Box):  # Any center will do, and a float keeps the numbers short.
                center = [Fraction(float((a + b) / 2)) for a, b in zip(*region, strict=True)]
                radius = [max(b - c, c - a) for a, b, c in zip(*region, center, strict=True)]
            else:
                center, radius = region.center, [UNIT] * len(G[0])
                self._copy = region._replace(center=[0 * UNIT] * len(radius))
        self._drift = [sum(map(mul, row, center), 0 * UNIT) for row in G]
        G = [list(map(mul, row, radius)) for row in G]

        # A steady entry of the noise has a g that never changes. One copy of it is exact.
        driven = [{i for i in range(n) if G[i][j]} for j in range(len(radius))]
        used = [j for j, rows in enumerate(driven) if rows or self._copy] or [0][: len(radius)]
        moving = [j for j in used if self._next(driven[j])]
        moving = used if moving and self._copy else moving
        self._steady = [[row[j] for j in used if j not in moving] for row in G]
        self._noise = Noise(
            self._A, [[row[j] for j in moving] for row in G], self._copy and self._copy.padded
        )
        bent, looping = self._next(self._next(set().union(*driven))), set(range(n))
        for _ in range(n):
            bent, looping = bent | self._next(bent), self._next(looping)
        self._bent, self._loops = bent, bool(looping)
        self._long = lru_cache(len(PLACES))(lambda *arguments: LongReach(self._noise, *arguments))
        self._known: dict[tuple[Fraction, str], tuple[Matrix, list[Box | Ellipsoid]]] = {}

    def _next(self, states: set[int]) -> set[int]:
        """Return the states whose rate depends on one of these."""
        return {i for i, row in enumerate(self._A) if any(row[j] for j in states)}

    def flow(self, gap: Fraction, inputs: Vector, before: Box) -> tuple[Matrix, Vector]:
        """Return the rows of ``[x; 1] ↦ x⁺`` without the centered noise, and how far each may be off."""
        n = len(self._A)
        rates = zip(self._A, self.stage.input_gain, self._drift, strict=True)
        X = scaled([[*row, sum(map(mul, gains, inputs), drift)] for row, gains, drift in rates], gap)
        square = [*X, [0 * UNIT] * (n + 1)]
        if not self._loops or not gap:  # The series ends, and is exact.
            total, term, order = [[UNIT * (i == j) for j in range(n + 1)] for i in range(n)], X, 1
            while any(map(any, term)):
                total, order = [list(map(add, *rows)) for rows in zip(total, term, strict=True)], order + 1
                term = scaled(times(term, square), UNIT / order)
            return total, [0 * UNIT] * n
        sizes = [*map(max, map(abs, before.lower), map(abs, before.upper)), UNIT]
        wanted = [BLUR * min(upper - lower or 1, 1) for lower, upper in zip(*before, strict=True)]
        for places in PLACES:
            with suppress(TooCoarse):
                value, error, _ = exponential(square, places)
                blur = [sum(map(mul, row, sizes), 0 * UNIT) / 2**places for row in error[:n]]
                if all(map(le, blur, wanted)):
                    return [[Fraction(c, 1 << places) for c in row] for row in value[:n]], blur
        raise Unproven("overflows")

    def noise(self, gap: Fraction, proposal: str, place: str) -> tuple[Matrix, list[Box | Ellipsoid]]:
        """Return a gain, and sets whose image holds all that the centered noise can add."""
        if (gap, proposal) in self._known:
            return self._known[gap, proposal]
        parts, sides = [scaled(self._steady, gap)] if self._steady[0] and gap else [], []
        if self._noise.G[0] and gap:
            nodes, box = self._nodes(gap, json.loads(proposal), place)
            parts += nodes
            sides = [[side * (i == j) for j, side in enumerate(box) if side] for i in range(len(box))]
        elif proposal != "null":
            raise ProofFormatError(f"{place} is given, but that step has no noise to enclose.")
        gain = side_by_side([[] for _ in self._A], *parts, *[sides] * bool(sides))
        copies: list[Box | Ellipsoid] = [self._copy] * len(parts) if self._copy else []
        rest = len(gain[0]) - sum(region.dimension for region in copies)
        if len(self._known) >= KEPT_GAPS:
            self._known.clear()
        known = self._known[gap, proposal] = gain, copies + [Box([-UNIT] * rest, [UNIT] * rest)] * bool(rest)
        return known

    def _nodes(self, gap: Fraction, proposal: Any, place: str) -> tuple[list[Matrix], Vector]:
        """Check a proposal. The centered noise may rest, so what holds for more seconds holds for the gap."""
        (A, G, _), n = self._noise, len(self._A)
        fields(proposal, place, ("seconds", "cells", "nodes", "box"), ("span",))
        seconds, cells = number(proposal["seconds"], place), whole(proposal["cells"], place, 1)
        nodes = [matrix(node, f"{place}.nodes", n, len(G[0])) for node in items(proposal["nodes"], place)]
        box = vector(proposal["box"], f"{place}.box", n)
        span = number(proposal["span"], place) if "span" in proposal else None
        if cells > MAX_CELLS or cells & cells - 1 or len(nodes) == 1 or cells % max(len(nodes) - 1, 1):
            raise ProofFormatError(
                f"{place}.cells must be a power of two up to {MAX_CELLS} that fits its nodes."
            )
        if seconds < gap:
            raise Unproven("covers less time than lies between the rows")
        if span is not None and (nodes or not 0 < seconds <= span * MAX_SPANS):
            raise ProofFormatError(f"{place} may have a span only without nodes, and of a usable length.")

        # A state with no side of the box must have a straight g, which exact nodes then follow.
        slope = times(A, G)
        for i in (i for i, side in enumerate(box) if not side):
            if i in self._bent or (not nodes and any(G[i] + slope[i])):
                raise Unproven("leaves out some of the noise")
            for k, weight in enumerate(node_weights(len(nodes), seconds)):
                time = seconds * k / (len(nodes) - 1)
                nodes[k][i] = [weight * (g + time * rate) for g, rate in zip(G[i], slope[i], strict=True)]
        if not any(box):
            return nodes, box
        coarser: Vector = []
        for places in PLACES[:-1]:
            with suppress(TooCoarse):
                if span is not None:
                    reach = self._long(span, cells, places).over(seconds)
                else:
                    reach = even_reach(self._noise, seconds, cells, nodes, places)
                if all(not side or needed <= side for needed, side in zip(reach, box, strict=True)):
                    return nodes, box
                if coarser and all(map(le, coarser, scaled([reach], 1 + UNIT / 2**30)[0])):
                    break  # More places would not help.
                coarser = reach
        raise Unproven("has a box that does not hold the noise")
