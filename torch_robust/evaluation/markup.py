"""What the reports share. Each is one file with its pictures and sounds inside, and no script."""

import base64
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jinja2
import soundfile
from torch import Tensor

from torch_robust._utils.files import atomic

_PEAK = 0.9


class Table(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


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


def write_html(path: Path, template: Path, **values: object) -> None:
    loader = jinja2.FileSystemLoader([template.parent, Path(__file__).parent])
    # Escaping is automatic, so no name or transcript can become markup.
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    text = environment.get_template(template.name).render(values)
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")
