"""The same methods under several scenarios, in one table."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from setvalued.errors import ModelError
from setvalued.models import BaseModel
from setvalued.sets import Set
from setvalued.studies.comparison.results import Comparison
from setvalued.studies.comparison.study import compare
from setvalued.studies.comparison.tables import aligned, latex, markdown, write_csv
from setvalued.studies.noises import SCENARIOS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study(Mapping[str, Comparison]):
    """A `Comparison` for each scenario, by name. Printing it gives the table."""

    comparisons: Mapping[str, Comparison]

    @property
    def conditions(self) -> tuple[str, ...]:
        """What was compared and how, in sentences."""
        every = list(self.values())
        shared = [line for line in every[0].conditions[1:] if all(line in c.conditions for c in every)]
        own = [f"{name}: {' '.join(x for x in c.conditions if x not in shared)}" for name, c in self.items()]
        return (
            *own,
            *shared,
            "Intervals are 95% over the runs. The rows of a run count up to where it stopped.",
        )

    def table(self) -> str:
        """Return a line for each scenario and method, with 95% intervals over the runs, as aligned text."""
        return aligned(self._rows(), 2)

    def to_markdown(self) -> str:
        """Return `table` as Markdown."""
        return markdown(self._rows(), 2)

    def to_latex(self) -> str:
        """Return `table` as a LaTeX ``tabular``, which needs no package."""
        return latex(self._rows(), 2)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows of each comparison's CSV, after the name of its scenario.

        Parameters
        ----------
        path
            The file to write.

        Examples
        --------
        >>> import setvalued as sv
        >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
        >>> study = sv.compare_scenarios(tank, sv.Box(0, 10), ["window"], ["bias"], runs=2, steps=10)
        >>> study.to_csv("scenarios.csv")
        """
        tables = {name: comparison.csv_rows() for name, comparison in self.items()}
        body = [[name, *row] for name, rows in tables.items() for row in rows[1:]]
        write_csv(path, [["scenario", *next(iter(tables.values()))[0]], *body])

    def notes(self) -> list[str]:
        """Return why runs failed, for each method that had other failures than contradictions."""
        return [
            f"{name}, {label}: {reason}"
            for name, comparison in self.items()
            for label, score in comparison.items()
            if score.failed_runs > score.contradictions
            for reason in list(dict.fromkeys(f.reason for f in comparison.failures if f.method == label))[:3]
        ]

    def plot(self, *, states: Any = None) -> Figure:
        """Draw coverage and stopped runs, and the half-width and error of some states.

        Parameters
        ----------
        states
            Their names or positions. The default is the first.

        Examples
        --------
        >>> import setvalued as sv
        >>> tank = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-1, 1), name="gauge")], noise=sv.Box(-0.2, 0.2))
        >>> study = sv.compare_scenarios(tank, sv.Box(0, 10), ["window"], ["bias"], runs=2, steps=10)
        >>> figure = study.plot()
        """
        from setvalued.studies.comparison.figure import plot_study

        return plot_study(self, states)

    def _rows(self) -> list[list[str]]:
        tables = {name: comparison.interval_rows() for name, comparison in self.items()}
        body = [["" if i else name, *row] for name, rows in tables.items() for i, row in enumerate(rows[1:])]
        return [["scenario", *next(iter(tables.values()))[0]], *body]

    def __getitem__(self, name: str) -> Comparison:
        return self.comparisons[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.comparisons)

    def __len__(self) -> int:
        return len(self.comparisons)

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, ["\n".join(self.conditions), self.table(), "\n".join(self.notes())]))


def compare_scenarios(
    model: BaseModel,
    initial: Set,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    scenarios: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    **options: Any,
) -> Study:
    """Run `compare` once for each scenario.

    Parameters
    ----------
    model, initial, methods
        As for `compare`.
    scenarios
        Names, by default all: "uniform", "boundary", "sensor-bias", "bias", "gaussian", "heavy", "too-small"
        (the stated bounds are 10% too small) and "too-large" (twice too large). Or a mapping from your own
        names to arguments of `compare`.
    **options
        The arguments of `compare` that all scenarios share.

    Examples
    --------
    >>> import setvalued as sv
    >>> model = sv.Model(1, [sv.Sensor(1, noise=sv.Box(-0.5, 0.5))], noise=sv.Box(-0.02, 0.02))
    >>> study = sv.compare_scenarios(model, sv.Box(15, 25), ["window"], ["bias", "heavy"], runs=3)
    >>> study["bias"]["window"].coverage
    1.0
    """
    if not isinstance(scenarios, Mapping):
        names = SCENARIOS if scenarios is None else [scenarios] if isinstance(scenarios, str) else scenarios
        for name in names:
            if name not in SCENARIOS:
                raise ModelError(f"There is no scenario {name!r}. Choose from {', '.join(SCENARIOS)}.")
        scenarios = {name: SCENARIOS[name] for name in names}
    if not scenarios:
        raise ModelError("scenarios is empty. Name at least one, such as 'uniform'.")
    for name, own in scenarios.items():
        if not isinstance(own, Mapping):
            raise ModelError(
                f"The scenario {name!r} must be arguments of compare, such as {{'noise': 'bias'}}."
            )
        for key in own:
            if options.get(key) is not None:
                raise ModelError(f"The scenario {name!r} sets {key} itself. Drop one of the two.")
    return Study(
        {
            str(name): compare(model, initial, methods, **options | dict(own))
            for name, own in scenarios.items()
        }
    )
