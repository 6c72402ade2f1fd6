"""Tables for the terminal, for spreadsheets and for reports. A report is one file, with its sounds and no script."""

import base64
import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import soundfile
from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from torch import Tensor

from torch_robust._utils.files import atomic
from torch_robust._utils.text import printable

_PEAK = 0.9


class Table(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    texts: int = 1
    """So many columns hold text, and the rest figures."""


def _for_terminal(table: Table) -> RichTable:
    title = printable(table.title)
    shown = RichTable(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, min_width=len(title))
    for index, heading in enumerate(table.headings):
        shown.add_column(printable(heading), justify="left" if index < table.texts else "right", no_wrap=True)
    for row in table.rows:
        shown.add_row(*map(printable, row))
    return shown


def print_tables(tables: Sequence[Table], *notes: str) -> None:
    console = Console(markup=False, highlight=False, emoji=False, width=10_000)  # Never shorten a figure to fit.
    console.print(*map(_for_terminal, tables), *notes)


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from reading a cell as a formula, number or truth value."""
    start = cell.lstrip()[:1]
    misread = start and (start in "=+-@.'" or start.isdigit() or cell.lower() in ("true", "false"))
    return f"'{cell}" if misread else cell


def write_csv(path: Path, headings: Iterable[str], rows: Iterable[Iterable[object]], encoding: str = "utf-8") -> None:
    with atomic(path) as temporary, temporary.open("w", -1, encoding, "backslashreplace", newline="") as file:
        table = csv.writer(file)
        table.writerow(headings)
        for row in rows:
            table.writerow([as_text(cell) if isinstance(cell, str) else cell for cell in row])


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def players(sounds: Mapping[str, Tensor], sample_rate: int) -> dict[str, str]:
    """All get one gain, so that their levels can be compared."""
    peak = max((float(sound.abs().max()) for sound in sounds.values() if len(sound)), default=0.0)
    urls = {}
    for title, sound in sounds.items():
        file = io.BytesIO()
        soundfile.write(file, (sound * _PEAK / max(peak, 1e-6)).numpy(), sample_rate, "PCM_16", format="WAV")
        urls[title] = data_url("audio/wav", file.getvalue())
    return urls


def write_html(path: Path, template: str, **values: object) -> None:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    # Escaping is automatic, so no name or transcript can become markup.
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    text = environment.get_template(template).render(values)
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")
