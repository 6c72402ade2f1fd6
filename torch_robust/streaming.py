"""Enhancement of audio as it arrives."""

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust._utils.history import History
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.precision import widened
from torch_robust.environment.spectral import SpectralCleaner, amplitude_gain
from torch_robust.features import spectra as stft
from torch_robust.frontend import RobustFrontEnd, dry_share

__all__ = ["StreamState", "Streamed", "StreamingEnhancer"]

FADE_SECONDS = 0.01


class StreamState(NamedTuple):
    samples: Tensor
    """``(batch, n)``: the recent past, then the input that has not been answered yet."""
    past: int
    """How many of them have been answered."""
    tail: Tensor
    """The last window's view of the next few samples."""


class CausalState(NamedTuple):
    samples: Tensor
    """``(batch, n)``: the input that has not been answered yet."""
    frozen: bool
    """Whether no parameter took a gradient when the stream began."""
    frame: Tensor | None = None
    """The last cleaned frame, whose second half the next one overlaps. None before the first answer."""
    pasts: tuple[Tensor, ...] = ()
    """What the layers remember."""


class Streamed(NamedTuple):
    waveform: Tensor
    state: StreamState | CausalState


def fade_in(block: Tensor, tail: Tensor) -> Tensor:
    """Blend from the last window's ``tail`` into ``block``, so that a change of gain leaves no click."""
    count = min(block.shape[-1], tail.shape[-1])
    ramp = torch.linspace(0, 1, tail.shape[-1], dtype=block.dtype, device=block.device)[:count]
    return torch.cat([torch.lerp(tail[..., :count], block[..., :count], ramp), block[..., count:]], -1)


def _causal_step(cleaner: SpectralCleaner, state: CausalState, hop: int, dry: float, final: bool) -> Streamed:
    """Answer those of the state's samples that two whole frames cover or, at the end, all."""
    samples = state.samples
    waiting = samples.shape[1]
    if waiting < 2 * hop and not final:
        return Streamed(samples[:, :0], state)
    if waiting < 2 * hop and state.frame is None:  # Like ``enhance``, which leaves so short a recording alone.
        return Streamed(samples, CausalState(samples[:, :0], state.frozen))

    def framed(signal: Tensor) -> Tensor:
        before = hop if state.frame is None else 0
        after = 2 * hop - 1 if final else 0
        return (pad(signal, (before, after)) if before or after else signal).unfold(1, 2 * hop, hop)

    spectra = stft.analyse(framed(samples), framed(torch.ones_like(samples)))
    history = History(state.pasts)
    posterior = cleaner(spectra, spectra.new_ones(*spectra.shape[:2], 1), history)
    frames = cleaner.filtered_frames(spectra, amplitude_gain(posterior.mean))
    if state.frame is not None:
        frames = torch.cat([state.frame, frames], 1)

    answered = waiting if final else (frames.shape[1] - 1) * hop
    waveform = stft.overlap_added(frames, answered).lerp(samples[:, :answered], dry)
    if final:
        return Streamed(waveform, CausalState(samples[:, :0], state.frozen))
    return Streamed(
        waveform,
        CausalState(samples[:, answered:].clone(), state.frozen, frames[:, -1:].clone(), tuple(history.latest)),
    )


