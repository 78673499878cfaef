"""Write a commented model file that runs on a log. Its bounds come from the log, so it is marked as
provisional until you can vouch for them."""

from __future__ import annotations

import argparse
import math
from dataclasses import fields
from pathlib import Path

from setvalued.commands.console import DONE, say, whole_number
from setvalued.files.clock import LONG_UNITS
from setvalued.files.decimals import Written
from setvalued.files.document import Section
from setvalued.files.errors import FileError, listing
from setvalued.files.layout import Dialect
from setvalued.files.modelfile import read_dialect
from setvalued.files.output import require_writable, text_output
from setvalued.files.starter import MARGIN, Draft, level_draft, starter_text
from setvalued.files.survey import DEFAULT_COLUMNS, Survey, survey_log
from setvalued.models.stamps import TIME_UNITS

#: The states that each kind of motion gives a column.
MOTIONS = {"level": 1, "velocity": 2, "acceleration": 3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", metavar="LOG", type=Path, help="the log: delimited text, .xlsx or .mat")
    add("-o", "--output", metavar="MODEL.toml", type=Path, help="a new file (default: standard output)")
    add(
        "--columns",
        metavar="NAME",
        nargs="+",
        default=[],
        help=f"the measured columns (default: the first {DEFAULT_COLUMNS} that look measured)",
    )
    add("--inputs", metavar="NAME", nargs="+", default=[], help="the columns that drive the system")
    add("--hold-inputs", action="store_true", help="an empty cell of an input keeps the value before it")
    kind = parser.add_mutually_exclusive_group().add_argument
    kind(
        "--motion",
        choices=list(MOTIONS),
        help="give each column these rates as states (default: level, for none)",
    )
    kind(
        "--fit",
        metavar="ORDER",
        type=whole_number(1),
        help="fit a linear model with ORDER states for each column",
    )
    add(
        "--margin",
        metavar="FACTOR",
        type=_margin,
        help=f"on the bounds that a fit or a motion needs (default: {MARGIN})",
    )
    add = parser.add_argument_group("for an ambiguous log; each becomes the same key of [log]").add_argument
    add("--separator", metavar="CHARACTER")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--encoding", help="such as cp1251")
    add("--header-line", metavar="N", type=whole_number(0), help="counted from 1, or 0 for no header")
    add("--sheet", help="of an .xlsx log")
    add("--missing", metavar="WORD", nargs="+", default=[], help="more spellings of a missing value")
    add("--empty-rows", choices=["skip", "missing"])
    add("--time-format", metavar="FORMAT", help="as for strptime")
    add("--time-unit", choices=[*TIME_UNITS, *LONG_UNITS], help="of stamps that are numbers")
    add("--time-zone", metavar="ZONE", help="of dates that have none, such as Europe/Berlin")


def execute(arguments: argparse.Namespace) -> int:
    output = arguments.output
    require_writable({"-o": output}, [arguments.log])
    if output is not None and output.is_file() and output.stat().st_size:
        raise FileError(f"{output} exists, and may hold your edits. Delete it, or choose another name.")
    keys = {field.name: getattr(arguments, field.name) for field in fields(Dialect)}
    keys["separator"] = arguments.separator and arguments.separator.replace("\\t", "\t")
    keys["missing"] = list(map(_number_or_word, arguments.missing))
    dialect = read_dialect(Section("The flags", keys, keys), arguments.time_unit)
    order = arguments.fit or MOTIONS[arguments.motion or "level"]
    if arguments.margin and order == 1 and not arguments.fit:
        raise FileError(
            "--margin goes with --fit, or with --motion velocity or acceleration. Add one, or drop it."
        )
    try:
        survey = survey_log(
            arguments.log, dialect, arguments.columns, arguments.inputs, arguments.hold_inputs, order
        )
        draft = _draft(survey, order, arguments)
    except FileError as error:
        flags = " Here each key of [log] is a flag: see setvalued init --help." * ("[log]" in str(error))
        raise FileError(f"{error}{flags}") from None
    with text_output(output) as stream:
        stream.write(starter_text(survey, draft))
    for note in survey.notes:
        say(f"Note: {note}")
    if not arguments.columns:
        hint = "Choose others with --columns" + ", and name inputs with --inputs" * (not arguments.inputs)
        say(f"Taken as measured: {listing(signal.name for signal in survey.measured)}. {hint}.")
    for remark in draft.remarks:
        say(remark)
    say("The bounds are placeholders, so the model is provisional. Replace them, or vouch for them.")
    return DONE


def _draft(survey: Survey, order: int, arguments: argparse.Namespace) -> Draft:
    if order > 1 or arguments.fit:
        from setvalued.identification.drafts import fitted, moving

        return (fitted if arguments.fit else moving)(survey, order, arguments.margin or MARGIN)
    if any(signal.count < survey.rows for signal in survey.inputs):
        survey.read()  # This refuses a missing input that `run` would.
    return level_draft(survey)


def _margin(text: str) -> float:
    factor = _number_or_word(text)
    if isinstance(factor, str) or not 1 <= factor <= 1e6:
        raise argparse.ArgumentTypeError(f"{text!r} is not a factor from 1 to a million, such as {MARGIN}")
    return factor


def _number_or_word(text: str) -> str | float:
    try:
        return Written(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text
