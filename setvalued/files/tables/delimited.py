"""Stream the rows of a text log."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import cast

from setvalued import limits
from setvalued.files.errors import FileError, require_all_rows
from setvalued.files.names import Column, fold
from setvalued.files.numbers import Cell
from setvalued.files.tables.header import find_header, has_width, is_value
from setvalued.files.tables.labelled import labelled_cells, read_labelled
from setvalued.files.tables.table import HEAD_ROWS, Table, no_table, require_few_columns
from setvalued.files.text import Line, Lines, encoding_of, row_too_long

SEPARATORS = ("\t", ";", ",", "|")
#: The ways in which spaces may separate cells. Each pattern matches one cell.
SPACINGS = {
    "spaces": re.compile(r'"[^"]*"|\S+'),
    "spaces, not before a unit or a time of day": re.compile(
        r'"[^"]*"|\d++[-/.]\d++[-/.]\d++ \d\d?:\S+|\S++(?: [(\[][^)\]]{0,40}[)\]])?'
    ),
    "two or more spaces": re.compile(r"\S++(?: \S++)*+"),
}
#: The encoding is told from this many bytes, and the header from this many characters and two more lines.
FIRST_BYTES, HEAD_CHARACTERS = 65_536, 200_000

# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
_COMMENT = re.compile(r"\s*(?:#(?!N/?A\b|[A-Z/0]+[!?]|#*\s*[,;\t|])|%|//|```)")
_OPEN_NAME = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+$')


def read_delimited(table: Table, stream: io.BufferedReader, wanted: Sequence[Column], size: int) -> Table:
    """Find the header of a text log, and give the table its rows as a stream."""
    start, dialect = stream.peek(FIRST_BYTES), table.dialect
    if len(start) > 1000 and (plain := re.match(rb"(?s).*[\0-\x7f]{4}", start)):
        start = start[: plain.end() // 4 * 4]  # No character is cut in two.
    encoding = dialect.encoding or encoding_of(start)
    if table.proposing and not dialect.encoding and not encoding.startswith("utf"):
        table.notes.append(f"{table.name} was read as {encoding}. If names look wrong, set encoding.")
    lines = Lines(stream, encoding, table.name)
    head = _first_lines(lines, dialect.header_line or 0, wanted, table.live)
    rest = _counted(lines, head[-1][0] if head else lines.count, table.name)
    if dialect.header_line is None and read_labelled(table, head, rest):
        return table

    head = _with_whole_names(head)
    if head and (declared := re.fullmatch(r'"?sep=(.)"?', head[0][1], re.IGNORECASE)):
        table.found(separator=dialect.separator or declared[1])
        del head[0]
    if head and head[0][1].startswith("LabVIEW Measurement") and dialect.header_line is None:
        comma = any(re.match(r"Decimal_Separator.,", line) for _, line in head)
        head = head[next((i for i, (_, line) in enumerate(head) if line.startswith("X_Value")), 0) :]
        separator = table.dialect.separator or head[0][1][7:8] or None
        table.found(header_line=head[0][0], separator=separator, decimal=dialect.decimal or ".,"[comma])
    stated = table.dialect.separator
    choices = [*SEPARATORS, *SPACINGS] if stated is None else [*SPACINGS] if stated == " " else [stated]
    views = {
        view: [_split_alone(line, view) for _, line in head] for view in (*SEPARATORS, *SPACINGS, *choices)
    }
    comments = {index for index, (_, line) in enumerate(head) if _COMMENT.match(line)}
    header = find_header(table, views, choices, comments, wanted, [number for number, _ in head])
    if header is None:
        raise no_table(table.name)
    require_few_columns(len(table.names), table.name)
    if len(table.names) > 1:
        table.found(separator=" " if header.view in SPACINGS else header.view)
    table.rows = _rows(chain(head[header.start :], rest), header.view, table)
    if table.names[0] == "X_Value" and table.names[-1].startswith("Comment"):
        short = len(table.names) - 1  # LabVIEW leaves out an empty comment.
        table.rows = ((n, [*cells, ""] if len(cells) == short else cells) for n, cells in table.rows)
        table.sample = [[*row, ""] for row in views[header.view][header.start :] if len(row) >= short]
    data = [len((line + "\n").encode(encoding, "replace")) for _, line in head[header.start :]]
    table.expected_rows = size * len(data) // sum(data) if data and size else None
    return table


def _first_lines(lines: Lines, first: int, wanted: Sequence[Column], live: bool) -> list[Line]:
    """Return the lines from number `first` on that show the header. If `live`, wait for one row only."""
    names = [fold(name) for name in wanted if isinstance(name, str) and not re.fullmatch(r"column \d+", name)]
    head, size, spare, named = [], 0, 2, not names
    for number, line in lines:
        if number >= first:
            head.append((number, line))
            size += len(line)
            spare -= size > HEAD_CHARACTERS
            if len(head) == HEAD_ROWS or spare < 0:
                break
            if live:
                has_names = all(name in fold(line) for name in names if name.isascii())
                is_row = named and _has_value(line) and not _COMMENT.match(line)
                if is_row or (has_names and labelled_cells(line)):
                    break
                named |= has_names
    return head


def _counted(lines: Lines, passed: int, name: str) -> Iterator[Line]:
    """Yield the lines after number `passed`, and require that nothing else has taken any."""
    for line in lines:
        passed += 1
        yield line
    require_all_rows(name, lines.count, passed)


def _has_value(line: str) -> bool:
    return any(is_value(cell.strip('"')) for cell in re.split(r"[,;|\s]+", line))


def _with_whole_names(head: list[Line]) -> list[Line]:
    """Join the lines of a header whose quoted names hold line breaks, up to ten of them."""
    for start, (number, line) in enumerate(head):
        if _has_value(re.sub(r'"[^"]*[^\W\d][^"]*(?:"|$)', "", line)):
            if start and line[:1].isdigit():
                break
        elif line.count('"') % 2 and _OPEN_NAME.search(line):
            for end, (_, more) in enumerate(head[start + 1 : start + 10], start + 2):
                if '"' not in more and _has_value(more):
                    break
                line += " " + more
                if line.count('"') % 2 == 0:
                    return [*head[:start], (number, line), *head[end:]]
    return head


def _split(line: str, separator: str, more: Iterable[str] = ()) -> list[Cell]:
    """Split a line into cells. A quoted cell may go on into `more` lines."""
    if not line.strip(" \r\x0c\x1a\xa0" if separator == "\t" else None) or line == "\x1a":
        return []
    if separator in SPACINGS:
        return [cell.strip('"') for cell in SPACINGS[separator].findall(line)]
    if '"' not in line:
        return cast(list[Cell], line.split(separator))
    reader = csv.reader(chain([line + "\n"], more), delimiter=separator, skipinitialspace=True)
    return cast(list[Cell], next(reader))


def _split_alone(line: str, separator: str) -> list[Cell]:
    try:
        return _split(line, separator)
    except csv.Error:
        return [line]


def _rows(lines: Iterator[Line], separator: str, table: Table) -> Iterator[tuple[int, list[Cell]]]:
    """Split the lines. A row that is commented out comes as a row of empty cells."""

    def could_be_row(line: str, share: float = 0.5) -> bool:
        cells = _split_alone(line, separator)
        return has_width(cells, len(table.names)) and sum(map(is_value, cells)) > share * len(table.names)

    def rest_of_cell(start: int) -> Iterator[str]:
        size = 0
        for _, line in lines:
            size += len(line) + 1
            if size > limits.MAX_ROW_CHARACTERS:
                raise row_too_long(table.name, start)
            if could_be_row(line):
                break
            yield line + "\n"
        raise FileError(f"{table.place(start)} opens a quote and does not close it. Close it or remove it.")

    hidden, first, simple = 0, 0, separator not in SPACINGS
    for number, line in lines:
        if simple and line[:1].isalnum() and '"' not in line:
            yield number, line.split(separator)  # type: ignore[misc]
        elif not _COMMENT.match(line):
            try:
                yield number, _split(line, separator, rest_of_cell(number) if '"' in line else ())
            except csv.Error as error:
                raise FileError(
                    f"{table.place(number)} cannot be split ({error}). Check its quotes."
                ) from None
        # After the mark and a space there is more often a remark, so it takes more values to make a row.
        elif could_be_row(line.lstrip("#%/ "), 0 if simple and line[1:2].isalnum() else 0.5):
            hidden, first = hidden + 1, first or number
            yield number, [""] * len(table.names)
    if hidden:
        table.notes.append(f"{table.place(first)} looks like a row, but is a comment ({hidden:,} in all).")
