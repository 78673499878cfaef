"""The sets that a run has proven, and how those that are needed get their numbers in the proof."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from setvalued.proofs.checker.conditions import Row


@dataclass(eq=False)
class Fact:
    """A set that holds the state at one step. In its `entry`, other facts stand for their references."""

    region: Any
    entry: dict[str, Any] = field(default_factory=dict)
    reference: str | int | None = None
    needed: bool = False


@dataclass(eq=False)
class SharedRow:
    """A row that many derivations use. It is written once, among the `rows` of its step."""

    step: int
    entry: dict[str, Any]
    exact: Row


def write_steps(facts: Sequence[Mapping[Any, Fact]]) -> Iterator[dict[str, Any]]:
    """Yield the `rows` and `sets` of each step: the facts that are needed, and all that they rest on."""
    tables: list[dict[SharedRow, int]] = [{} for _ in facts]

    def written(value: Any) -> Any:
        """Put its reference in the place of each fact or row, and mark that as needed."""
        if isinstance(value, SharedRow):
            if value not in (table := tables[value.step]):
                table[value] = len(table)
                written(value.entry)
            return table[value]
        if isinstance(value, dict):
            return {key: item if key == "multipliers" else written(item) for key, item in value.items()}
        if isinstance(value, list):
            return [written(item) for item in value]
        if isinstance(value, Fact):
            value.needed = True
            return value.reference
        return value

    for own in reversed(facts):
        for fact in reversed(list(own.values())):
            if fact.needed:
                written(fact.entry)
    for own, table in zip(facts, tables, strict=True):
        kept = [fact for fact in own.values() if fact.needed]
        for position, fact in enumerate(kept):
            fact.reference = position
        rows = {"rows": [written(row.entry) for row in table]} if table else {}
        yield rows | {"sets": [written(fact.entry) for fact in kept]}
