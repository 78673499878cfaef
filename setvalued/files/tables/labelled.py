"""Read lines that name their own values, as a serial monitor shows them: ``temp:20.0,hum:40.1``."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain

from setvalued.files.errors import FileError, quote
from setvalued.files.names import fold
from setvalued.files.numbers import Cell, is_missing
from setvalued.files.tables.header import is_value
from setvalued.files.tables.table import Table
from setvalued.files.text import Line

_STAMP = re.compile(r"\s*(\d[\d:.,/ T-]{0,40}?) -> ?")
_PAIR = re.compile(r"([^\W\d][^:=,;\t]{0,80}+)[:=] *+((?:[^\s,;:=]|[,:](?=\d))*+)(?![:=])[\s,;]*+")
#: The name of the stamps that a monitor puts in front. They are column 1.
STAMP_NAME = "time"


def labelled_cells(line: str) -> dict[str, str] | None:
    """Return a line's values by their labels, or None if it has anything else."""
    stamp = _STAMP.match(line)
    cells, rest, at = {"": stamp[1]} if stamp else {}, line[stamp.end() if stamp else 0 :].strip(), 0
    while at < len(rest):
        pair = _PAIR.match(rest, at)
        if pair is None or pair[1].strip() in cells:
            return None
        cells[pair[1].strip()], at = pair[2], pair.end()
    return cells if at else None


def read_labelled(table: Table, head: Sequence[Line], rest: Iterator[Line]) -> bool:
    """Tell whether a log's first lines are labelled. If so, give the table its names and its rows."""
    parsed = [(n, labelled_cells(line)) for n, line in head if line.strip()]
    named = {key for _, cells in parsed if cells for key in cells if key and is_value(cells[key])}
    rows = [
        (n, cells)
        for n, cells in parsed
        if cells and any(is_value(cells[key]) or is_missing(cells[key]) for key in named & cells.keys())
    ]
    labels = sorted(dict.fromkeys(label for _, cells in rows for label in cells), key=bool)
    if not any(len({*map(fold, cells)}) < len(cells) for _, cells in rows):
        labels = list({fold(label): label for label in labels}.values())  # One label, in several spellings.
    known, spelling = set(labels), {fold(label): label for label in labels}
    # Title rows may have labels too, but each only once.
    repeated = sum(len(cells) for _, cells in rows) > len(labels)
    if not rows or 2 * len(rows) <= sum(n >= rows[0][0] for n, _ in parsed):
        return False
    if not (repeated or len(parsed) == 1 or (parsed[-1][1] and len(rows) == 1)):
        return False
    stamp_name = "column 1" if STAMP_NAME in map(str.lower, labels) else STAMP_NAME
    table.names = [label or stamp_name for label in labels]

    def stream() -> Iterator[tuple[int, list[Cell]]]:
        for number, line in chain(head, rest):
            if number < rows[0][0] or not line.strip(" \t\r,;\x1a"):
                continue
            if line.startswith(("#", "```")):
                if known & (labelled_cells(line.lstrip("# ")) or {}).keys():  # a row that is commented out
                    yield number, [""] * len(labels)
            else:
                cells = labelled_cells(line)
                if cells is None:
                    raise FileError(
                        f"{table.place(number)} is {quote(line)}, among lines of the form label:value. "
                        "Correct it, or delete it."
                    )
                if not cells.keys() <= known:
                    cells = {spelling.get(fold(key), key): value for key, value in cells.items()}
                yield number, [cells.get(label, math.nan) for label in labels]

    table.rows, table.sample = stream(), [[cells.get(label, "") for label in labels] for _, cells in rows]
    return True
