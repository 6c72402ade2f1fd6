"""Live audio through a stored model's ONNX step, which is exported once and then kept in the user's cache."""

import contextlib
import functools
import hashlib
import warnings
from pathlib import Path

import numpy as np
import pooch
import torch

from torch_robust._utils import checks, extras, storage
from torch_robust._utils.console import say
from torch_robust._utils.files import atomic
from torch_robust._utils.fingerprint import fingerprint, source_digest
from torch_robust.frontends.base import dry_share
from torch_robust.frontends.exporting import LIBRARIES, runner
from torch_robust.frontends.exporting.graphs import STEP_RATES, Step
from torch_robust.frontends.loading import RECOMMENDED_LIVE, load_front_end, named_folder
from torch_robust.frontends.speech_detector import WEIGHTS_FOLDER


def _cached_graph(folder: Path, description: bytes, sample_rate: int) -> bytes:
    """A file ends in its own checksum, and one that is damaged is made again."""
    detector = (WEIGHTS_FOLDER / "causal.safetensors").read_bytes()
    key = fingerprint(source_digest("frontends", "features", "kernels/scan"), detector, description)[:24]
    path = Path(pooch.os_cache("torch_robust")) / "steps" / f"{key}-{sample_rate}"
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[:-32]).digest() == content[-32:]:
            return content[:-32]
    from torch_robust.frontends.exporting.tracing import step_graph  # A slow import.

    step = Step(load_front_end(folder), sample_rate)
    say(f"Exporting the model for {sample_rate} Hz, which takes up to a minute; later runs reuse it")
    graph: bytes = step_graph(step).SerializeToString()
    try:
        with atomic(path) as temporary:
            temporary.write_bytes(graph + hashlib.sha256(graph).digest())
    except OSError as error:
        warnings.warn(f"the exported model cannot be kept, so every process exports it anew: {error}", stacklevel=4)
    return graph


def _torch_engine(folder: Path, sample_rate: int, dry: float | None) -> runner.Engine:
    module = Step(load_front_end(folder), sample_rate)
    share = torch.tensor(dry_share(module.front_end, dry))

    @torch.inference_mode()
    def step(waveform: np.ndarray, state: np.ndarray) -> list[np.ndarray]:
        return [result.numpy() for result in module(torch.from_numpy(waveform), torch.from_numpy(state), share)]

    return runner.Engine(step, sample_rate, module.hop, sum(module.sizes))


@functools.lru_cache(maxsize=16)
def _engine(folder: Path, description: bytes, sample_rate: int, dry: float | None) -> runner.Engine:
    """The ``description`` names the weights by their content, so it tells a model from one saved over it."""
    try:
        extras.require(LIBRARIES, "LiveFilter runs in torch, several times slower, without", "export")
    except extras.MissingExtraError as error:
        warnings.warn(str(error), stacklevel=3)
        return _torch_engine(folder, sample_rate, dry)
    import onnx

    from torch_robust.frontends.exporting.metadata import set_dry

    graph = onnx.load_from_string(_cached_graph(folder, description, sample_rate))
    if dry is not None:
        set_dry(graph, dry)
    return runner.onnx_engine(graph.SerializeToString())


class LiveFilter(runner.LiveFilter):
    """Cleans one channel of live audio, for an audio callback or a voice agent.

    As many samples come out as go in. They are those of ``enhance``, ``delay`` seconds late, which is at most 0.04.
    After each chunk, ``speech_probability`` tells whether somebody speaks in it.
    The first filter of a model and a rate takes up to a minute to start; later ones, in any process, reuse its work.

    Args:
        sample_rate: Of the audio, in Hz.
        model: A packaged causal model, or the folder of one that you saved.
        dry: See ``FrontEnd.enhance``.

    Example:
        >>> import numpy as np
        >>> live = LiveFilter(sample_rate=48000)
        >>> live.process(np.zeros(480, np.int16)).shape, live.delay
        ((480,), 0.04)
    """

    def __init__(
        self, sample_rate: int = 48000, model: str | Path = RECOMMENDED_LIVE, *, dry: float | None = None
    ) -> None:
        sample_rate = checks.integer("sample_rate", sample_rate, *STEP_RATES)
        if dry is not None:
            dry = checks.number("dry", dry, minimum=0, maximum=1)
        folder = named_folder(model, 16000).resolve()
        storage.read_description(folder)
        super().__init__(_engine(folder, (folder / storage.DESCRIPTION).read_bytes(), sample_rate, dry))
