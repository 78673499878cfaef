"""Read a TOML file within the limits, and walk its tables with messages that name the key."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from setvalued import limits
from setvalued.errors import ModelError
from setvalued.files.decimals import Written
from setvalued.files.errors import FileError, quote, unreadable
from setvalued.files.names import nearest
from setvalued.files.text import encoding_of, too_large

_STRINGS_AND_COMMENTS = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?|'{3}.*?(?:'{3,5}|\Z)|'[^'\n]*+'?|#[^\n]*+''',
    re.DOTALL,
)
_KINDS = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number",
    list: "a list",
    dict: "a table",
}
#: Advice for a key that stands in the wrong table.
_ELSEWHERE = {
    **dict.fromkeys(
        ["states", "constants", "provisional", "units"],
        " It belongs at the top of the file, before any table.",
    ),
    "transition": " It belongs in [dynamics], without continuous = true or next.",
    "next": " It belongs in [dynamics], without continuous = true. For a differential equation, write rates.",
    "rates": " It belongs in [dynamics], with continuous = true.",
    "formulas": " It belongs to a sensor. In [dynamics], write next or rates.",
    "noise_gain": " With next or rates, write the noises v1, v2… into the formulas.",
    "input_gain": " It belongs in [dynamics] or to a sensor. Formulas have the inputs as u1, u2…",
    "dynamics": " It belongs in [dynamics], with continuous = true.",
    "time_unit": " It belongs in [log].",
    "step": " It belongs in [dynamics], without continuous = true.",
    "state_bounds": " It belongs in [dynamics].",
    "uncertainty": " It belongs to a sensor, or in [dynamics] without next or rates.",
    "max_faulty": " Give it on the command line, as --max-faulty.",
    "requirements": " Write each as a table of its own, under [[requirements]].",
}
_HINTS = {
    "\xa0": "It holds a no-break space: type a plain one.",
    "“": "It holds curly quotes: type straight ones.",
    "−": "It holds a typographic minus: type a hyphen.",
    "```": "Delete the code fence.",
    "\\": "For text with a backslash, use single quotes.",
}


def read_toml(path: Path) -> dict[str, Any]:
    """Return the contents of a model file."""
    try:
        with path.open("rb") as stream:
            data = stream.read(limits.MAX_MODEL_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(data) > limits.MAX_MODEL_BYTES:
        raise too_large(path, limits.MAX_MODEL_BYTES, "a model file")
    text = data.decode(encoding_of(data), "replace").replace("\r\n", "\n").replace("\r", "\n")
    _require_within_limits(_STRINGS_AND_COMMENTS.sub("s", text), path)
    try:
        return tomllib.loads(text, parse_float=Written)
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(found[1]) - 1] if found else ""
        hint = next((hint for mark, hint in _HINTS.items() if mark in shown), "Correct it.")
        if path.suffix.lower() in (".csv", ".tsv", ".txt"):
            hint = "Give the model file first and the log second."
        seen = f" The line is {quote(shown)}." if shown else ""
        raise FileError(f"{path} is not valid TOML: {str(error)[:200]}.{seen} {hint}") from None


def _require_within_limits(code: str, path: Path) -> None:
    """Check the nesting and the lengths of lists before the slow, recursive parser sees them."""
    deep = FileError(
        f"{path} is past the nesting limit of {limits.MAX_MODEL_NESTING}. A matrix needs only [[...], [...]]."
    )
    if re.search(rf"\.(?:[\w \t-]++\.){{{limits.MAX_MODEL_NESTING}}}", code):
        raise deep
    if re.search(r"\b0[xob]\w{250}", code):
        raise FileError(f"{path} has a whole number past the limit of 250 digits. Correct it.")
    if code.count("[[sensors]]") > limits.MAX_SENSORS:
        raise FileError(f"{path} is past the limit of {limits.MAX_SENSORS:,} sensors. Use fewer.")
    code = re.sub(r",\s*+\]", "]", code)
    commas: list[int] = []
    position = 0
    for bracket in re.finditer(r"[\[\]{}]", code):
        if commas:
            commas[-1] += code.count(",", position, bracket.start())
            if commas[-1] >= limits.MAX_LIST_LENGTH:
                raise FileError(
                    f"{path} has a list past the limit of {limits.MAX_LIST_LENGTH:,} entries. A model has at "
                    f"most {limits.MAX_STATES:,} states and {limits.MAX_SENSORS:,} sensors."
                )
        position = bracket.end()
        commas = [*commas, 0] if bracket[0] in "[{" else commas[:-1]
        if len(commas) > limits.MAX_MODEL_NESTING:
            raise deep


class Section:
    """One table of a TOML file, which may have only these `keys`."""

    def __init__(self, place: str, content: Any, keys: Collection[str]) -> None:
        self.place, self._content = place, content
        if not isinstance(content, dict):
            raise self.error(
                f"this must be a table with the keys {', '.join(keys)}, but is {quote(content)}."
            )
        for key in content:
            if key not in keys:
                advice = _ELSEWHERE.get(key) or nearest(key, keys)
                raise self.error(f"the key {quote(key)} is unknown.{advice} The keys are {', '.join(keys)}.")

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def error(self, message: str) -> FileError:
        """Return an error that names this table."""
        return FileError(f"{self.place}: {message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name this table in the complaints of the constructors called within."""
        try:
            yield
        except FileError:
            raise
        except ModelError as error:
            raise self.error(str(error)) from None

    def get(self, key: str, *kinds: type, required: bool = False) -> Any:
        """Return a value of one of the given kinds, or None if it is absent."""
        value = self._content.get(key)
        if value is None and required:
            raise self.error(f"{key} is missing. Add it.")
        if value is not None and kinds and type(value) not in kinds:
            raise self.error(
                f"{key} must be {' or '.join(map(_KINDS.__getitem__, kinds))}, but is {quote(value)}."
            )
        return value

    def choice(self, key: str, choices: Collection[str]) -> str | None:
        """Return one of a few words, or None if it is absent."""
        value: str | None = self.get(key, str)
        if value is not None and value not in choices:
            raise self.error(f"{key} is {quote(value)}. Choose from {', '.join(map(repr, choices))}.")
        return value

    def numbers(self, key: str, required: bool = False) -> Any:
        """Return a number or nested lists of numbers, or None if they are absent."""
        value = self.get(key, required=required)
        pending = [] if value is None else [value]
        while pending:
            item = pending.pop()
            if type(item) is list:
                pending += item
            elif type(item) not in (int, Written):
                raise self.error(f"{key} holds {quote(item)}. Give plain numbers, without quotes.")
        return value
