"""Check a whole proof, set by set. A set may rest only on the assumptions and on sets already checked."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from setvalued.proofs.checker.conditions import Conditions, Row
from setvalued.proofs.checker.errors import ProofError, ProofFormatError, Unproven
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.reading import fields, items, parse, vector, whole
from setvalued.proofs.checker.rules import LinearRule, QuadraticRule
from setvalued.proofs.checker.sets import Box, Ellipsoid, Set, read_set

FORMAT = 1
#: The keys that each rule needs beside the set itself.
RULES = {
    "enclosure": ("rule", "around"),
    "quadratic": ("rule", "start", "rows", "multipliers"),
    "linear": ("rule", "start", "rows", "multipliers"),
}


@dataclass(frozen=True)
class Verified:
    """What a proof has established: ``lower[k][j] ≤ state j at step k ≤ upper[k][j]``."""

    steps: int
    states: tuple[str, ...]
    lower: tuple[tuple[float, ...], ...] = field(repr=False)
    upper: tuple[tuple[float, ...], ...] = field(repr=False)


def check(text: str) -> Verified:
    """Return what the text of a proof establishes, or raise `ProofError` or `ProofFormatError`."""
    document = parse(text)
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int:
        raise ProofFormatError('This is no proof: it has no "format" number.')
    if version != FORMAT:
        raise ProofFormatError(f"The proof has format {version}, not {FORMAT}. Use a release that reads it.")
    problem = Problem(fields(document, "The proof", ("format", "model", "initial", "data", "steps")))
    chain, steps = _Chain(problem), items(document["steps"], "steps")
    boxes = [chain.add_step(step) for step in steps[: problem.steps]]
    if len(steps) != problem.steps:
        raise ProofError(len(boxes), f"the proof has {len(steps)} steps for {problem.steps} rows of data")
    lower, upper = (tuple(tuple(map(float, box[side])) for box in boxes) for side in (0, 1))
    return Verified(len(boxes), tuple(problem.states), lower, upper)


def sides(size: int) -> list[tuple[int, int]]:
    """Return the sides of a box in the order of their multipliers."""
    return [(j, sign) for j in range(size) for sign in (-1, 1)]


class _Chain:
    """The sets proven so far, by step. The last step is the one being checked."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._proven: list[list[Set]] = []

    def add_step(self, value: Any) -> Box:
        step, proven = len(self._proven), list[Set]()
        self._proven.append(proven)
        place = f"steps[{step}]"
        box = read_set(value, place, self._problem.size, ("checksum", "sets"))
        if not isinstance(box, Box):
            raise ProofFormatError(f"{place} lacks 'lower' and 'upper'.")
        for index, entry in enumerate(items(value["sets"], f"{place}.sets")):
            proven.append(self._prove(entry, f"{place}.sets[{index}]", f"set {index}"))
        self._enclose(box, proven, "the step")
        # Changed data can leave every derivation valid, for instance when no state at all fits them.
        if value["checksum"] != self._problem.checksum(step):
            raise ProofError(step, "its measurement or input is not the one that it was made for")
        return box

    def _prove(self, entry: Any, place: str, name: str) -> Set:
        kind = entry.get("rule") if isinstance(entry, dict) else None
        if not isinstance(kind, str) or kind not in RULES:
            raise ProofFormatError(f"{place} has the rule {kind!r:.60}, which the checker does not cover.")
        step, size = len(self._proven) - 1, self._problem.size
        region = read_set(entry, place, size, RULES[kind])
        if isinstance(region, Ellipsoid) and kind != "quadratic":
            raise ProofFormatError(f"{place} is an ellipsoid, which the rule {kind!r} does not cover.")
        with self._blaming(name):
            if isinstance(region, Box) and kind == "enclosure":
                self._enclose(region, self._look_up(entry["around"], place, step), name)
                return region
            conditions = self._conditions(entry, place, step)
            place += ".multipliers"
            count = 2 * size if isinstance(region, Box) else 1
            multipliers = [vector(row, place) for row in items(entry["multipliers"], place, count)]
            if isinstance(region, Ellipsoid):
                QuadraticRule(conditions).prove_ellipsoid(region, multipliers[0])
                return region
        rule = LinearRule(conditions) if kind == "linear" else QuadraticRule(conditions)
        for (j, sign), row in zip(sides(size), multipliers, strict=True):
            with self._blaming(self._name_side(j, sign, name)):
                rule.prove_side(j, sign, region.side(j, sign), row)
        return region

    def _conditions(self, entry: Any, place: str, step: int) -> Conditions:
        first, rows = step + 1 - len(items(entry["rows"], f"{place}.rows")), []
        if not 0 <= first <= step:
            raise Unproven(f"has {len(entry['rows'])} rows, but needs between 1 and {step + 1}")
        for k, row in enumerate(entry["rows"], first):
            fields(row, f"A row of {place}", ("columns", "sets"))
            columns = [whole(column, place) for column in items(row["columns"], f"The columns of {place}")]
            rows.append(Row(columns, self._look_up(row["sets"], place, k)))
        return Conditions(self._problem, step, self._look_up(entry["start"], place, max(first - 1, 0)), rows)

    def _look_up(self, references: Any, place: str, step: int) -> list[Set]:
        """Return the sets named. A number is a position among the sets of `step`, so none can be misdated."""
        proven, sets = self._proven[step], []
        for reference in items(references, f"The references of {place}"):
            if reference == "initial" and step == 0:
                sets.append(self._problem.initial)
            elif reference == "state_bounds" and self._problem.state_bounds is not None:
                sets.append(self._problem.state_bounds)
            elif type(reference) is int and 0 <= reference < len(proven):
                sets.append(proven[reference])
            else:
                raise Unproven(
                    f"rests on the set {reference!r:.60}, which is not established for step {step}"
                )
        return sets

    def _enclose(self, box: Box, sets: Sequence[Set], name: str) -> None:
        for j, sign in sides(self._problem.size):
            if not any(region.respects(j, sign, box.side(j, sign)) for region in sets):
                reason = f"{self._name_side(j, sign, name)} is tighter than the proven sets allow"
                raise ProofError(len(self._proven) - 1, reason)

    def _name_side(self, j: int, sign: int, name: str) -> str:
        return f"the {'upper' if sign > 0 else 'lower'} bound of {name} on {self._problem.states[j]!r:.60}"

    @contextmanager
    def _blaming(self, name: str) -> Iterator[None]:
        try:
            yield
        except Unproven as error:
            raise ProofError(len(self._proven) - 1, f"{name} {error}") from None
