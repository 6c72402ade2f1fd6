"""Text and tables as editors and spreadsheets save them."""

import codecs
import csv
import io
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

Row = tuple[int, dict[str, Any]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEADER_WITHIN = 20  # Lines of title or comment that may stand above the header.


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with any line ends. A legacy code page is ambiguous, so it is refused."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive; save it as CSV in UTF-8")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: the byte 0x{content[error.start]:02x} is not {encoding}; save the file as UTF-8"
        ) from None
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    return ((number, line.strip()) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip())


def json_rows(path: Path) -> Iterator[Row]:
    for number, line in numbered_lines(path):
        try:
            row = json.loads(line)
        except ValueError as error:
            raise ValueError(
                f"{path}, line {number}: not valid JSON ({getattr(error, 'msg', error)}); write one object a line"
            ) from None
        if not isinstance(row, dict):
            raise ValueError(f"{path}, line {number}: expected a JSON object, got {type(row).__name__}")
        yield number, row


def delimited_rows(path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> Iterator[Row]:
    """Rows under the first line that ``is_header`` accepts; that line also tells the delimiter."""
    lines = read_text(path).split("\n")
    headers = (
        (index, delimiter, cells)
        for index, line in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in "\t,;|"
        if is_header(cells := next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), []))
    )
    index, delimiter, header = next(headers, (0, "", []))
    if not header:
        raise ValueError(f"{path}: no header row with {wanted} in its first {_HEADER_WITHIN} lines")
    if repeated := [name for name in header if name.strip() and header.count(name) > 1]:
        raise ValueError(f"{path}, line {index + 1}: the column {repeated[0]!r} appears twice")
    reader = csv.reader(io.StringIO("\n".join(lines[index + 1 :])), delimiter=delimiter, skipinitialspace=True)
    named = max(place for place, name in enumerate(header) if name.strip()) + 1
    while True:
        number = index + 2 + reader.line_num
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}: {error}; check its quotes") from None
        # A cell may span lines, but one that holds whole rows comes from a quote that was never closed.
        if any(delimiter in cell.partition("\n")[2] or cell.endswith("\n") for cell in cells):
            raise ValueError(f"{path}, line {number}: a quote opens here and is not closed on this line")
        if not any(cell.strip() for cell in cells) or is_header(cells):
            continue
        if any(cell.strip() for cell in cells[named:]):
            raise ValueError(
                f"{path}, line {number}: {len(cells)} cells under {named} columns; quote cells that hold {delimiter!r}"
            )
        yield number, dict(zip(header, cells, strict=False))
