"""Match the names that users type with the names that files hold."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

from setvalued import limits
from setvalued.files.errors import FileError, listing, quote

#: A column's name, or its position counted from 1.
Column = str | int

_SEARCHED = f"They are looked for within a limit of {limits.MAX_TITLE_ROWS} title rows."
_SPACING = re.compile(r"[\s_\u200b\ufeff]+")


def fold(name: str) -> str:
    """Return what is left of a name without its case, its spacing and the variants of its characters."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name.replace("º", "°").replace("˚", "°"))
    return _SPACING.sub("", name.casefold())


def nearest(name: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the closest choice, or nothing if none is close."""
    folded = {fold(choice[:200]): choice for choice in choices if choice}
    wanted = fold(name[:200])
    close = difflib.get_close_matches(wanted, folded, 1, 0.6)
    close = close or [key for key in folded if wanted and (key.startswith(wanted) or key.endswith(wanted))]
    close = close or difflib.get_close_matches(wanted, folded, 1, 0.4)
    return f" Did you mean {quote(folded[close[0]])}?" if close else ""


def locate(wanted: Sequence[Column], names: Sequence[str], place: str) -> dict[Column, int]:
    """Return the index of each wanted column. An exact name wins over one that differs in case or spacing."""
    alike: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        alike.setdefault(fold(name), []).append(index)
    found: dict[Column, int] = {}
    owners: dict[int, str] = {}
    for column in wanted:
        if isinstance(column, int):
            if column > len(names):
                raise FileError(f"{place}: there is no column {column}, only {len(names)}. Count from 1.")
            found[column] = column - 1
            continue
        matches = alike.get(fold(column), [])
        matches = [index for index in matches if names[index] == column.strip()] or matches
        if not matches:
            lost = len(wanted) > 1 and not any(fold(str(other)) in alike for other in wanted)
            hint = f" If these are not the names, set header_line or separator in [log]. {_SEARCHED}" * lost
            hint += ' If letters look wrong, name the code page, as in encoding = "cp1251" in [log].' * (
                not column.isascii() and not "".join(names).isascii()
            )
            raise FileError(
                f"{place}: there is no column {quote(column)}.{nearest(column, names)} "
                f"The columns are {listing(filter(None, names))}.{hint}"
            )
        if len(matches) > 1:
            raise FileError(
                f"{place}: {quote(column)} could be column {matches[0] + 1} or column {matches[1] + 1}, "
                "which have the same name. Rename one, or give its number in place of its name."
            )
        found[column] = matches[0]
        if owners.setdefault(matches[0], column) != column:
            raise FileError(
                f"{place}: {quote(owners[matches[0]])} and {quote(column)} both match the one column "
                f"{quote(names[matches[0]])}. Correct the wrong one, or spell them alike."
            )
    return found
