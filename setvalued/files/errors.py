"""The error for a bad file, and the wording that its messages share."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from setvalued.errors import ModelError


class FileError(ModelError):
    """A file cannot be read or written. The message names the file, the place and the remedy."""


def quote(value: object, limit: int = 60) -> str:
    """Show a user's value in a message: shortened, and with control characters spelled out."""
    text = repr(value)
    return text if len(text) <= limit else f"{text[: limit - 4]}...{text[-1]}"


def listing(values: Iterable[object], limit: int = 12) -> str:
    """Show the first few of a user's values."""
    items = list(values)
    shown = ", ".join(quote(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "7,522 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def require_all_rows(name: str, taken: int, passed: int) -> None:
    """Refuse to go on if a stage of reading has passed on other than the rows that it took."""
    if taken != passed:
        raise FileError(
            f"{name}: {counted(taken, 'row')} went in, but {passed:,} came out. "
            "That is a fault in setvalued, and the results are not to be used. Please report it."
        )


@contextmanager
def explained(name: str, kind: str, remedy: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        raise FileError(f"{name} is damaged or is not {kind} ({quote(str(error), 100)}). {remedy}") from None


def unreadable(path: object, error: OSError) -> FileError:
    """Explain why a file could not be opened."""
    return FileError(f"{path}: cannot be read ({error.strerror or error}). Check the path.")
