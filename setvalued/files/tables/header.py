"""Find the header among a file's first rows, and with it the separator.

Each way to split the rows is a *view*. A candidate takes its names from one row in one view and its data
from the rows below, in any view: some loggers put spaces in the header and tabs in the rows. The candidate
with most of the wanted names wins, and then the one under which the rows look most like a table of numbers.
"""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

from setvalued import limits
from setvalued.files.clock import looks_like_time
from setvalued.files.names import Column, fold
from setvalued.files.numbers import Cell, is_missing, readings
from setvalued.files.tables.table import Table

Rows = Sequence[list[Cell]]

#: A candidate is judged on so many rows of data. So many rows of units may stand above those.
JUDGED_ROWS, UNIT_ROWS = 20, 3

_COMMENT_MARK = re.compile(r"^\s*(?:#+|%+|//+)\s*")
_NUMBER_FIRST = re.compile(r"\s*[+\-−]?[.,]?\d")
_UNIT = re.compile(
    r"[\[(].*[\])]|[Mkcmµμunh]?(?:m|s|g|V|A|W|N|Pa|Hz|bar)(?:/.*)?|°.?|%.*|[CK]|-{4,}|=+"
    r"|(?i:sec(?:onds?)?|deg ?[CF]?|degrees?|celsius|volts?|met[er]{2}s?|rad(?:/.*)?|rpm|psi|ppm|units?)"
)


class Header(NamedTuple):
    """The `names` in one `row` (None without a header), and the data's `view` and first row."""

    names: list[str]
    row: int | None
    view: str
    start: int
    matches: int = 0
    unit_rows: Sequence[int] = ()


def has_width(row: Sequence[Cell], width: int) -> bool:
    """Tell whether the row has `width` cells, apart from empty ones at its end."""
    return len(row) == width or (len(row) > width and is_blank(row[width:]))


def is_blank(row: Sequence[Cell]) -> bool:
    """Tell whether all the cells are empty."""
    return all(isinstance(cell, str) and not cell.strip() for cell in row)


def is_value(cell: Cell) -> bool:
    """Tell whether the cell is a number or a time."""
    return not isinstance(cell, str) or bool(readings(cell)) or looks_like_time(cell)


def find_header(
    table: Table,
    views: Mapping[str, Rows],
    choices: Sequence[str],
    comments: Collection[int],
    wanted: Sequence[Column],
    lines: Sequence[int],
) -> Header | None:
    """Give a table its names and its sample, from the rows on these `lines`. The data's view is a choice."""
    stated = table.dialect.header_line
    search = _Search(views, choices, comments, {fold(name) for name in wanted if isinstance(name, str)})
    indices = search.title_rows() if stated is None else range(len(lines))[: min(stated, 1)]
    ranked = [pair for index in indices for pair in search.candidates(index, bool(stated))]
    rank, header = max(ranked, key=lambda pair: pair[0], default=((0, 0), None))
    if not (stated or any(rank[:2])):
        header = search.headerless(table, wanted) or header
    if header is None:
        return None
    rows, width = views[header.view], len(header.names)
    data = (rows[index] for index in search.filled if index >= header.start)
    table.names = header.names
    table.sample = [row for row in data if has_width(row, width) and not all(map(is_missing, row))]
    table.found(header_line=0 if header.row is None else lines[header.row])
    for index in header.unit_rows:
        table.notes.append(f"{table.place(lines[index])} was skipped as a row of units.")
    for line, row in zip(lines[: header.row or 0], rows, strict=False):
        if has_width(row, width) and is_value(row[0]) and 2 * sum(map(is_value, row)) > width:
            doubt = f"{table.place(line)} looks like a row of data, but stands above the names."
            table.settle(doubt, "header_line", table.dialect.header_line, "the names above that row")
            break
    return header


