"""Check, in exact arithmetic and without a solver, that a proof's bounds follow from its model and data."""

from __future__ import annotations

import argparse
from pathlib import Path

from setvalued.commands.console import BAD_INPUT, CONTRADICTED, DONE, say
from setvalued.files.errors import counted, unreadable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("proof", metavar="PROOF.json", type=Path, help="a file from `setvalued run --proof`")


def execute(arguments: argparse.Namespace) -> int:
    from setvalued.proofs import ProofError, ProofFormatError, verify

    path = arguments.proof
    try:
        report = verify(path)
    except (ProofFormatError, ProofError) as error:
        say(str(error) if str(path) in str(error) else f"{path}: {error}")
        return BAD_INPUT if isinstance(error, ProofFormatError) else CONTRADICTED
    except OSError as error:
        raise unreadable(path, error) from None
    print(
        f"{path}: verified. The bounds of all {counted(report.steps, 'step')} follow from its model and data."
    )
    return DONE
