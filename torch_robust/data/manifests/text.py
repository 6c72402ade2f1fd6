"""Text as editors and spreadsheets save it."""

import gzip
import json
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

Row = tuple[str, dict[str, Any]]
"""Where a row stands, for errors, and its cells by column."""
Edit = Callable[[dict[str, Any]], None]
"""Changes a row's cells in place."""

_MOST_BYTES = 2 << 30
_LONGEST_CELL = 1_000_000  # Characters, which is nearly a day of speech.
_LONGEST_LINE = 16 * _LONGEST_CELL  # With room for a transcript's escapes and alignments.
_HIGHEST_RATIO = 200  # Real manifests shrink by 5 to 50 times.
_ANY_RATIO_BYTES = 16 << 20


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
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        byte = error.object[error.start]
        raise ValueError(
            f"{path}, line {line}: the byte {byte:#04x} is not {error.encoding}; save the file as UTF-8"
        ) from None
    return re.sub(r"(?<!\r)\r++\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")


def check_length(text: str, what: str, where: str, most: int = _LONGEST_CELL) -> None:
    if len(text) > most:
        raise ValueError(
            f"{where}: the {what} has {len(text):,} characters, and the limit is {most:,}; "
            "give each utterance its own row"
        )


def check_lines(lines: Iterable[tuple[int, str]], path: Path) -> None:
    number, longest = max(lines, key=lambda line: len(line[1]), default=(1, ""))
    check_length(longest, "line", f"{path}, line {number}", _LONGEST_LINE)


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    return ((number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip())
