"""Bound a model's unknown constants from a whole log, beside inner bounds that show how little is left to
gain. Ctrl-C keeps the best so far. The exit status is 1 if no constants fit the log."""

from __future__ import annotations

import argparse
from pathlib import Path

from setvalued.calibration.calibrating import calibrate, rounded
from setvalued.commands.console import CONTRADICTED, DONE, INTERRUPTED, add_model_and_log, say
from setvalued.commands.pictures import require_picture_format, save_picture
from setvalued.errors import InconsistentDataError
from setvalued.files import FileError, load_model
from setvalued.files.log import LogStream, log_of
from setvalued.files.modelfile import model_for
from setvalued.files.narrowed import NarrowedFile
from setvalued.files.output import is_stored, require_writable, text_output
from setvalued.sets import Box


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_and_log(parser, faults=False)
    parser.add_argument(
        "-o", "--output", metavar="FILE.toml", type=Path, help="write the model with its constants narrowed"
    )
    parser.add_argument("--plot", metavar="FILE.png", type=Path, help="draw the joint set, pair by pair")
    parser.add_argument(
        "--tolerance",
        metavar="SHARE",
        type=float,
        default=0.1,
        help="stop once no width exceeds the inner one by more than this share (default: 0.1)",
    )


def execute(arguments: argparse.Namespace) -> int:
    file, output = load_model(arguments.model), arguments.output
    require_picture_format("--plot", arguments.plot)
    outputs = {"-o": output, "--plot": arguments.plot}
    require_writable(outputs, [arguments.model, arguments.log])
    if output and not is_stored(arguments.model):
        raise FileError(f"-o needs to read {arguments.model} again, but it is a stream. Save it as a file.")
    narrowed = output and NarrowedFile(arguments.model, file.initial)
    with LogStream(arguments.log, file.layout, sort=arguments.sort) as stream:
        require_writable(outputs, stream.paths[1:])
        log = log_of(stream, stream.notes())
    for note in log.notes:
        say(f"Note: {note}")
    model, options = model_for(file, stream.radii), {"times": log.times, "tolerance": arguments.tolerance}
    try:
        found = calibrate(model, file.initial, log.measurements, log.inputs, **options)
    except InconsistentDataError as error:
        say(
            f"{arguments.log}: no constants fit. By step {error.step}, {error.reason}. Widen the initial set "
            "or the noise bounds; `setvalued check` finds the least that the log allows."
        )
        return CONTRADICTED
    (say if str(output) == "-" else print)(str(found))
    if narrowed:
        bounds = zip(
            map(model.states.index, found.names), map(rounded, found.lower, found.upper), strict=True
        )
        with text_output(output) as text:
            text.write(narrowed.text(dict(bounds)))
        if not isinstance(file.initial, Box):
            say("Note: the initial ellipsoid has become the box around it, with the constants narrowed.")
    if arguments.plot:
        save_picture(found.plot(), arguments.plot, dpi=150)
    return INTERRUPTED if found.stopped == "interrupted" else DONE
