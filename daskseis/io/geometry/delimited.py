"""Text tables as people and spreadsheets save them: any usual encoding, separator and decimal mark."""

from __future__ import annotations

import codecs
import csv
import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from daskseis.errors import DaskseisError
from daskseis.io import access
from daskseis.io.access import File
from daskseis.io.traces import METRES

LENGTHS = (
    METRES
    | dict.fromkeys(("metres", "meters", "metre", "meter", "masl", "mamsl"), 1.0)
    | dict.fromkeys(("feet", "foot", "ift"), METRES["ft"])
    | dict.fromkeys(("ftus", "usfeet", "ussurveyfeet", "ussurveyfoot", "sft"), METRES["usft"])
    | dict.fromkeys(("inch", "inches"), METRES["in"])
    | dict.fromkeys(("kilometres", "kilometers"), METRES["km"])
    | dict.fromkeys(("centimetres", "centimeters"), METRES["cm"])
    | dict.fromkeys(("millimetres", "millimeters"), METRES["mm"])
    | dict.fromkeys(("yd", "yards"), 3 * METRES["ft"])
    | {"dm": 1 / 10}
)
_LARGEST = 1 << 30
_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "--", "#n/a", "?"}
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[., '\u2019])\d{3}((?P=mark)\d{3})*(?P<rest>(?!(?P=mark))[.,]\d*)?"
)
_COMMENT = ("#", "//", "%", "!")


@dataclass(frozen=True)
class Row:
    """The cells of one line, trimmed."""

    line: int
    cells: list[str]
    comment: bool = False


def read_lines(path: str) -> list[str]:
    """The lines of a text file. Without a byte-order mark it is UTF-8 if it can be, and else Western."""
    file = File.at(os.fspath(path))
    with file.open() as handle:
        file = file.unzipped() if handle.read(3) == access.GZIP else file
    with file.open() as handle:
        if (size := access.length(handle)) > _LARGEST:
            raise DaskseisError(f"{path} is over 1 GiB, too large for a geometry table. Check the name.")
        raw = access.read_at(handle, 0, size)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DaskseisError(f"{path} is a workbook. Save it as CSV, or pass pandas.read_excel(...) instead.")
    head = raw[:400]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 3 * head.count(0) > len(head):
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if len(re.findall("[\0-\x08\ufffd]", text[:4000])) > min(len(text), 4000) / 10:
        raise DaskseisError(f"{path} is not text. Geometry comes from SPS files or station tables.")
    if not text.strip():
        raise DaskseisError(f"{path} is empty. Export it again.")
    return re.split(r"\r*\n|\r", text.replace("\0", " "))


def clean(cell: str) -> str:
    """A cell without padding, typographic signs or a spreadsheet's marks for text."""
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\u2060]", "", unicodedata.normalize("NFKC", cell))
        cell = re.sub("^\\s*[\u2212\u2013]", "-", cell)
    cell = cell.strip()
    if negative := re.fullmatch(r"\((\d[\d., ]*)\)|(\d[\d., ]*)-", cell):
        return f"-{negative[1] or negative[2]}"
    if quoted := re.fullmatch(r"""=?"(.*)"|'(.*)'|'(.*)""", cell):
        return next(group for group in quoted.groups() if group is not None).strip()
    return cell


def is_number(cell: str) -> bool:
    """Whether a cell is a number, in some country."""
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says so."""
    return cell.lower() in _MISSING


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        return [clean(cell) for cell in re.findall(r'"[^"]*"|[^ \t]+(?: [(\[][A-Za-z. ]+[)\]])?', line)]
    try:
        return [clean(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _separator(lines: list[str]) -> str:
    """Tabs, semicolons and bars are there to separate. Commas and spaces may be parts of numbers."""
    sample = [line for line in lines if re.search(r"\d", line) and not line.lstrip().startswith(_COMMENT)][
        -200:
    ]

    def numbers(separator: str) -> int:
        rows = [_split(line, separator) for line in sample]
        return sum(sum(map(is_number, row)) for row in rows if len(row) > 1)

    for separator in ";|\t":
        having = [line for line in sample if separator in line.strip()]
        if 2 * len(having) >= len(sample) and numbers(separator):
            rows = [_split(line.rstrip(), separator) for line in having]
            # Tabs that only line up columns come in runs, or mixed with spaces.
            mixed = any(
                re.fullmatch(r"[-+\d.,]+( +[-+\d.,]+)+", c) and not is_number(c) for r in rows for c in r
            )
            ragged = len({len(row) for row in rows}) > 1 and len({sum(map(bool, row)) for row in rows}) == 1
            return " " if separator == "\t" and (mixed or ragged) else separator
    return max(", ", key=numbers)


def split_rows(lines: list[str]) -> tuple[list[Row], str]:
    """The rows that hold anything, and the separator."""
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0])
    separator = declared[1] if declared and declared[1] in ",;|\t " else _separator(lines)
    rows, held = [], ""
    for number, line in enumerate(lines, 1):
        line = held + line
        # A quoted cell may hold line breaks.
        if (
            line.count('"') % 2
            and re.search(rf'(^|{re.escape(separator)})"[^"]*$', line.replace('""', ""))
            and number < len(lines)
        ):
            held = line + " "
            continue
        held = ""
        comment = line.lstrip().startswith(_COMMENT) and not line.lstrip().upper().startswith("#N/A")
        cells = _split(line.lstrip(" \t#/%!") if comment else line, separator)
        if comment and line.lstrip()[1:].lstrip(" ").startswith(separator) and separator != " ":
            cells = _split(line, separator)  # "#" heads a column of row numbers.
        if any(cells) and not re.fullmatch(r"[-=+|:_ \t]{3,}", line):
            rows.append(Row(number, cells, comment))
    return rows, separator


class Numbers:
    """Reads the numbers of one table, whose cells show between them which sign is the decimal mark."""

    def __init__(self, cells: Sequence[str], separator: str) -> None:
        self.decimal: set[str] = set()
        self.grouping: set[str] = set()
        for cell in cells:
            plain, grouped = _PLAIN.fullmatch(cell), _GROUPED.fullmatch(cell)
            if plain and not grouped:
                self.decimal.update(mark for mark in ".," if mark in cell)
            elif grouped and not plain:
                self.grouping.add(grouped["mark"])
                self.decimal.update((grouped["rest"] or "")[:1])
        if not self.decimal and not self.grouping:
            self.decimal = {".", ","} if separator == ";" else {"."}
        if separator == "," and self.decimal == {"."} and any("." in cell for cell in cells):
            self.grouping.add(",")

    def read(self, cell: str) -> float:
        """The value of a cell; NaN if it is empty. A ValueError says what else it is."""
        plain, grouped = _PLAIN.fullmatch(cell), _GROUPED.fullmatch(cell)
        if plain and grouped:  # Such as 1,234.
            mark = grouped["mark"]
            if (mark in self.decimal) == (mark in self.grouping):
                raise ValueError(
                    f"which may have a decimal or a thousands mark. Write it as {cell.replace(mark, '')} or "
                    f"{cell}0"
                )
            grouped = grouped if mark in self.grouping else None
        if grouped:
            return float(cell.replace(grouped["mark"], "").replace(",", "."))
        if plain and abs(value := float(cell.replace(",", ".").lower().replace("d", "e"))) < 1e30:
            return value
        if is_missing(cell):
            return float("nan")
        raise ValueError("not a number. Correct or remove it")