class StreamingEnhancer(Float32Module):
    """Cleans audio as it arrives.

    A sample comes out at most ``delay`` seconds after it went in, plus the time to compute it. The
    output does not depend on how the input is cut.

    With ``RobustFrontEnd.pretrained(name="live")``, the delay is 0.04 s and the output is that of ``enhance``.
    Gradients cross chunks, so stream a front end that is not frozen under ``torch.no_grad()``, or memory grows.
    Any other front end runs on a sliding window, at a cost that grows with ``past_seconds / block_seconds``.

    Args:
        front_end: Any.
        block_seconds, lookahead_seconds: For a sliding window. Their sum is the delay.
        past_seconds: For a sliding window: the history from which noise, level and channel are judged.
        dry: See ``RobustFrontEnd.enhance``.

    Example:
        >>> from torch_robust import RobustFrontEnd
        >>> stream = StreamingEnhancer(RobustFrontEnd.pretrained(name="live"))
        >>> cleaned, state = stream(0.1 * torch.randn(1, 800))
        >>> rest, _ = stream(torch.zeros(1, 0), state, final=True)
    """

    def __init__(
        self,
        front_end: RobustFrontEnd,
        *,
        block_seconds: float = 0.2,
        lookahead_seconds: float = 0.1,
        past_seconds: float = 3.0,
        dry: float | None = None,
    ) -> None:
        super().__init__()
        self.front_end = front_end
        self.dry = dry_share(front_end, dry)
        rate = front_end.sample_rate
        hop = stft.hop_at(rate) if hasattr(front_end, "spectral") else front_end.front_end.hop

        def whole_hops(name: str, seconds: float) -> int:
            """So that every window has its frames on one grid."""
            return hop * round(checks.number(name, seconds, minimum=hop / rate) * rate / hop)

        self.block = whole_hops("block_seconds", block_seconds)
        self.lookahead = whole_hops("lookahead_seconds", lookahead_seconds)
        self.past = whole_hops("past_seconds", past_seconds)
        if self._causal_cleaner() is not None:
            self.block = self.lookahead = hop
        self.delay = (self.block + self.lookahead) / rate

    def _causal_cleaner(self) -> SpectralCleaner | None:
        cleaner = getattr(self.front_end, "spectral", None)  # Unlike isinstance, this sees through torch.compile.
        return cleaner if cleaner is not None and cleaner.causal else None

    def _window_step(self, state: StreamState, final: bool) -> Streamed:
        samples, past, tail = state
        ready = [samples[:, :0]]
        while samples.shape[1] - past >= (1 if final else self.block + self.lookahead):
            end = min(past + self.block, samples.shape[1])
            cleaned = self.front_end.enhance(samples[:, : end + self.lookahead], dry=self.dry).to(samples.dtype)
            ready.append(fade_in(cleaned[:, past:end], tail))
            tail = cleaned[:, end : end + round(FADE_SECONDS * self.front_end.sample_rate)]
            past = min(end, self.past)
            samples = samples[:, end - past :]
        return Streamed(torch.cat(ready, 1), StreamState(samples, past, tail))

    def _first_state(self, empty: Tensor) -> StreamState | CausalState:
        if self._causal_cleaner() is None:
            return StreamState(empty, 0, empty)
        return CausalState(empty, frozen=not any(parameter.requires_grad for parameter in self.parameters()))

    def forward(
        self, chunk: Tensor, state: StreamState | CausalState | None = None, *, final: bool = False
    ) -> Streamed:
        """Take the next chunk.

        Args:
            chunk: ``(batch, samples)``, of any length.
            state: That of the last call; None to start a stream.
            final: End the stream, and answer all that remains.

        Returns:
            The ``waveform`` ``(batch, samples)`` that is ready, which may be empty, and the new ``state``.
        """
        checks.waveform(chunk)
        state = self._first_state(chunk[:, :0]) if state is None else state
        waiting, *_ = state
        if len(waiting) != len(chunk):
            raise ValueError(f"the stream began with a batch of {len(waiting)}, but this chunk has {len(chunk)}")
        samples = torch.cat([waiting, chunk], 1)
        cleaner = self._causal_cleaner()
        if cleaner is None and not isinstance(state, CausalState):
            return self._window_step(StreamState(samples, *state[1:]), final)
        if cleaner is None or not isinstance(state, CausalState):
            raise ValueError("the state is that of a stream with another front end; start with state=None")
        checks.finite("waveform", chunk)

        # A step is hundreds of tiny operations, of which autograd's bookkeeping would be a quarter.
        untracked = state.frozen and not samples.requires_grad
        with torch.inference_mode() if untracked else contextlib.nullcontext():
            step = _causal_step(cleaner, state._replace(samples=widened(samples)), self.block, self.dry, final)
        return Streamed(step.waveform.to(chunk.dtype, copy=True), step.state)  # The copy is an ordinary tensor.
