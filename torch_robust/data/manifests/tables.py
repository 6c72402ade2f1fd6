"""The rows of CSV and TSV manifests."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from torch_robust.data.manifests.columns import columns_for, meaning
from torch_robust.data.manifests.paths import folders_of, is_file, names_recording
from torch_robust.data.manifests.text import Edit, Row, check_lines

_HEADER_WITHIN = 20  # Lines of title or comment that may stand above the header.
_QUOTED = r'"(?:[^"\n]|"")*+"|"(?:[^"\t]|"")*+"'  # A quoted cell may hold tabs or line ends, but both mean whole rows.
_ESCAPED = r'"(?=[^\t\n]*"")(?:[^"\t\n]|"")*+"'
_ANY_QUOTED = r'"(?:[^"]|"")*+"'
_SUM = r"(\S+ )?((sub-?)?totals?|sum|summe|gesamt|count|average)"
_TOTAL = re.compile(rf"{_SUM}\b(?![./\\_-]\w).*", re.IGNORECASE)
_BARE_TOTAL = re.compile(rf"{_SUM}\W*", re.IGNORECASE)


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])


def _in_quotes(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


class Spreadsheet:
    """The rows under the first line that names a path and a text; that line also tells the delimiter."""

    def __init__(self, path: Path, text: str, needs_text: bool) -> None:
        self.path = path
        self.folders = folders_of(path)
        self.lines = text.split("\n")
        check_lines(enumerate(self.lines, 1), path)
        self.header_line, self.delimiter, self.header = self._find_header(needs_text)
        self._meanings = [meaning(name) for name in self.header if name.strip()]
        self._check_header()
        # In Common Voice even a quote that encloses its cell is text, unless doubled quotes inside show escaping.
        is_common_voice = {"client_id", "sentence"} <= set(self.lines[self.header_line - 1].split("\t"))
        in_tsv = _ESCAPED if is_common_voice else _QUOTED
        self._quoted = in_tsv if self.delimiter == "\t" else _ANY_QUOTED

    def _find_header(self, needs_text: bool) -> tuple[int, str, list[str]]:
        """The header's line, counted from 1, its delimiter and its cells. One that names a text is preferred."""
        for with_text in (True, needs_text):
            for number, line in enumerate(self.lines[:_HEADER_WITHIN], 1):
                for delimiter in "\t,;|":
                    cells = _cells(line, delimiter)
                    if self._is_header(cells, with_text):
                        return number, delimiter, cells
        wanted = "path and text" if needs_text else "path"
        raise ValueError(f"{self.path}: no header row with {wanted} in its first {_HEADER_WITHIN} lines")

    def _is_header(self, cells: list[str], needs_text: bool) -> bool:
        """A row too can hold words such as "sentence" and "clean", but beside the name of a recording."""
        is_named = bool(columns_for(cells, "path") and (columns_for(cells, "text") or not needs_text))
        others = (cell for cell in cells if "." in cell or "/" in cell)
        return is_named and not any(names_recording(cell, self.folders) for cell in others)

    def _check_header(self) -> None:
        if repeated := [name for name in self.header if name.strip() and self.header.count(name) > 1]:
            raise ValueError(f"{self.path}, line {self.header_line}: the column {repeated[0]!r} appears twice")
        for number, line in enumerate(self.lines[: self.header_line - 1], 1):
            cells = _cells(line, self.delimiter)
            if len(cells) > 1 and names_recording(self._path_cell(cells), self.folders):
                raise ValueError(f"{self.path}, line {number}: a row stands above the header; move the header up")

    def _path_cell(self, cells: list[str]) -> str:
        column = self.header.index(columns_for(self.header, "path")[0])
        return cells[column].strip() if column < len(cells) else ""

    def _escape_bare_quotes(self, text: str) -> str:
        """Many TSV writers escape nothing, so a quote that does not enclose its whole cell belongs to the text."""
        cell = rf'(?<![^\t\n]) *(?:(?:{self._quoted}) *(?![^\t\n])|(?P<bare>"[^\t\n]*))'
        return re.sub(cell, lambda found: _in_quotes(found["bare"]) if found["bare"] else found[0], text)

    def _swallows_rows(self, cell: str, lines: slice) -> bool:
        """A cell may span lines, but not through a quote that is never closed, or that closes in a later row."""
        if self.delimiter not in cell.partition("\n")[2] and not cell.endswith("\n"):
            return False
        if _in_quotes(cell) not in "\n".join(self.lines[lines]):
            return True
        return any(names_recording(piece, self.folders) for piece in re.split(f"[\n{self.delimiter}]", cell))

    def _repeats_header(self, cells: list[str], where: str) -> bool:
        """As where tables were joined."""
        path = self._path_cell(cells)
        if (
            ("." in path and path not in self.header)
            or meaning(path) not in self._meanings
            or not self._is_header(cells, needs_text=False)
        ):
            return False
        meanings = [meaning(cell) for cell in cells if cell.strip()]
        if meanings[: len(self._meanings)] != self._meanings[: len(meanings)]:
            raise ValueError(f"{where}: a second header with other columns; give each table its own file")
        return True

    def _is_total(self, cells: list[str]) -> bool:
        """Whether this is a spreadsheet's summary: a label such as "Total", with no recording and no transcript."""
        label = next(cell.strip() for cell in cells if cell.strip())
        if not _TOTAL.fullmatch(label):
            return False
        path = self._path_cell(cells)
        if re.search(r"\.[A-Za-z]\w{1,3}$", path) or is_file(path, self.folders):
            return False
        if label != path and not re.fullmatch(r"([\d.,:]+( \w+)?)?", path):
            return False
        row = dict(zip(self.header, cells, strict=False))
        text = next((row[name].strip() for name in columns_for(row, "text")), "")
        return label == path or not re.match(r"\W*[^\W\d]", text) or bool(_BARE_TOTAL.fullmatch(text))

    def _split(self) -> Iterator[tuple[list[str], slice]]:
        """The cells of each row under the header, and the lines that it takes."""
        body = "\n".join(self.lines[self.header_line :])
        if self.delimiter == "\t":
            body = self._escape_bare_quotes(body)
        reader = csv.reader(io.StringIO(body), delimiter=self.delimiter, skipinitialspace=True)
        first = self.header_line
        try:
            for cells in reader:
                yield cells, slice(first, self.header_line + reader.line_num)
                first = self.header_line + reader.line_num
        except csv.Error as error:
            raise ValueError(f"{self.path}, line {first + 1}: {error}; check its quotes") from None

    def _records(self) -> Iterator[tuple[Row, slice]]:
        named = max(place for place, name in enumerate(self.header) if name.strip()) + 1
        for cells, lines in self._split():
            where = f"{self.path}, line {lines.start + 1}"
            if any(self._swallows_rows(cell, lines) for cell in cells if "\n" in cell):
                raise ValueError(f"{where}: a quote opens here and is not closed on this line")
            if not any(cell.strip() for cell in cells) or self._repeats_header(cells, where) or self._is_total(cells):
                continue
            if any(cell.strip() for cell in cells[named:]):
                raise ValueError(
                    f"{where}: {len(cells)} cells under {named} columns; quote cells that hold {self.delimiter!r}"
                )
            yield (where, dict(zip(self.header, cells, strict=False))), lines

    def rows(self) -> Iterator[Row]:
        return (row for row, _ in self._records())

    def _replace(self, lines: slice, column: str, value: str) -> None:
        """Change one cell. The others keep their spelling, since readers differ over quotes."""
        if re.search(f'["\n{self.delimiter}]|^ ', value):
            value = _in_quotes(value)
        mark = re.escape(self.delimiter)
        after_quote = r" *(?![^\t])" if self.delimiter == "\t" else f"[^{mark}]*"
        cell = f"(?> *(?:{self._quoted}){after_quote}|[^{mark}]*)"
        text = "\n".join(self.lines[lines])
        pattern = f"((?:{cell}{mark}){{{self.header.index(column)}}}){cell}"
        changed = re.sub(pattern, lambda found: found[1] + value, text, count=1)
        self.lines[lines] = changed.split("\n", text.count("\n"))

    def edited(self, edit: Edit) -> str:
        for (_, row), lines in self._records():
            before = dict(row)
            edit(row)
            for column, value in row.items() - before.items():
                self._replace(lines, column, value)
        return "\n".join(self.lines)
