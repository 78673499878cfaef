"""The list of experiments, what one gives back, and the rules that turn a paper's words into tests."""

from __future__ import annotations

import csv
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from setvalued.arrays import as_count
from setvalued.errors import ModelError
from setvalued.files.output import replacing, require_writable, text_output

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


class Experiment(NamedTuple):
    """An entry of the list. Its code is imported only when it is run."""

    description: str
    runs: int  #: The paper's number of runs, where it gives one.
    function: str  #: "module.function" in this package, taking `(runs, seed)` and returning `Findings`.
    run_by_run: bool = False  #: Whether the function also takes `after_run`. The others do all runs at once.


EXPERIMENTS: Mapping[str, Experiment] = MappingProxyType(
    {
        "tracking": Experiment(
            "Set-valued fusion with ellipsoids and boxes (Zhu 2012, figures 6 to 11)",
            200,
            "set_valued.tracking",
            run_by_run=True,
        ),
        "false-alarms": Experiment(
            "Three sensors with rare false alarms (Luo et al. 2008, Example 1)",
            50,
            "random_matrices.false_alarms",
        ),
        "shared-false-alarms": Experiment(
            "False alarms that hit all sensors at once (Luo et al. 2008, Example 2)",
            50,
            "random_matrices.shared_false_alarms",
        ),
        "multiple-models": Experiment(
            "Switching dynamics, against the IMM (Luo et al. 2008, Example 3)",
            50,
            "random_matrices.multiple_models",
        ),
        "sequential-fusion": Experiment(
            "Sequential against weighted fusion, with correlated noises (Wen, Wen and Li)",
            500,
            "sequential.sequential_fusion",
        ),
        "uncertain-scalar": Experiment(
            "Three sensors that may give only noise (Deepak and Shin 2007, Example 1)",
            1000,
            "uncertain.scalar",
        ),
        "uncertain-two-states": Experiment(
            "Two sensors that may give only noise (Deepak and Shin 2007, Example 2)",
            1000,
            "uncertain.two_states",
        ),
        "water-tank": Experiment(
            "Receding-horizon prediction with failing sensors (Song and Shin)", 1000, "water_tank.water_tank"
        ),
        "correlated-noises": Experiment(
            "Noises correlated over a few steps (Zhu 2012, section 3.1)", 1000, "extensions.correlated_noises"
        ),
        "out-of-sequence": Experiment(
            "Late and withdrawn measurements (Zhu 2012, section 3.3)", 100, "extensions.out_of_sequence"
        ),
    }
)


def run_experiment(
    name: str,
    folder: str | PathLike[str],
    *,
    runs: int | None = None,
    seed: int = 0,
    after_run: Callable[[], object] | None = None,
) -> Report:
    """Run one of `EXPERIMENTS`, and write `NAME.csv` and `NAME-*.png` to `folder`, which is created.

    The report's `claims` hold what the paper says, what was measured, and whether it held. Fewer `runs`
    than the default make a quick trial, whose verdicts can be down to chance. A study that is slow enough to
    need a progress bar calls `after_run` once for each run.
    """
    if name not in EXPERIMENTS:
        raise ModelError(f"There is no experiment {name!r}. Choose from: {', '.join(EXPERIMENTS)}.")
    experiment, folder = EXPERIMENTS[name], Path(folder)
    runs, seed = as_count(experiment.runs if runs is None else runs, "runs", 1), as_count(seed, "seed")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from None
    files = [folder / f"{name}.csv"]
    require_writable({"The table": files[0]}, [])

    module, function = experiment.function.split(".")
    progress = [after_run] * experiment.run_by_run
    findings: Findings = getattr(import_module(f"{__package__}.{module}"), function)(runs, seed, *progress)
    with text_output(files[0]) as stream:
        columns = [np.asarray(column).tolist() for column in findings.table.values()]
        csv.writer(stream).writerows([findings.table, *zip(*columns, strict=True)])
    for label, figure in findings.figures.items():
        files.append(folder / f"{name}-{label}.png")
        with replacing(files[-1]) as draft:
            figure.savefig(draft, dpi=130)
    return Report(name, experiment.description, runs, seed, tuple(findings.claims), tuple(files))
