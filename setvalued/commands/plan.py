"""Before there is a log: for each choice of sensors and of their rate, find the half-widths that no readings
can exceed, and the size past which each of the model's [[faults]] is sure to be detected. The exit status is
4 if no choice meets --half-width."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, Context, Decimal
from fractions import Fraction
from functools import partial
from itertools import combinations, compress, islice, product
from pathlib import Path

import numpy as np

from setvalued.arrays import Array
from setvalued.commands.console import DONE, UNDECIDED, counting_runs, say, whole_number
from setvalued.commands.pictures import require_picture_format, save_picture
from setvalued.errors import ModelError, SolverWarning, UndetectableWarning
from setvalued.files import ModelFile, load_model
from setvalued.files.errors import listing, quote
from setvalued.files.output import require_writable
from setvalued.files.results import separator_for
from setvalued.files.signing import PROVISIONAL
from setvalued.horizon.contradictions import columns_of
from setvalued.horizon.estimates import FEW_STATES
from setvalued.models.stamps import SECONDS_PER
from setvalued.muting import muted
from setvalued.planning import smallest_fault, worst_estimates
from setvalued.studies.comparison.tables import aligned, write_csv

#: Up to so many sensors, every subset is a choice. Of more, all are, and all but one, and each alone.
FEW_SENSORS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, whole = parser.add_argument, whole_number(1)
    add("model", metavar="MODEL.toml", type=Path, help="the model file")
    add(
        "--sensors",
        metavar="NAME",
        nargs="+",
        action="append",
        help="one choice of sensors; repeat it for more",
    )
    add(
        "--every",
        metavar="ROWS",
        nargs="+",
        type=whole,
        default=[1, 2, 5, 10],
        help="rows from one reading to the next (default: 1 2 5 10)",
    )
    add(
        "--half-width",
        metavar="[NAME=]R",
        nargs="+",
        default=[],
        help="mark the choices that keep all states and outputs, or these, within ± R",
    )
    add(
        "--within",
        metavar="ROWS",
        type=whole_number(0),
        default=60,
        help="the time to detect a fault in (default: 60)",
    )
    add(
        "--after",
        metavar="ROWS",
        type=whole_number(0),
        default=300,
        help="rows in which the initial set fades (default: 300)",
    )
    add(
        "--step",
        metavar="SECONDS",
        type=float,
        help="the length of a row, for a continuous model (default: 1)",
    )
    add("-o", "--output", metavar="FILE", type=Path, help="write the table as CSV too")
    add("--plot", metavar="FILE", type=Path, help="draw the table, as .png, .pdf or .svg")


def execute(arguments: argparse.Namespace) -> int:
    file, every = load_model(arguments.model), sorted(set(arguments.every))
    model, shown = file.model, _shown(file)
    columns, units = ([each[j] for j in shown] for each in file.columns)
    wanted = _wanted(arguments.half_width, columns)
    require_picture_format("--plot", arguments.plot)
    separator_for(arguments.output)
    require_writable({"-o": arguments.output, "--plot": arguments.plot}, [arguments.model])
    if arguments.step is not None and not (model.time_unit and 0 < arguments.step < math.inf):
        raise ModelError(
            "--step is a positive number of seconds, for a continuous model. Otherwise use --every."
        )
    choices, found = _choices(arguments.sensors, model.sensor_names), []
    with counting_runs(len(choices) * len(every)) as count, muted(UndetectableWarning), muted(SolverWarning):
        for sensors, period in product(choices, every):
            found.append(_answers(file, sensors, period, arguments))
            count()
    names = [f"{name} ± {unit}".rstrip() for name, unit in zip(columns, units, strict=True)]
    names += [f"fault {fault.name}" for fault in file.faults]
    labels, meets = list(map(" + ".join, choices)), [all(own[: len(shown)] <= wanted) for own in found]
    table = [["sensors", "every", *names, "meets"]]
    for (label, period), numbers, met in zip(product(labels, every), found, meets, strict=True):
        table.append([label, str(period), *map(_rounded_up, numbers), "yes" if met else "no"])
    table = table if arguments.half_width else [line[:-1] for line in table]
    (say if str(arguments.output) == "-" else print)(aligned(table, 1))
    say(f"No readings leave the healthy model wider, in the rows of one period from row {arguments.after}.")
    if file.faults:
        say(f"A larger constant fault, begun in one of those, is detected within {arguments.within} rows.")
    for fault in compress(file.faults, np.isinf(found)[:, len(shown) :].any(axis=0).flat):
        say(
            f"Note: No size of the fault {quote(fault.name)} is detected in time where the table says inf. "
            "It changes no reading that has arrived, or another start explains it. Raise --within, or add a "
            "sensor that it reaches."
        )
    if file.provisional:
        say(f"Note: {PROVISIONAL}")
    if arguments.output:
        write_csv(arguments.output, table)
    if arguments.plot:
        from setvalued.plotting.plans import plot_plan

        shape = len(labels), len(every), -1
        save_picture(
            plot_plan(labels, every, names, np.reshape(found, shape), wanted), arguments.plot, dpi=150
        )
    return DONE if any(meets) else UNDECIDED


def _shown(file: ModelFile) -> list[int]:
    """Return places among the `columns`: the outputs, and then the states unless they are many."""
    size = file.model.size
    return [*range(size, len(file.columns[0])), *range(0 if file.outputs and size > FEW_STATES else size)]


def _answers(
    file: ModelFile, sensors: Sequence[str], every: int, arguments: argparse.Namespace
) -> list[float]:
    """Return each shown half-width and each fault's size. They are the worst of the rows of one period."""
    model, first, within = file.model, arguments.after, arguments.within
    rows, stop = np.arange(first + every + within), first + every
    measured = np.outer(rows % every == 0, columns_of(model, map(model.sensor_names.index, sensors)))
    unit = model.time_unit
    times = [k * Fraction(arguments.step or 1) / SECONDS_PER[unit] for k in rows.tolist()] if unit else None
    directions = np.vstack([np.eye(model.size), *(file.outputs or {}).values()])[_shown(file)]
    estimates, _ = worst_estimates(
        model, file.initial, stop, directions, times and times[:stop], measured[:stop]
    )
    radii = [list(map(estimate.support, directions)) for estimate in islice(estimates, first, None)]
    smallest = partial(smallest_fault, model, file.initial, within=within, times=times, measured=measured)
    sizes = [max(smallest(fault, start=start) for start in range(first, stop)) for fault in file.faults]
    return [*np.max(radii, axis=0).tolist(), *sizes]


def _choices(given: list[list[str]] | None, names: Sequence[str]) -> list[Sequence[str]]:
    for name in {name for choice in given or () for name in choice} - set(names):
        raise ModelError(f"--sensors has {quote(name)}, but the sensors are {listing(names)}.")
    count = len(names)
    sizes = range(count, 0, -1) if count <= FEW_SENSORS else (count, count - 1, 1)
    return [*(given or (choice for size in sizes or [0] for choice in combinations(names, size)))]


def _wanted(words: Sequence[str], names: Sequence[str]) -> Array:
    """Return the half-width that is wanted of each state or output, or infinity."""
    wanted = np.full(len(names), np.inf)
    for word in sorted(words, key=lambda word: "=" in word):
        name, _, number = word.rpartition("=")
        try:
            wanted[names.index(name) if name else slice(None)] = float(number)
        except ValueError:
            wanted[:] = np.nan
        if not (wanted >= 0).all():
            raise ModelError(
                f"--half-width has {quote(word)}. Give R, or NAME=R for one of {listing(names)}."
            )
    return wanted


def _rounded_up(number: float) -> str:
    """Return three digits, so that the number still holds."""
    return f"{float(Context(prec=3, rounding=ROUND_CEILING).plus(Decimal(number))):g}"
