"""Text as editors and spreadsheets save it."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

Row = tuple[str, dict[str, Any]]
"""Where a row stands, for errors, and its cells by column."""

_MOST_BYTES = 2 << 30
_LONGEST_CELL = 1_000_000  # Characters, which is nearly a day of speech.
_LONGEST_LINE = 16 * _LONGEST_CELL  # With room for a transcript's escapes and alignments.
_HIGHEST_RATIO = 200  # Real manifests shrink by 5 to 50 times.
_ANY_RATIO_BYTES = 16 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _check_size(path: Path, size: int) -> None:
    if size > _MOST_BYTES:
        raise ValueError(f"{path} holds more than {_MOST_BYTES >> 30} GiB of text; split it")


def _unzipped(path: Path, file: BinaryIO) -> bytearray:
    content = bytearray()
    try:
        with gzip.open(file) as zipped:
            while piece := zipped.read(1 << 20):
                content += piece
                _check_size(path, len(content))
                if len(content) > _ANY_RATIO_BYTES + _HIGHEST_RATIO * file.tell():
                    raise ValueError(f"{path} unpacks to more than {_HIGHEST_RATIO} times its size; unpack it first")
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short ({error})") from None
    return content


def _content(path: Path) -> bytes | bytearray:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    _check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(4)
        file.seek(0)
        if head in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"):
            raise ValueError(f"{path} is a workbook, an archive or a Parquet table; save it as CSV in UTF-8")
        return _unzipped(path, file) if head.startswith(b"\x1f\x8b") else file.read()


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, gzipped or not, with any line ends. A legacy code page is refused as ambiguous."""
    content = _content(path)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: the byte 0x{content[error.start]:02x} is not {encoding}; save the file as UTF-8"
        ) from None
    return re.sub(r"(?<!\r)\r++\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")


def _too_long(what: str, text: str, most: int) -> ValueError:
    return ValueError(
        f"{what} has {len(text):,} characters, and the limit is {most:,}; give each utterance its own row"
    )


def check_cell(cell: str, field: str, where: str) -> None:
    if len(cell) > _LONGEST_CELL:
        raise _too_long(f"{where}: the {field}", cell, _LONGEST_CELL)


def check_lines(lines: Iterable[tuple[int, str]], path: Path) -> None:
    for number, line in lines:
        if len(line) > _LONGEST_LINE:
            raise _too_long(f"{path}, line {number}: the line", line, _LONGEST_LINE)


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    return ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip())