class _Search:
    def __init__(
        self, views: Mapping[str, Rows], choices: Sequence[str], comments: Collection[int], wanted: set[str]
    ) -> None:
        self.views, self.choices, self.wanted = views, choices, wanted
        self.length = len(views[choices[0]])
        self.filled = [
            index
            for index in range(self.length)
            if index not in comments and not any(is_blank(rows[index]) for rows in views.values())
        ]
        self.values = cache(self._values)

    def _values(self, view: str, index: int) -> int:
        """Count the cells of a row that a table of numbers could hold. A last comma is a separator."""
        cells = (cell for cell in self.views[view][index] if not str(cell).endswith(","))
        return sum(is_value(cell) or is_missing(cell) for cell in cells)

    def title_rows(self) -> range:
        """Return the rows above the first three in a row that begin with a number."""
        run, most = 0, min(self.length, limits.MAX_TITLE_ROWS + 1)
        for index in self.filled:
            firsts = (next(c for c in rows[index] if not is_blank([c])) for rows in self.views.values())
            run = run + 1 if any(map(_starts_with_number, firsts)) else 0
            if run == 3:
                return range(min(index, most))
        return range(most)

    def candidates(self, index: int, stated: bool) -> Iterator[tuple[tuple[float, ...], Header]]:
        """Yield each reading of one row as the header, with its rank."""
        for view, rows in self.views.items():
            for names in _spellings(rows[index], [rows[i] for i in self.filled[-2:]]):
                matches = len(self.wanted.intersection(map(fold, names)))
                wordy = not any(map(is_value, names)) and not all(map(is_missing, names))
                wordy &= not self._is_repeated(view, index)
                units = 2 * sum(bool(_UNIT.fullmatch(name)) for name in names) > len(names)
                for data_view in self.choices if matches or wordy or stated else ():
                    unit_rows, below = self._below(data_view, index, len(names))
                    if data_view == "," != view and self._has_decimal_commas(below):
                        continue
                    splits = [data_view] if names[1:] else self.views
                    cells = (cell for way in splits if len(way) == 1 for cell in self.views[way][index])
                    if not (matches or stated) and any(map(is_value, cells)):
                        continue  # It is a row of the table, with a word in it.
                    start = unit_rows[-1] + 1 if unit_rows else index + 1
                    share = self._share(data_view, below, len(names))
                    fits = self._share(data_view, below[:1], len(names)) > 0
                    early = -(below[0] if below else self.length)
                    # With names to go by, no row of data may be passed over for a tidier table further down.
                    evidence = (matches, fits, early if matches else 0, share, early)
                    rank = (*evidence, not units, view == data_view, len(set(names) - {""}), index)
                    yield rank, Header(names, index, data_view, start, matches, unit_rows)

    def headerless(self, table: Table, wanted: Sequence[Column]) -> Header | None:
        """Return the best reading of rows that have no names above them."""
        options, choices = [], self.choices
        commas = [
            i for i in self.filled if any(map(is_value, self.views.get(",", self.views[choices[0]])[i]))
        ]
        if (
            len(choices) > 1
            and "," in choices
            and table.dialect.decimal != ","
            and self._could_be_one_column(commas)
        ):
            if any(len(self.views[","][i]) > 1 for i in commas) and not {2, "column 2"} & {*wanted}:
                doubt = f"{table.name}: each comma could be a separator or a decimal mark."
                table.settle(doubt, "separator", ",", 'decimal = ","')
            choices = [","]
        for view in choices:
            rows = self.views[view]
            first = next((i for i in self.filled if any(map(is_value, rows[i]))), None)
            if first is not None:
                below = [i for i in self.filled if i >= first][:JUDGED_ROWS]
                names = [f"column {j + 1}" for j in range(len(rows[first]))]
                start = first if any(self.values(view, i) == 0 for i in self.filled if i < first) else 0
                options.append((self._share(view, below, len(names)), Header(names, None, view, start)))
        return max(options, key=lambda pair: pair[0])[1] if options else None

    def _could_be_one_column(self, below: Sequence[int]) -> bool:
        """Tell whether each row is one number with a decimal comma."""
        return bool(below) and all(readings(",".join(map(str, self.views[","][i]))) for i in below)

    def _has_decimal_commas(self, below: Sequence[int]) -> bool:
        """Tell whether splitting the rows at their commas would cut numbers in two."""
        cells = (str(cell) for index in below for cell in self.views[","][index])
        return self._could_be_one_column(below) or any(re.fullmatch(r"\d+[\t;]-?\d+", cell) for cell in cells)

    def _below(self, view: str, index: int, width: int) -> tuple[list[int], list[int]]:
        """Return the rows of units under a header, and the first rows of data."""
        below = self.filled[bisect_right(self.filled, index) :][: UNIT_ROWS + JUDGED_ROWS]
        rows, count = self.views[view], 0
        while count < min(UNIT_ROWS, len(below) - 1):
            cells = rows[below[count]][:width]
            if any(map(_starts_with_number, cells)) or all(map(is_missing, cells)):
                break
            if self._is_repeated(view, below[count]):
                break
            if not count and not any(_UNIT.fullmatch(str(cell).strip()) for cell in cells):
                break
            if len(cells) < width and any(character.isdigit() for character in str(cells)):
                break
            count += 1
        return below[:count], below[count : count + JUDGED_ROWS]

    def _is_repeated(self, view: str, index: int) -> bool:
        """Tell whether a row is a later one with its values missing, and so neither names nor units."""
        row = self.views[view][index]
        return any(
            len(later) == len(row)
            and any(map(is_value, later))
            and all(a == b or is_missing(a) for a, b in zip(row, later, strict=True))
            for later in self.views[view][index + 1 : index + JUDGED_ROWS]
        )

    def _share(self, view: str, below: Sequence[int], width: int) -> float:
        """Return the share of the cells that are values in rows of the right width."""
        rows = self.views[view]
        good = sum(self.values(view, i) - len(rows[i]) + width for i in below if has_width(rows[i], width))
        return good / (width * len(below)) if below else 0.0


def _starts_with_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER_FIRST.match(cell)) or looks_like_time(cell)


def _spellings(row: Sequence[Cell], last: Rows) -> Iterator[list[str]]:
    """Yield the row as names: without a comment mark if it has one, and as it stands."""
    names = [str(cell).strip() for cell in row]
    while names and not names[-1]:
        names.pop()
    if last and all(1 < len(data) == len(last[0]) < len(names) and data[-1] == "" for data in last):
        del names[len(last[0]) - 1 :]  # A scope puts the names of its settings beyond the data.
    if names and _COMMENT_MARK.match(names[0]):
        first = _COMMENT_MARK.sub("", names[0]).strip('"')
        if first or names[1:]:
            yield [first, *names[1:]] if first else names[1:]
    if names:
        yield names
