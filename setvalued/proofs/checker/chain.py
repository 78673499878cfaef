"""Check a whole proof, set by set. A set may rest only on the assumptions and on sets already checked.

Where sensors may be wrong, what rests on a step's own readings holds only if those sensors are right. A
union over every case of right sensors removes that proviso.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from setvalued.proofs.checker.conditions import Conditions, Row
from setvalued.proofs.checker.consistency import CONFLICT, Consistency, Derivation
from setvalued.proofs.checker.errors import ProofError, ProofFormatError, Unproven
from setvalued.proofs.checker.motion import Mover
from setvalued.proofs.checker.problem import Problem
from setvalued.proofs.checker.reading import Matrix, fields, items, parse, vector, whole
from setvalued.proofs.checker.rules import LinearRule, QuadraticRule
from setvalued.proofs.checker.sets import Box, Ellipsoid, Set, are_apart, read_set

#: Format 2 adds continuous models and faulty sensors.
FORMATS = (1, 2)
_DERIVED = ("rule", "start", "rows", "multipliers")
#: The keys that each rule needs beside the set itself.
RULES = {"enclosure": ("rule", "around"), "quadratic": _DERIVED, "linear": _DERIVED}
#: The further rules for faulty sensors. The last two prove no set, but that their proviso is false.
FAULTY_RULES = {"union": ("rule", "cases", "multipliers"), "empty": _DERIVED, "apart": ("rule", "around")}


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
    if version not in FORMATS:
        raise ProofFormatError(f"The proof has format {version}, not 1 or 2. Use a release that reads it.")
    later = ("max_faulty",) if version > 1 else ()
    problem = Problem(fields(document, "The proof", ("format", "model", "initial", "data", "steps"), later))
    if version > 1 and not (problem.continuous or problem.max_faulty):
        raise ProofFormatError("The proof has format 2, which is only for a continuous model or max_faulty.")
    chain, steps = _Chain(problem), items(document["steps"], "steps")
    try:
        for step in steps[: problem.steps]:
            chain.add_step(step)
    except ProofError:
        chain.consistency.finish()  # An earlier step may fail too.
        raise
    chain.consistency.finish()
    boxes = chain.boxes
    if len(steps) != problem.steps:
        raise ProofError(len(boxes), f"the proof has {len(steps)} steps for {problem.steps} rows of data")
    lower, upper = (tuple(tuple(map(float, box[side])) for box in boxes) for side in (0, 1))
    return Verified(len(boxes), tuple(problem.states), lower, upper)


def sides(size: int) -> list[tuple[int, int]]:
    """Return the sides of a box in the order of their multipliers."""
    return [(j, sign) for j in range(size) for sign in (-1, 1)]


class _Fact(NamedTuple):
    """If the sensors of the `proviso` are right at its step, the state lies in `region`. None is no state."""

    region: Set | None
    proviso: frozenset[int] = frozenset()
    derivations: tuple[Derivation, ...] = ()  # those under a proviso that it rests on


class _Chain:
    """The facts proven so far, by step. The last step is the one being checked."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._mover, self.consistency = problem, Mover(problem), Consistency(problem)
        self.boxes: list[Box] = []
        self._proven: list[list[_Fact]] = []
        self._right: list[set[int]] = []  # the sensors proven right
        self._grounds: list[_Fact] = []  # what the entry being checked rests on

    def add_step(self, value: Any) -> None:
        problem, step, proven = self._problem, len(self._proven), list[_Fact]()
        self._proven.append(proven)
        self._right.append(set())
        place, moved = f"steps[{step}]", problem.continuous and step > 0
        motion = ("motion",) * (moved and isinstance(value, dict) and "motion" in value)
        box = read_set(value, place, problem.size, ("checksum", "sets", *motion))
        if not isinstance(box, Box):
            raise ProofFormatError(f"{place} lacks 'lower' and 'upper'.")
        if moved:
            with self._blaming("its motion"):
                self._mover.add(step, value.get("motion"), self.boxes[-1])
        for index, entry in enumerate(items(value["sets"], f"{place}.sets")):
            self._grounds = []
            with self._blaming(f"set {index}"):
                region = self._prove(entry, f"{place}.sets[{index}]", f"set {index}")
            proviso = frozenset().union(*(fact.proviso for fact in self._grounds))
            derivations = {id(d): d for fact in self._grounds for d in fact.derivations}
            if region is None and not proviso:
                raise ProofError(step, CONFLICT)
            proven.append(_Fact(region, proviso, tuple(derivations.values())))
        certain = [fact.region for fact in proven if fact.region is not None and not fact.proviso]
        self._enclose(box, certain, "the step")
        assumed = [problem.initial] * (step == 0) + ([problem.state_bounds] if problem.state_bounds else [])
        if are_apart([box, *certain, *assumed]):
            raise ProofError(step, f"its bounds cross: {CONFLICT}")
        # Changed data can leave every derivation valid, for instance if no bound depends on the change.
        if value["checksum"] != problem.checksum(step):
            raise ProofError(step, "its measurement, input or time is not the one that it was made for")
        self.boxes.append(box)

    def _prove(self, entry: Any, place: str, name: str) -> Set | None:
        kind = entry.get("rule") if isinstance(entry, dict) else None
        rules = RULES | FAULTY_RULES if self._problem.max_faulty else RULES
        if not isinstance(kind, str) or kind not in rules:
            raise ProofFormatError(f"{place} has the rule {kind!r:.60}, which the checker does not cover.")
        step, size = len(self._proven) - 1, self._problem.size
        if kind in ("apart", "empty"):
            fields(entry, place, rules[kind])
            if kind == "empty":
                conditions = Conditions(self._problem, step, *self._premises(entry, place, step))
                QuadraticRule(conditions).prove_empty(_multipliers(entry, place, 1)[0])
            elif not are_apart(self._look_up(entry["around"], place, step)):
                raise Unproven("names sets that are not apart")
            return None
        region = read_set(entry, place, size, rules[kind])
        if isinstance(region, Ellipsoid) and kind not in ("quadratic", "union"):
            raise ProofFormatError(f"{place} is an ellipsoid, which the rule {kind!r} does not cover.")
        if kind == "union":
            self._unite(region, entry, place, name)
        elif isinstance(region, Box) and kind == "enclosure":
            self._enclose(region, self._look_up(entry["around"], place, step), name)
        else:
            self._derive(region, entry, place, name)
        return region

    def _derive(self, region: Set, entry: Any, place: str, name: str) -> None:
        step, size = len(self._proven) - 1, self._problem.size
        start, rows = self._premises(entry, place, step)
        conditions = Conditions(self._problem, step, start, rows)
        multipliers = _multipliers(entry, place, 2 * size if isinstance(region, Box) else 1)
        rule = LinearRule(conditions) if entry["rule"] == "linear" else QuadraticRule(conditions)
        if isinstance(region, Box):
            for (j, sign), row in zip(sides(size), multipliers, strict=True):
                with self._blaming(self._name_side(j, sign, name)):
                    rule.prove_side(j, sign, region.side(j, sign), row)
        else:
            assert isinstance(rule, QuadraticRule)
            rule.prove_ellipsoid(region, multipliers[0])
        crossed = isinstance(region, Box) and are_apart([region])
        derivation = Derivation(step, start, rows, rule.refuted or crossed, rule.room, rule.lifted)
        if any(fact.proviso for fact in self._grounds):
            self._grounds.append(_Fact(None, derivations=(derivation._replace(lifted=None),)))
        else:
            self.consistency.require(derivation)

    def _unite(self, region: Set, entry: Any, place: str, name: str) -> None:
        """In each case of right sensors, some fact puts the state in the region or rules the case out."""
        step = len(self._proven) - 1
        cases, possible = self._problem.cases(step), {}
        references = items(entry["cases"], f"{place}.cases", len(cases))
        for case, reference, row in zip(
            cases, references, _multipliers(entry, place, len(cases)), strict=True
        ):
            fact = self._fact(reference, step)
            if not fact.proviso.issubset(case):
                raise Unproven("relies on a sensor in a case where it may be wrong")
            if fact.region is None:
                continue
            possible[case] = fact.derivations
            if isinstance(region, Box):
                self._enclose(region, [fact.region], name)
            elif region != fact.region:
                conditions = Conditions(self._problem, step, [fact.region], [])
                QuadraticRule(conditions).prove_ellipsoid(region, row)
        self.consistency.require_one(step, possible.values())
        self._right[step] |= set.intersection(*map(set, possible))

    def _premises(self, entry: Any, place: str, step: int) -> tuple[list[Set], list[Row]]:
        first, rows = step + 1 - len(items(entry["rows"], f"{place}.rows")), []
        if not 0 <= first <= step:
            raise Unproven(f"has {len(entry['rows'])} rows, but needs between 1 and {step + 1}")
        for k, row in enumerate(entry["rows"], first):
            fields(row, f"A row of {place}", ("columns", "sets"))
            columns = [whole(column, place) for column in items(row["columns"], f"The columns of {place}")]
            rows.append(Row(columns, self._look_up(row["sets"], place, k)))
            if self._problem.max_faulty and (doubtful := self._problem.owners(k, columns) - self._right[k]):
                if k < step:
                    raise Unproven(f"uses a sensor that may be wrong at step {k}")
                self._grounds.append(_Fact(None, doubtful))
        return self._look_up(entry["start"], place, max(first - 1, 0)), rows

    def _look_up(self, references: Any, place: str, step: int) -> list[Set]:
        """Return the sets named, and note what they rest on."""
        sets = []
        for reference in items(references, f"The references of {place}"):
            fact = self._fact(reference, step)
            if fact.region is None or (fact.proviso and step < len(self._proven) - 1):
                raise Unproven(f"rests on the set {reference}, which is not established for step {step}")
            sets.append(fact.region)
            self._grounds.append(fact)
        return sets

    def _fact(self, reference: Any, step: int) -> _Fact:
        """A number is a position among the sets of `step`, so none can be misdated."""
        if reference == "initial" and step == 0:
            return _Fact(self._problem.initial)
        if reference == "state_bounds" and self._problem.state_bounds is not None:
            return _Fact(self._problem.state_bounds)
        if type(reference) is int and 0 <= reference < len(self._proven[step]):
            return self._proven[step][reference]
        raise Unproven(f"rests on the set {reference!r:.60}, which is not established for step {step}")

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


def _multipliers(entry: Any, place: str, count: int) -> Matrix:
    place += ".multipliers"
    return [vector(row, place) for row in items(entry["multipliers"], place, count)]
