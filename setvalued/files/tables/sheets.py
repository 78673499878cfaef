"""The sheets of an .xlsx file, read from its XML as ECMA-376 describes it.

openpyxl's own reader rounds times to milliseconds, and does not tell a formula's value from a typed one.
"""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element, iterparse, parse

from setvalued.files.decimals import Written
from setvalued.files.numbers import Cell
from setvalued.files.precision import ShownWhole
from setvalued.files.tables.serials import SerialReader

_TRUE, _FALSE = ("1", "true"), ("0", "false")
_REFERENCE = re.compile(r"\$?([A-Za-z]{1,3})\$?(\d+)")


class Book:
    """A workbook's `sheets` by title, and what their cells refer to.

    It is `stale` if its writer says that the values stored with its formulas are yet to be computed.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        (main,) = (path for kind, path in self._links("").values() if kind == "officeDocument")
        links, root = self._links(main), self._root(main)
        parts = dict(links.values())
        properties, calculation = (
            next((found.attrib for found in root.iterfind(f"{{*}}{tag}")), {})
            for tag in ("workbookPr", "calcPr")
        )
        self.serials = SerialReader(from_1904=properties.get("date1904") in _TRUE)
        self.stale = (
            calculation.get("fullCalcOnLoad") in _TRUE
            or calculation.get("calcCompleted") in _FALSE
            or (calculation.get("calcMode") == "manual" and calculation.get("calcOnSave") in _FALSE)
        )
        stored = set(archive.namelist())
        strings, styles = parts.get("sharedStrings", ""), parts.get("styles", "")
        self.strings = [_text(item) for item in self.stream(strings, "si")] if strings in stored else []
        self.time_styles = _time_styles(self._root(styles)) if styles in stored else {}
        self.whole_styles = _whole_styles(self._root(styles)) if styles in stored else set()
        self.sheets: dict[str, Sheet] = {}
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            kind, path = links.get(next((v for k, v in sheet.items() if k.endswith("}id")), ""), ("", ""))
            if kind == "worksheet" and path in stored:
                self.sheets[sheet.attrib["name"]] = Sheet(self, path)

    def stream(self, path: str, *tags: str) -> Iterator[Element]:
        """Yield the elements of a part that have one of the tags, and forget each after use."""
        parents: list[Element] = []
        with self.archive.open(path) as source:
            for event, element in iterparse(source, ("start", "end")):
                if event == "start":
                    parents.append(element)
                    continue
                parents.pop()
                if _tag(element) in tags:
                    yield element
                    parents[-1].remove(element)

    def _root(self, path: str) -> Element:
        with self.archive.open(path) as source:
            return parse(source).getroot()

    def _links(self, path: str) -> dict[str, tuple[str, str]]:
        """Return the kind and the path of each part that a part refers to, by id."""
        folder, name = posixpath.split(path)
        return {
            link.attrib["Id"]: (
                posixpath.basename(link.attrib["Type"]),
                posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self._root(posixpath.join(folder, "_rels", f"{name}.rels"))
        }


class Sheet:
    """One sheet. Reading sets `stated_rows`, and the first cells with an `uncomputed` or `stale` formula."""

    def __init__(self, book: Book, path: str) -> None:
        self._book, self._path = book, path
        self.stated_rows: int | None = None
        self.uncomputed: str | None = None
        self.stale: str | None = None

    def rows(self) -> Iterator[list[Cell]]:
        """Yield every row from the first, empty ones included."""
        from openpyxl.utils import column_index_from_string

        done = 0
        for row in self._book.stream(self._path, "row", "dimension"):
            if _tag(row) == "dimension":
                last = _REFERENCE.fullmatch(row.get("ref", "").rpartition(":")[2])
                self.stated_rows = int(last[2]) if last else None
                continue
            number = int(float(row.get("r", done + 1)))
            if number <= done:
                raise ValueError(f"row {number} comes after row {done}")
            yield from ([] for _ in range(done + 1, number))
            cells: list[Cell] = []
            done, column = number, 0
            for cell in row:
                if _tag(cell) == "c":
                    place = cell.get("r")
                    column = column_index_from_string(place.rstrip("0123456789")) if place else column + 1
                    if (value := self._value(cell, place or f"{column} of row {number}")) != "":
                        cells += [""] * (column - len(cells))
                        cells[column - 1] = value
            yield cells

    def _value(self, cell: Element, place: str) -> Cell:
        book, kind = self._book, cell.get("t", "n")
        parts = {_tag(part): part for part in cell}
        if kind == "inlineStr" and "is" in parts:
            return _text(parts["is"])
        text = (parts["v"].text or "") if "v" in parts else ""
        if "f" in parts and (book.stale or (not text and kind != "str")):
            if not text or (kind in ("n", "b") and not float(text)):  # 0 is what writers put for "unknown"
                self.uncomputed = self.uncomputed or place
                return float("nan") if text else ""
            self.stale = self.stale or place
        if not text:
            return ""
        if kind == "s":
            return book.strings[int(text)]
        if kind == "b":
            return int(text not in _FALSE)
        if kind == "d":
            return re.sub(r"\.0+$", "", text.replace("T", " ").strip())
        if kind != "n":
            return text
        is_duration = book.time_styles.get(int(cell.get("s") or 0))
        if is_duration is not None:
            return book.serials.read(text.strip(), is_duration)
        if int(cell.get("s") or 0) in book.whole_styles and float(text) % 1:
            return ShownWhole(repr(float(text)))
        # Spreadsheets pad a typed number to 17 digits. The shortest ones give it back.
        return int(text) if text.lstrip("-").isdigit() else Written(repr(float(text)))


def _whole_styles(root: Element) -> set[int]:
    """Return the styles that show a number without its fraction."""
    own = {f.get("numFmtId") for f in root.iterfind("{*}numFmts/{*}numFmt") if f.get("formatCode") == "0"}
    return {i for i, xf in enumerate(root.iterfind("{*}cellXfs/{*}xf")) if xf.get("numFmtId") in {"1", *own}}


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _text(item: Element) -> str:
    """Join the runs of a string, without its phonetic guide."""
    runs = [*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")]
    return "".join(run.text or "" for run in runs).replace("_x005F_", "_")


def _time_styles(styles: Element) -> dict[int, bool]:
    """Return the styles that show a number as a time, each with whether that is a duration."""
    from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format

    formats = dict(BUILTIN_FORMATS)
    for entry in styles.iterfind("{*}numFmts/{*}numFmt"):
        formats[int(entry.attrib["numFmtId"])] = entry.get("formatCode", "")
    codes = (formats.get(int(style.get("numFmtId", 0))) for style in styles.iterfind("{*}cellXfs/{*}xf"))
    return {i: bool(is_timedelta_format(code)) for i, code in enumerate(codes) if is_date_format(code)}
