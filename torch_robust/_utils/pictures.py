"""Figures that show a method at work."""

import io
import warnings
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from torch_robust._utils.files import atomic
from torch_robust._utils.text import printable

_OWN_SCALES = {
    "mask": ("gray", 0, 1, ""),
    "uncertainty": ("Blues", 0, 4, ": the standard deviation, from 0 (white) to 4 nats"),
}


def verbatim(text: str) -> str:
    """A user's text, which Matplotlib must not take for a formula."""
    return printable(text).replace("$", r"\$")


def as_png(figure: Figure) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # A name in another script is no fault of the run.
        figure.savefig(file, format="png", dpi=100, metadata={"Software": "torch-robust"})
    return file.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(as_png(figure))


def spectrograms(panels: Mapping[str, Tensor], seconds: float) -> Figure:
    """``(time, bands)`` log mel, one above the other on one colour scale. "mask" and "uncertainty" have their own."""
    figure = Figure(figsize=(8, 0.4 + 1.5 * len(panels)), layout="constrained")
    rows = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    top = max(float(cells.max()) for name, cells in panels.items() if name not in _OWN_SCALES)
    for axes, (name, cells) in zip(rows, panels.items(), strict=True):
        colours, low, high, remark = _OWN_SCALES.get(name, ("magma", top - 14, top, ""))
        extent = 0, max(seconds, 0.01), 0, cells.shape[1]
        image = cells.T.numpy(force=True)
        axes.imshow(image, origin="lower", aspect="auto", cmap=colours, vmin=low, vmax=high, extent=extent)
        axes.set_title(verbatim(name) + remark, loc="left", fontsize=10)
        axes.set_ylabel("mel band")
    figure.axes[-1].set_xlabel("seconds")
    return figure


def draw_waveforms(panels: Mapping[str, Tensor], states: Tensor, segment: int, sample_rate: int, path: Path) -> None:
    """Waveforms one above the other; the last is marked with the state of each segment."""
    figure = Figure(figsize=(8, 0.4 + 1.6 * len(panels)), layout="constrained")
    rows = figure.subplots(len(panels), sharex=True, sharey=True)
    for axes, (name, samples) in zip(rows, panels.items(), strict=True):
        times = [index / sample_rate for index in range(len(samples))]
        axes.plot(times, samples.numpy(force=True), linewidth=0.5)
        axes.set_title(verbatim(name), loc="left", fontsize=10)
    axes = figure.axes[-1]
    visited, counts = states.unique_consecutive(return_counts=True)
    for state, first in zip(visited.tolist(), (counts.cumsum(0) - counts).tolist(), strict=True):
        start = first * segment / sample_rate
        axes.axvline(start, color="gray", linestyle="--", linewidth=0.7)
        axes.text(start, 0.97, f" {state + 1}", va="top", fontsize=8, transform=axes.get_xaxis_transform())
    axes.set_xlabel("seconds")
    save_figure(figure, path)
