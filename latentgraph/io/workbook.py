"""Spreadsheets. A sheet has titles, totals and notes as a CSV file has, so it is read as one."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from typing import IO, Any
from xml.etree import ElementTree

from latentgraph._utils.notices import listing
from latentgraph.io.records import Options, Table, as_damage
from latentgraph.io.text.delimited import open_delimited

#: A sheet is held whole, at 32 bytes for each cell of its extent, filled or not.
_LARGEST_SHEET = 50_000_000
#: The limit for a sheet of which under a hundredth is filled, as one stray cell makes it.
_LARGEST_SPARSE_SHEET = 5_000_000
_BLOCK_CELLS = 1 << 18
#: The column letters and row number of an xlsx cell that is not empty.
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br=["\']([A-Z]{1,3})(\d{1,9})[^>]*(?<!/)>(?!</)')
#: A number that was typed as text, with a decimal comma.
_COMMA_NUMBER = re.compile(r"[-+(\s$€£]*[\d.\s]*,?\d*(e[-+]?\d+)?[\s%€)]*", re.IGNORECASE)


@dataclass(frozen=True)
class _Extent:
    """The rows and columns up to a sheet's last filled cells, and how many cells are filled."""

    height: int = 0
    width: int = 0
    filled: int = 0


def open_workbook(stream: IO[bytes], source: str, options: Options) -> Table:
    """Open one sheet of an xlsx, xls or ods file."""
    from python_calamine import CalamineError, CalamineWorkbook

    with as_damage(CalamineError, ElementTree.ParseError, KeyError):
        extents = _extents(stream)
        if "content.xml" in extents:
            _check_extent(extents.pop("content.xml"), f"{source}: a sheet")
        stream.seek(0)
        sheet = _chosen_sheet(CalamineWorkbook.from_filelike(stream), extents, source, options)
    if not sheet.height:
        raise ValueError(f"{source} is empty.")
    # Numeric cells are written with a decimal point, so numbers in text cells are given one too.
    text = _csv_blocks(sheet, source, decimal_comma=options.decimal == ",")
    options = replace(options, delimiter=",", decimal=options.decimal and ".")
    return open_delimited(next(text), text, source, options)


def _chosen_sheet(book: Any, extents: dict[str, _Extent], source: str, options: Options) -> Any:
    """Load the sheet that the user named, or else the visible one with the most filled cells."""
    from python_calamine import SheetVisibleEnum

    def count_filled(name: str) -> int:
        if extents:
            return extents.get(name, _Extent()).filled
        return sum(len(row) - row.count("") for row in book.get_sheet_by_name(name).to_python())

    titles, name = book.sheet_names, options.sheet
    if name is not None and name not in titles:
        raise ValueError(f"{source} has no sheet {name!r}, only {listing(titles)}.")
    if not titles:
        raise ValueError(f"{source} is empty.")
    if name is None:
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        name = shown[0] if len(shown) == 1 else max(shown or titles, key=count_filled)
        if len(titles) > 1:
            text = f"{source}: read the fullest visible sheet, {name!r}, of {listing(titles)}"
            options.tell("sheet", f"{text} (--sheet).")
    _check_extent(extents.get(name, _Extent()), f"{source}: the sheet {name!r}")
    return book.get_sheet_by_name(name)


def _check_extent(extent: _Extent, which: str) -> None:
    """Refuse a sheet that is too large to load. ``which`` names it in the error."""
    size = extent.height * extent.width
    is_sparse = extent.filled < size / 100
    if size > (_LARGEST_SPARSE_SHEET if is_sparse else _LARGEST_SHEET):
        remedy = "Delete the stray cells far from the table." if is_sparse else "Save it as CSV."
        raise ValueError(
            f"{which} extends over {extent.height:,} rows and {extent.width:,} columns, with "
            f"{extent.filled:,} cells filled, which is too large to hold. {remedy}"
        )


def _extents(stream: IO[bytes]) -> dict[str, _Extent]:
    """Measure each sheet without loading it. The size that a file declares may be wrong.

    For an ods file there is only the largest sheet, under the key "content.xml". An xls sheet is
    never too large, and is not measured.
    """
    if stream.read(2) != b"PK":
        return {}
    with zipfile.ZipFile(stream) as archive:
        parts = archive.namelist()
        if "content.xml" in parts:
            return {"content.xml": _ods_extent(archive.open("content.xml"))}
        if "xl/workbook.xml" not in parts:
            return {}
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "").lstrip("/") for link in links}
        found = {}
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        for sheet in book.iterfind(".//{*}sheet"):
            target = targets.get(_attribute(sheet, "id"), "").removeprefix("xl/")
            if f"xl/{target}" in parts:
                found[sheet.get("name", "")] = _xlsx_extent(archive.open(f"xl/{target}"))
        return found


