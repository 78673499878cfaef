"""What an experiment gives back, and the rules that turn a paper's words into tests."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from setvalued.arrays import Array

#: "Much better" means at most this share of the other's mean square error.
MUCH_BETTER = 0.5

#: "Close" means within this share of the reference.
CLOSE = 0.1

#: "Equal" means within this share of the largest value.
EQUAL = 1e-8

LINE_WIDTH = 110


@dataclass(frozen=True)
class Claim:
    """A paper's `statement`, what was `measured` here, and whether the statement `held`."""

    statement: str
    measured: str
    held: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "held", bool(self.held))

    def __str__(self) -> str:
        verdict, margin = f"{'held' if self.held else 'did not hold':<14}", " " * 14
        return "\n".join(
            textwrap.fill(
                text, LINE_WIDTH, initial_indent=first, subsequent_indent=margin, break_on_hyphens=False
            )
            for first, text in ((verdict, self.statement), (margin, self.measured))
        )


class Findings(NamedTuple):
    """The outcome of an experiment, before anything is written."""

    claims: list[Claim]
    table: dict[str, Any]  #: The CSV's columns, of equal length, by heading.
    figures: dict[str, Figure]  #: By the last part of the file name.


@dataclass(frozen=True)
class Report:
    """The claims that an experiment checked, and the files that it wrote."""

    name: str
    description: str
    runs: int
    seed: int
    claims: tuple[Claim, ...]
    files: tuple[Path, ...]

    def __str__(self) -> str:
        heading = f"{self.name}: {self.description}\nRuns: {self.runs}. Seed: {self.seed}."
        return "\n\n".join([heading, *map(str, self.claims)])


def mean_square(estimates: Array, states: Array) -> Array:
    """Return the mean over runs of the squared error, for each step and state."""
    return ((estimates - states) ** 2).mean(axis=0)


def better(statement: str, error: Array, other: Array, share: float = 1.0) -> Claim:
    """Claim that the average of `error` is below `share` times that of `other`."""
    ratio = error.mean() / other.mean()
    measured = f"Mean square error {error.mean():.3g} against {other.mean():.3g}: ratio {ratio:.3g}"
    return Claim(statement, f"{measured}, which must be below {share:g}.", ratio < share)


def close(statement: str, value: Any, reference: Any, quantity: str = "Mean square error") -> Claim:
    """Claim that two averages are close."""
    ours, theirs = np.mean(value), np.mean(reference)
    measured = f"{quantity} {ours:.3g} against {theirs:.3g}: ratio {ours / theirs:.3g}"
    return Claim(
        statement, f"{measured}, which must be within {CLOSE:.0%} of 1.", abs(ours / theirs - 1) <= CLOSE
    )


def equal(statement: str, *pairs: tuple[Any, Any]) -> Claim:
    """Claim that each pair of filter results has the same means and covariances."""
    arrays = [both for a, b in pairs for both in ((a.mean, b.mean), (a.cov, b.cov))]
    gap = np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in arrays])
    return Claim(
        statement, f"Largest relative difference {gap:.1e}, which must be below {EQUAL:g}.", gap < EQUAL
    )
