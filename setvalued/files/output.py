"""Write files so that a failure never costs the user one that was already there."""

from __future__ import annotations

import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TextIO

from setvalued.files.errors import FileError


def require_writable(outputs: Mapping[str, Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, outputs that cannot be written or that would replace another of the files.

    The keys of `outputs` are their flags.
    """
    taken = [(path, "an input") for path in inputs if str(path) != "-"]
    for flag, path in outputs.items():
        if path is None or _is_device(path):
            continue
        for other, role in taken:
            if _same_file(path, other):
                raise FileError(
                    f"{flag} {path} would overwrite {other}, which is {role}. Choose another name."
                )
        taken.append((path, f"the output of {flag}"))
        target = Path(os.path.realpath(path))
        if target.is_dir():
            raise FileError(f"{flag} {path} is a folder. Give the name of a file.")
        if not target.parent.is_dir():
            raise FileError(f"{flag} {path}: the folder {target.parent} does not exist. Create it first.")
        if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
            raise FileError(f"{flag} {path}: there is no permission to write it. Choose another place.")


def _same_file(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.samefile(other)
    return os.path.normcase(os.path.realpath(path)) == os.path.normcase(os.path.realpath(other))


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
        kept = " The file that was there is unchanged." if not device and os.path.exists(target) else ""
        raise FileError(f"{path} could not be written ({error.strerror or error}).{kept}") from None
    try:
        draft.replace(target)
    except OSError as error:
        raise FileError(
            f"{path} could not be replaced ({error.strerror}); another program may have it open. "
            f"The new contents are in {draft}."
        ) from None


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