def _xlsx_extent(part: IO[bytes]) -> _Extent:
    """Measure a sheet by scanning its XML."""
    height, letters, filled, rest = 0, b"A", 0, b""
    while piece := part.read(1 << 22):
        text, mark, rest = (rest + piece).rpartition(b"</")
        text, rest = text + mark, rest[-(1 << 10) :]
        # Searching every cell is slow. The last ones give the extent, unless a cheaper search
        # finds a column with more letters or a later first letter.
        found = _FILLED_CELL.findall(text[-(1 << 14) :])
        letters = max([letters, *(name for name, _ in found)], key=_column_number)
        length, next_letter = len(letters), letters[0] + 1
        further = rb" r=.(?:[A-Z]{%d}|[%c-\[][A-Z]{%d}\d)" % (length + 1, next_letter, length - 1)
        if not found or re.search(further, text):
            found = _FILLED_CELL.findall(text)
            letters = max({letters, *(name for name, _ in found)}, key=_column_number)
        height = max(height, int(found[-1][1]) if found else 0)
        filled += (text.count(b"v>") + text.count(b"is>")) // 2  # values and inline strings
    return _Extent(height, _column_number(letters), filled)


def _column_number(letters: bytes) -> int:
    """The number of a spreadsheet column: 1 for A, 27 for AA."""
    return reduce(lambda count, letter: 26 * count + letter - ord("A") + 1, letters, 0)


def _ods_extent(part: IO[bytes]) -> _Extent:
    """Measure the largest sheet. An ods file writes equal rows and cells once, with a count."""
    largest, extent, row = _Extent(), _Extent(), 0
    for _, element in ElementTree.iterparse(part):
        if element.tag.endswith("}table-row"):
            count, column, last, filled = int(_attribute(element, "rows-repeated") or 1), 0, 0, 0
            for cell in element:
                column += (span := int(_attribute(cell, "columns-repeated") or 1))
                if _attribute(cell, "value-type"):
                    last, filled = column, filled + span * count
            row += count
            if filled:
                extent = _Extent(row, max(extent.width, last), extent.filled + filled)
            element.clear()
        elif element.tag.endswith("}table"):
            largest = max(largest, extent, key=lambda extent: extent.height * extent.width)
            extent, row = _Extent(), 0
    return largest


def _attribute(element: ElementTree.Element, ending: str) -> str | None:
    """The value of the attribute whose name ends so, in whatever namespace."""
    return next((v for k, v in element.items() if k.endswith((f"}}{ending}", f"-{ending}"))), None)


def _rows(sheet: Any, source: str) -> Iterator[list[Any]]:
    """The sheet's rows, or an error that names the one with a cell that Python cannot hold."""
    number = 1
    try:
        for row in sheet.iter_rows():
            yield row
            number += 1
    except (OverflowError, ValueError):
        raise ValueError(
            f"{source}, row {number} of the sheet {sheet.name!r}: a cell is formatted as a date or "
            "a duration, but its value is out of range for one. Format it as a number."
        ) from None


def _csv_blocks(sheet: Any, source: str, *, decimal_comma: bool) -> Iterator[bytes]:
    """Yield the sheet as blocks of CSV lines."""

    def text_of(cell: Any) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0")
        text = " ".join(str(cell).splitlines())
        if decimal_comma and isinstance(cell, str) and _COMMA_NUMBER.fullmatch(text[:100]):
            return _with_decimal_point(text)
        return text

    rows = _rows(sheet, source)
    while some := list(islice(rows, max(_BLOCK_CELLS // sheet.width, 64))):
        block = io.StringIO()
        csv.writer(block, lineterminator="\n").writerows(map(text_of, row) for row in some)
        yield block.getvalue().encode()


def _with_decimal_point(text: str) -> str:
    """Rewrite 1.234,5 as 1234.5. A date such as 31.01.2024 stays as it is."""
    return re.sub(r"(?<=\d)\.(?=\d{3}(?!\d))", "", text).replace(",", ".")
