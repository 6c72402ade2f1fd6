"""The rows of CSV and TSV manifests."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from torch_robust.data.manifests.columns import is_header
from torch_robust.data.manifests.text import Row

_HEADER_WITHIN = 20  # Lines of title or comment that may stand above the header.
_QUOTED = r'"(?:[^"\n]|"")*+"|"(?:[^"\t]|"")*+"'  # A quoted cell may hold tabs or line ends, but both mean whole rows.
_ESCAPED = r'"(?=[^\t\n]*"")(?:[^"\t\n]|"")*+"'


def _header_candidates(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines[:_HEADER_WITHIN], 1):
        for delimiter in "\t,;|":
            yield number, delimiter, next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])


def _find_header(path: Path, lines: list[str], needs_text: bool) -> tuple[int, str, list[str]]:
    """The header's line, counted from 1, its delimiter and its cells. One that names a text is preferred."""
    for with_text in (True, needs_text):
        for number, delimiter, cells in _header_candidates(lines):
            if is_header(cells, with_text):
                if repeated := [name for name in cells if name.strip() and cells.count(name) > 1]:
                    raise ValueError(f"{path}, line {number}: the column {repeated[0]!r} appears twice")
                return number, delimiter, cells
    wanted = "path and text" if needs_text else "path"
    raise ValueError(f"{path}: no header row with {wanted} in its first {_HEADER_WITHIN} lines")


def _escape_bare_quotes(text: str, header: str) -> str:
    """Many TSV writers escape nothing, so a quote that does not enclose its whole cell belongs to the text.

    In Common Voice even one that does is text, unless doubled quotes inside show that the cell was escaped.
    """
    quoted = _ESCAPED if {"client_id", "sentence"} <= set(header.split("\t")) else _QUOTED

    def escaped(cell: re.Match[str]) -> str:
        return cell[0] if cell["bare"] is None else '"' + cell["bare"].replace('"', '""') + '"'

    return re.sub(rf'(?<![^\t\n]) *(?:(?:{quoted}) *(?![^\t\n])|(?P<bare>"[^\t\n]*))', escaped, text)


def delimited_rows(path: Path, text: str, needs_text: bool = True) -> Iterator[Row]:
    """The rows under the first line that names a path and a text; that line also tells the delimiter."""
    lines = text.split("\n")
    header_line, delimiter, header = _find_header(path, lines, needs_text)
    body = "\n".join(lines[header_line:])
    if delimiter == "\t":
        body = _escape_bare_quotes(body, lines[header_line - 1])
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    named = max(place for place, name in enumerate(header) if name.strip()) + 1
    while True:
        where = f"{path}, line {header_line + reader.line_num + 1}"
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            raise ValueError(f"{where}: {error}; check its quotes") from None
        # A cell may span lines, but one that holds whole rows comes from a quote that was never closed.
        if any(delimiter in cell.partition("\n")[2] or cell.endswith("\n") for cell in cells):
            raise ValueError(f"{where}: a quote opens here and is not closed on this line")
        if not any(cell.strip() for cell in cells) or is_header(cells) or cells == header:
            continue
        if any(cell.strip() for cell in cells[named:]):
            raise ValueError(f"{where}: {len(cells)} cells under {named} columns; quote cells that hold {delimiter!r}")
        yield where, dict(zip(header, cells, strict=False))
