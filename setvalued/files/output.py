"""Write files so that a failure never costs the user one that was already there."""

from __future__ import annotations

import io
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TextIO

from setvalued.files.errors import FileError


def require_writable(outputs: Mapping[str, Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace another of the files.

    The keys of `outputs` are their flags. Standard output is always among them, and is "-o" by default.
    Call this before standard input is read, if that is among the `inputs`.
    """
    inputs = list(inputs)
    piped = Path("-") in inputs
    taken = {_identity(path): f"{path}, which is an input" for path in inputs if path != Path("-")}
    if piped:
        taken[_identity(sys.stdin)] = "the file on standard input, which is an input"
    taken.pop(None, None)
    if other := taken.get(shown := _identity(sys.stdout)):
        raise FileError(f"Standard output would write into {other}. Send it to another file.")
    if str(outputs.get("-o") or "-") == "-":
        taken[shown] = "the file on standard output"
    for flag, path in outputs.items():
        if path is None or (flag, str(path)) == ("-o", "-") or (identity := _identity(path)) is None:
            continue
        if piped and _is_being_piped(path):
            taken.setdefault(identity, "a file that begins like standard input, and may be the log")
        if identity in taken:
            raise FileError(f"{flag} {path} would overwrite {taken[identity]}. Choose another name.")
        taken[identity] = f"{path}, which is the output of {flag}"
        if _is_device(path):
            continue
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise FileError(f"{flag} {path} is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise FileError(f"{flag} {path}: the folder {target.parent} does not exist. Create it first.")
        if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise FileError(f"{flag} {path}: there is no permission to write it. Choose another place.")


def _identity(file: Path | TextIO) -> object:
    """Return what a file has in common with all its links and spellings, or None for a pipe or a device."""
    try:
        status = os.stat(file if isinstance(file, Path) else file.fileno())
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(file)) if isinstance(file, Path) else None
    stored = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
    return (status.st_dev, status.st_ino) if stored else None


def _is_being_piped(path: Path) -> bool:
    """Tell whether a file begins with the bytes that wait in the pipe, as after ``cat FILE |``."""
    source = sys.stdin.buffer
    if not (isinstance(source, io.BufferedReader) and path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as stream:
        return bool(head := source.peek()) and stream.read(len(head)) == head


def is_stored(path: Path | None) -> bool:
    """Tell whether the path names a file that can be read again, and not a stream."""
    streams = "-", "/dev/stdin", "/dev/stdout", "/dev/stderr"
    return path is not None and str(path) not in streams and os.path.isfile(path)


def _is_device(path: Path) -> bool:
    """Tell whether the path is a pipe or a device, which must be written to and never replaced."""
    return str(path) in ("/dev/stdout", "/dev/stderr") or (
        path.exists() and not path.is_file() and not path.is_dir()
    )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` only if the block ends without an error."""
    device = _is_device(path)
    target = Path(os.path.realpath(path))
    draft = path if device else target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}{path.suffix}")
    try:
        try:
            if not device:
                draft.touch(exist_ok=False)
                if target.exists():
                    shutil.copymode(target, draft)
            yield draft
            if device:
                return
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        except BaseException:
            if not device:
                with suppress(OSError):
                    draft.unlink()
            raise
    except BrokenPipeError:
        raise
    except OSError as error:
        kept = " The file that was there is unchanged." * (is_stored(path) and path.stat().st_size > 0)
        raise FileError(f"{path} could not be written ({error.strerror or error}).{kept}") from None
    try:
        draft.replace(target)
    except OSError as error:
        raise FileError(
            f"{path} could not be replaced ({error.strerror}); another program may have it open. "
            f"The new contents are in {draft}."
        ) from None


@contextmanager
def superseding(*paths: Path | None) -> Iterator[Callable[[], None]]:
    """Yield a function to call once a run has results. From then on, no earlier run's stay at these paths.

    It empties the files, so that they keep their modes and links. Those still empty at the end are removed.
    """
    stale, emptied = [path for path in paths if path and is_stored(path)], list[Path]()

    def supersede() -> None:
        while stale:
            with replacing(stale[-1]):
                emptied.append(stale.pop().resolve())

    try:
        yield supersede
    finally:
        for path in emptied:
            if path.is_file() and not path.stat().st_size:
                path.unlink()


@contextmanager
def text_output(path: Path | None, live: bool = False) -> Iterator[TextIO]:
    """Yield a UTF-8 stream to a file that is replaced safely, or to standard output.

    A `live` file is written in place, so that others can follow it.
    """
    if path is None or str(path) == "-":
        yield sys.stdout
        sys.stdout.flush()
        return
    with (
        nullcontext(path) if live else replacing(path) as draft,
        draft.open("w", encoding="utf-8", newline="") as stream,
    ):
        yield stream
