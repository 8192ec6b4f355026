"""A table of numbers in text, as people and spreadsheets save it. One that can be read in two ways is refused."""

import csv
import re

import numpy as np
from numpy.typing import NDArray

from bpp.runtime.errors import InputError, require

_COMMENT = re.compile(r"(?<!#)#(?![A-ZÀ-Ü/0]+[!?]|N/[AD]|NV|##+(?:[,;\t]|$)).*")
"""A spreadsheet's #DIV/0! is no comment."""
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(\s\d{3})+([.,]\d+)?")
_WHOLE = re.compile(r"[-+]?\d+")
_NUMERAL = re.compile(r"[-+−]?([\d.,]+(e[-+−]?\d+)?|nan|inf)", re.IGNORECASE)
_LONGEST_LINE = 100_000

Rows = list[tuple[int, list[str]]]
"""Each with the number of its line."""


def parse_table(text: str) -> NDArray[np.float64]:
    rows, delimiter = _split(_without_title(text))
    rows = _without_labels(_without_margins(rows))
    values = []
    for number, cells in rows:
        values.append([_number(cell, number) for cell in cells])
        require(len(cells) == len(values[0]), f"line {number}: {len(cells)} numbers where {len(values[0])} are due")
    # Where all cells have the mark, both readings differ only by a factor.
    marked = {cell for _, cells in rows for cell in cells if not _WHOLE.fullmatch(cell)}
    # Where commas part the cells, a point is a decimal one.
    if marked and all(_THOUSANDS.fullmatch(cell) and (delimiter != "," or "," in cell) for cell in marked):
        require(
            not any(_WHOLE.fullmatch(cell) and 0 < abs(float(cell)) < 1000 for _, cells in rows for cell in cells),
            f"{min(marked)} may hold a thousands mark or a decimal one; "
            "save it without thousands marks, or with the same decimals in every cell",
        )
    return np.array(values)


def _without_title(text: str) -> str:
    """The text with the lines of words above the table blanked.

    A line with a cell for each column stays, and is refused later: it may be a row with a slip in it, or name columns
    that are no kernel's. So do pandas' and R's labels, which are understood later.
    """
    lines = text.splitlines()
    count = next((index for index, line in enumerate(lines) if not _is_words(line)), 0)
    titles = [index for index in range(count) if _COMMENT.sub("", lines[index]).strip(" \t,;")]
    if not titles:
        return text
    rows, delimiter = _split("\n".join([""] * count + lines[count:]))
    width = max(sum(map(bool, cells)) for _, cells in rows)
    for index, line in enumerate(lines[:count]):  # with the empty rows among and below them
        unquoted = re.sub(r'"([^"]*)"', lambda quoted: re.sub(r"[,;\t]", " ", quoted[1]), line)
        cells = [cell.strip() for cell in unquoted.split(delimiter or None) if cell.strip()]
        is_row = len(cells) == width > 1 and (
            any(map(_NUMERAL.fullmatch, cells)) or (delimiter and " " not in "".join(cells))
        )
        is_labels = len(cells) == width - 1 > 1 and delimiter and unquoted.startswith(delimiter)
        lines[index] = line if is_row or is_labels else ""
    return "\n".join(lines)


def _is_words(line: str) -> bool:
    """Whether it is empty, or has letters and is at most half numbers."""
    words = re.findall(r'[^\s,;"]+', _COMMENT.sub("", line))
    numbers = sum(bool(_NUMERAL.fullmatch(word)) for word in words)
    return not words or (2 * numbers <= len(words) and any(letter.isalpha() for letter in line))


def _split(text: str) -> tuple[Rows, str]:
    lines = text.replace("−", "-").splitlines()
    require(max(map(len, lines), default=0) <= _LONGEST_LINE, f"a line has over {_LONGEST_LINE:,} characters")
    kept = [(number, _COMMENT.sub("", line)) for number, line in enumerate(lines, start=1)]
    kept = [(number, line) for number, line in kept if line.strip(" ") and not line.lower().startswith("sep=")]
    body = "\n".join(line.strip().strip(";,") for _, line in kept)
    parts = re.sub(r'"[^"\n]*"', "q", body)
    spaced = re.search(r"[\d.q][^\S\n]+[-+\d.q]", parts)
    # A comma is a decimal mark if something else parts the numbers, or if quotes enclose it.
    commas = "," in parts and (not spaced or re.search(r",\s|\s,|\.\d*,", parts) or not re.search(r"\d,\d", parts))
    mark = ";" if ";" in parts else "," if commas else "\t" if "\t" in parts else ""
    mark = mark or ("," if not spaced and any("," in re.sub('"[^"]*"', "", line) for _, line in kept) else "")
    rows = []
    for number, line in kept:
        try:
            cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True)) if mark else [line.rstrip(";, ")]
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
        rows.append((number, [part for cell in cells for part in _parts(cell.strip(), bool(mark), number)]))
    return rows, mark


def _parts(cell: str, delimited: bool, line: int) -> list[str]:
    require(
        not (delimited and _SPACED_THOUSANDS.fullmatch(cell)),
        f"line {line}: {cell[:40]} may be one number with a thousands space, or several; save it without that",
    )
    return [part.strip('"') for part in cell.split()] or [""]


def _without_margins(rows: Rows) -> Rows:
    """A spreadsheet saves the empty cells round a table. They are also what is left of an emptied row or column."""
    filled = [(row, column) for row, (_, cells) in enumerate(rows) for column, cell in enumerate(cells) if cell]
    require(filled, "it holds no numbers")
    top, bottom = filled[0][0], filled[-1][0] + 1
    left, right = min(column for _, column in filled), max(column for _, column in filled) + 1
    height, width = bottom - top, right - left
    spare = min(len(cells) for _, cells in rows[top:bottom]) > width, len(rows) > height
    # One that is empty on both axes lies within a larger sheet.
    require(
        spare != (height > width, width > height) or height == width,
        f"it has {height} rows of {width} numbers, and an empty {'column' if spare[0] else 'row'} beside them; "
        "fill that with 0 if it belongs to the table, or else remove it",
    )
    return [(number, cells[left:right]) for number, cells in rows[top:bottom]]


def _without_labels(rows: Rows) -> Rows:
    """pandas and R label the rows and the columns. With an empty corner that is certain, and else it only may be."""
    header, index = rows[0][1], [cells[0] if cells else "" for _, cells in rows]
    if header[:1] == [""] and _counts(index[1:]) and (_counts(header[1:]) or all(h[:1].isalpha() for h in header[1:])):
        return [(number, cells[1:]) for number, cells in rows[1:]]
    for labels, other, name in ((header, index, "row may be a header"), (index, header, "column may be an index")):
        require(
            not (len(labels) > 2 and len(other) > 1 and _counts(labels)),
            f"its first {name}, as it counts {labels[0]} to {labels[-1]}; "
            f"remove it, or write {labels[0]}.0 if it belongs to the table",
        )
    return rows


def _counts(cells: list[str]) -> bool:
    return bool(cells) and any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))


def _number(cell: str, line: int) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        marks = "; remove any thousands marks" if re.fullmatch(r"[-+]?\d[\d.,'’]+", cell) else ""
        found = repr(cell[:40]) if cell else "an empty cell"
        raise InputError(f"line {line}: {found} is not a number, and the file must hold only those{marks}") from None
