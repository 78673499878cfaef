"""Stream the rows of a text log."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import cast

from setvalued import limits
from setvalued.files import text
from setvalued.files.errors import FileError
from setvalued.files.layout import Dialect
from setvalued.files.names import Column, fold
from setvalued.files.numbers import Cell
from setvalued.files.tables.header import HEAD_ROWS, find_header, has_width, is_value
from setvalued.files.tables.labelled import read_labelled
from setvalued.files.tables.opening import first_lines, labview_settings, refuse_late_header, with_whole_names
from setvalued.files.tables.table import Table, no_table, require_few_columns

Lines = Iterator[tuple[int, str]]

SEPARATORS = ("\t", ";", ",", "|")
#: The ways in which spaces may separate cells. Each pattern matches one cell.
SPACINGS = {
    "spaces": re.compile(r'"[^"]*"|\S+'),
    "spaces, not before a unit or a time of day": re.compile(
        r'"[^"]*"|\d++[-/.]\d++[-/.]\d++ \d\d?:\S+|\S++(?: [(\[][^)\]]{0,40}[)\]])?'
    ),
    "two or more spaces": re.compile(r"\S++(?: \S++)*+"),
}

# Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
_COMMENT = re.compile(r"\s*(?:#(?!N/?A\b|[A-Z/0]+[!?]|#*\s*[,;\t|])|%|//|```)")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?', re.IGNORECASE)


def read_delimited(
    stream: io.BufferedReader,
    name: str,
    size: int,
    wanted: Sequence[Column],
    dialect: Dialect,
    live: bool = False,
) -> Table:
    """Find the header of a text log, and return its rows as a stream."""
    encoding = text.marked_encoding(stream.peek(512)) or dialect.encoding
    tally = text.Tally()
    lines = text.numbered_lines(stream, encoding or "utf-8", name, tally)
    head = first_lines(lines, dialect.header_line or 0, wanted, live)
    notes = []
    if encoding in (None, "utf-8"):
        code_page = text.choose_code_page([line for _, line in head], wanted)
        head = [(number, text.recode(line, code_page or "utf-8")) for number, line in head]
        lines = (p if p[1].isascii() else (p[0], text.recode(p[1], code_page or "utf-8")) for p in lines)
        if code_page and not wanted:
            notes.append(
                f"{name} is not UTF-8 and was read as {code_page}. If names look wrong, set encoding."
            )

    if dialect.header_line is None and (labelled := read_labelled(name, head, lines, tally)):
        return labelled
    separator, header_line, head = dialect.separator, dialect.header_line, with_whole_names(head)
    if labview := labview_settings(head):
        separator, header_line = separator or labview[0], labview[2]
        head = [pair for pair in head if pair[0] >= header_line]
    if head and (declared := _SEPARATOR_LINE.fullmatch(head[0][1])):
        separator, head = separator or declared[1], head[1:]
    views = _views([line for _, line in head], separator, name)
    comments = {index for index, (_, line) in enumerate(head) if _COMMENT.match(line)}
    stated = None if header_line is None else 0 if header_line else -1
    header = find_header(views, comments, wanted, stated)
    named = any(isinstance(column, str) for column in wanted)
    if named and stated is None and not live and not (header and _has_any(header.names, wanted)):
        refuse_late_header(name, chain(head, lines), wanted)
    if header is None:
        empty = len(head) < HEAD_ROWS and not any(line.strip() for _, line in head)
        raise no_table(name, empty and not dialect.header_line)

    table = Table(name, header.names, iter(()), notes=notes)
    if stated is None:
        header.refuse_rows_above(table, views[header.view], [number for number, _ in head])
    table.rows = _rows(tally.unbroken(head[header.start :], lines, name), header.view, table)
    table.usual_decimal = labview[1] if labview else "," if header.view == ";" else None
    if (labview or header.names[0] == "X_Value") and header.names[-1].startswith("Comment"):
        short = len(header.names) - 1  # LabVIEW leaves out an empty comment.
        table.rows = ((n, [*cells, ""] if len(cells) == short else cells) for n, cells in table.rows)
    data = [len(line) + 1 for _, line in head[header.start :]]
    width = 2 if (encoding or "").startswith("utf-16") else 1
    table.expected_rows = size * len(data) // (width * sum(data)) if data and size else None
    return header.describe(table, views[header.view], [number for number, _ in head])


def _has_any(names: Sequence[str], wanted: Sequence[Column]) -> bool:
    return not set(map(fold, names)).isdisjoint(fold(c) for c in wanted if isinstance(c, str))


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


def _views(lines: list[str], separator: str | None, name: str) -> dict[str, list[list[Cell]]]:
    """Split the first lines in every way that the separator, if it is known, leaves open."""
    choices = [*SEPARATORS, *SPACINGS] if separator is None else SPACINGS if separator == " " else [separator]
    views: dict[str, list[list[Cell]]] = {}
    for choice in choices:
        rows = [_split_alone(line, choice) for line in lines]
        widest = max(map(len, rows), default=0)
        # Spaces within the names of a wide table are no reason to refuse it.
        if choice in SPACINGS and widest > limits.MAX_COLUMNS and _has_columns(views):
            continue
        require_few_columns(widest, name)
        views[choice] = rows
    return views


def _has_columns(views: dict[str, list[list[Cell]]]) -> bool:
    return any(len(row) > 1 for rows in views.values() for row in rows)


def _rows(lines: Lines, separator: str, table: Table) -> Iterator[tuple[int, list[Cell]]]:
    def could_be_row(line: str) -> bool:
        cells = _split_alone(line, separator)
        return has_width(cells, len(table.names)) and 2 * sum(map(is_value, cells)) > len(table.names)

    def rest_of_cell(start: int) -> Iterator[str]:
        size = 0
        for _, line in lines:
            size += len(line) + 1
            if size > limits.MAX_ROW_CHARACTERS:
                raise text.row_too_long(table.name, start)
            if could_be_row(line):
                break
            yield line + "\n"
        raise FileError(f"{table.place(start)} opens a quote and does not close it. Close it or remove it.")

    skipped, first, simple = 0, 0, separator not in SPACINGS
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
        elif could_be_row(line.lstrip("#%/ ")):
            skipped, first = skipped + 1, first or number
    if skipped:
        more = f" So were {skipped - 1:,} more." * (skipped > 1)
        table.notes.append(f"{table.place(first)} looks like a row, but was skipped as a comment.{more}")
