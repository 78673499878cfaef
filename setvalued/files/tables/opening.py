"""The first lines of a text log: how many to wait for, and what stands above the data."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from itertools import islice

from setvalued import limits
from setvalued.files.errors import FileError
from setvalued.files.names import Column, fold
from setvalued.files.tables.header import HEAD_ROWS, is_value
from setvalued.files.tables.labelled import labelled_cells

Line = tuple[int, str]

#: The search for the header reads no further than this many characters, and two more lines.
HEAD_CHARACTERS = 200_000
#: A name in quotes may go on for this many lines.
NAME_LINES = 10
#: To explain a failure, the names are looked for in this many lines.
SEARCHED_LINES = 100_000

_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')


def first_lines(lines: Iterable[Line], first: int, wanted: Sequence[Column], live: bool) -> list[Line]:
    """Return the lines from number `first` on that show the header. If `live`, wait for one row only."""
    head, size, spare, named = [], 0, 2, False
    for number, line in lines:
        if number >= first:
            head.append((number, line))
            size += len(line)
            spare -= size > HEAD_CHARACTERS
            if len(head) == HEAD_ROWS or spare < 0:
                break
            if live:
                names = _has_names(line, wanted)
                if (named and _has_value(line)) or (names and labelled_cells(line)):
                    break
                if names and not any(isinstance(column, str) for column in wanted) and _has_value(line):
                    break
                named |= names
    return head


def _has_names(line: str, wanted: Sequence[Column]) -> bool:
    names = [fold(name) for name in wanted if isinstance(name, str) and name.isascii()]
    return all(name in fold(line) for name in names)


def _has_value(line: str) -> bool:
    return any(is_value(cell.strip('"')) for cell in re.split(r"[,;|\s]+", line))


def with_whole_names(head: list[Line]) -> list[Line]:
    """Join the lines of a header whose quoted names hold line breaks."""
    for start, (number, line) in enumerate(head):
        if _has_value(re.sub(r'"[^"]*[^\W\d][^"]*(?:"|$)', "", line)):
            if start and line[:1].isdigit():
                break
        elif line.count('"') % 2 and _OPEN_QUOTE.search(line):
            for end in range(start + 1, min(start + NAME_LINES, len(head))):
                more = head[end][1]
                if '"' not in more and _has_value(more):
                    break
                line += " " + more
                if line.count('"') % 2 == 0:
                    return [*head[:start], (number, line), *head[end + 1 :]]
    return head


def refuse_late_header(name: str, lines: Iterable[Line], wanted: Sequence[Column]) -> None:
    """Say so if the wanted names do come, but past the limit on title rows."""
    names = {fold(column) for column in wanted if isinstance(column, str)}
    for number, line in islice(lines, SEARCHED_LINES if names else 0):
        if number > limits.MAX_TITLE_ROWS + 1 and all(name in fold(line) for name in names):
            raise FileError(
                f"{name}: the names are on line {number}, past the limit of {limits.MAX_TITLE_ROWS} "
                f"title rows. Set header_line = {number} in [log]."
            )


def labview_settings(head: Sequence[Line]) -> tuple[str, str, int] | None:
    """Return the separator, the decimal mark and the header's line of a LabVIEW measurement file."""
    if not head or not head[0][1].startswith("LabVIEW Measurement"):
        return None
    header = next(((n, line) for n, line in head if re.match(r"X_Value[\t,;]", line)), None)
    comma = any(re.match(r"Decimal_Separator.,", line) for _, line in head)
    return header and (header[1][len("X_Value")], "," if comma else ".", header[0])
