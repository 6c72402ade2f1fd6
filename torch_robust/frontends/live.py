"""Live audio through a stored model's step, which is recorded once and then replayed in one kernel."""

import functools
from pathlib import Path

from torch_robust._utils import checks, storage
from torch_robust.frontends.base import dry_share, load_front_end
from torch_robust.frontends.exporting import runner
from torch_robust.frontends.exporting.graphs import STEP_RATES, Step
from torch_robust.frontends.loading import RECOMMENDED_LIVE, named_folder


@functools.lru_cache(maxsize=16)
def _engine(folder: Path, description: bytes, sample_rate: int, dry: float | None) -> runner.Engine:
    """The ``description`` names the weights by their content, so it tells a model from one saved over it."""
    from torch_robust.kernels.replay.recorder import recorded  # It loads Numba.

    front_end = load_front_end(folder)
    step = Step(front_end, sample_rate, dry_share(front_end, dry))
    sizes = step.hop, sum(step.sizes)
    return runner.Engine(recorded(step, *sizes), sample_rate, *sizes)


class LiveFilter(runner.LiveFilter):
    """Cleans one channel of live audio, for an audio callback or a voice agent.

    As many samples come out as go in. They are those of ``enhance``, ``delay`` seconds late, which is at most 0.04.
    After each chunk, ``speech_probability`` tells whether somebody speaks in it.
    The first filter on a machine takes a few seconds to compile its kernel.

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
