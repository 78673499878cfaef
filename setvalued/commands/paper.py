"""Rerun a numerical example of the papers. It writes figures and a CSV, and prints each of the paper's claims
beside what was measured. With no name, list the examples."""

from __future__ import annotations

import argparse
from pathlib import Path

from setvalued.commands.console import DONE, counting_runs, say, whole_number
from setvalued.studies.papers import EXPERIMENTS, run_experiment


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("name", metavar="NAME", nargs="?", help="the experiment")
    add(
        "-o",
        "--output",
        metavar="DIR",
        type=Path,
        default=Path("setvalued-paper"),
        help="the folder for NAME.csv and NAME-*.png, created if need be (default: %(default)s)",
    )
    add("--runs", metavar="N", type=whole_number(1), help="default: as many as in the paper")
    add("--seed", metavar="N", type=whole_number(0), default=0, help="default: 0")


def execute(arguments: argparse.Namespace) -> int:
    if arguments.name is None:
        width = max(map(len, EXPERIMENTS))
        for name, experiment in EXPERIMENTS.items():
            print(f"{name:<{width}}  {experiment.description}")
        return DONE
    known = EXPERIMENTS.get(arguments.name)
    with counting_runs(arguments.runs or (known.runs if known else 0)) as after_run:
        report = run_experiment(
            arguments.name, arguments.output, runs=arguments.runs, seed=arguments.seed, after_run=after_run
        )
    print(report)
    say("\n" + "\n".join(f"Wrote {path}" for path in report.files))
    return DONE
