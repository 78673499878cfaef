"""Write a commented model file that runs on a log. Its bounds are placeholders for you to replace."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from setvalued.commands.console import DONE, say, whole_number
from setvalued.files.errors import FileError
from setvalued.files.layout import Dialect
from setvalued.files.output import require_writable, text_output
from setvalued.files.starting.starter import DEFAULT_COLUMNS, starter_model
from setvalued.files.text import text_encoding


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("log", metavar="LOG", type=Path, help="the log: delimited text, .xlsx or .mat")
    add("-o", "--output", metavar="MODEL.toml", type=Path, help="a new file (default: standard output)")
    add(
        "--columns",
        metavar="NAME",
        nargs="+",
        default=[],
        help=f"the columns to model (default: the first {DEFAULT_COLUMNS} that look measured)",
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


def execute(arguments: argparse.Namespace) -> int:
    output = arguments.output
    require_writable({"-o": output}, [arguments.log])
    if output is not None and output.is_file() and output.stat().st_size:
        raise FileError(f"{output} exists, and may hold your edits. Delete it, or choose another name.")
    separator = arguments.separator and arguments.separator.replace("\\t", "\t")
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise FileError("--separator must be one character, such as ';' or '\\t'.")
    dialect = Dialect(
        separator=separator,
        encoding=arguments.encoding and text_encoding(arguments.encoding, "--encoding"),
        missing=tuple(map(_number_or_word, arguments.missing)),
        **{
            key: getattr(arguments, key)
            for key in ("decimal", "header_line", "sheet", "empty_rows", "time_format")
        },
    )
    try:
        text, notes = starter_model(arguments.log, dialect, arguments.columns)
    except FileError as error:
        flags = " Here each key of [log] is a flag: see setvalued init --help." * ("[log]" in str(error))
        raise FileError(f"{error}{flags}") from None
    with text_output(output) as stream:
        stream.write(text)
    for note in notes:
        say(f"Note: {note}")
    say("The bounds in the starter model are placeholders. Replace them before you rely on a result.")
    return DONE


def _number_or_word(text: str) -> str | float:
    try:
        return float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text
