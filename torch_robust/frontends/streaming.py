"""Enhancement of audio that arrives in chunks of any length."""

import contextlib
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_robust._utils import checks
from torch_robust._utils.modules import Float32Module
from torch_robust._utils.moved import old_names
from torch_robust.frontends.base import FrontEnd, State, Streamed, dry_share

FADE_SECONDS = 0.01
__getattr__ = old_names(__name__)


class WindowState(NamedTuple):
    samples: Tensor
    """``(batch, n)``: the recent past, then the input that has not been answered yet."""
    past: int
    """How many of them have been answered."""
    tail: Tensor
    """The last window's view of the next few samples."""


class CausalState(NamedTuple):
    samples: Tensor
    """``(batch, n)``: the input that the front end has not been given yet."""
    frozen: bool
    """Whether no parameter took a gradient when the stream began."""
    carried: State | None = None
    """The front end's own state. None before the first answer."""


def fade_in(block: Tensor, tail: Tensor) -> Tensor:
    """Blend from the last window's ``tail`` into ``block``, so that a change of gain leaves no click."""
    count = min(block.shape[-1], tail.shape[-1])
    ramp = torch.linspace(0, 1, tail.shape[-1], dtype=block.dtype, device=block.device)[:count]
    return torch.cat([torch.lerp(tail[..., :count], block[..., :count], ramp), block[..., count:]], -1)


class StreamingEnhancer(Float32Module):
    """Cleans audio as it arrives.

    A sample comes out at most ``delay`` seconds after it went in, plus the time to compute it. The
    output does not depend on how the input is cut. A chunk with NaN, infinity or a sample beyond 2**32 is refused,
    and the state stays usable.

    With ``RobustFrontEnd.pretrained(name="live-v2")``, the delay is 0.04 s and the output is that of ``enhance``.
    Gradients cross chunks, so stream a front end that is not frozen under ``torch.no_grad()``, or memory grows.
    Any other front end runs on a sliding window, at a cost that grows with ``past_seconds / block_seconds``.

    Args:
        front_end: Any.
        block_seconds, lookahead_seconds: For a sliding window. Their sum is the delay.
        past_seconds: For a sliding window: the history from which noise, level and channel are estimated.
        dry: See ``FrontEnd.enhance``.

    Example:
        >>> from torch_robust import RobustFrontEnd
        >>> stream = StreamingEnhancer(RobustFrontEnd.pretrained(name="live-v2"))
        >>> cleaned, state = stream(0.1 * torch.randn(1, 800))
        >>> rest, _ = stream(torch.zeros(1, 0), state, final=True)
    """

    def __init__(
        self,
        front_end: FrontEnd,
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
        hop = front_end.hop_at(rate)

        def whole_hops(name: str, seconds: float) -> int:
            """So that every window has its frames on one grid."""
            return hop * round(checks.number(name, seconds, minimum=hop / rate) * rate / hop)

        self.block = whole_hops("block_seconds", block_seconds)
        self.lookahead = whole_hops("lookahead_seconds", lookahead_seconds)
        self.past = whole_hops("past_seconds", past_seconds)
        if front_end.causal:
            self.block = self.lookahead = hop
        self.delay = (self.block + self.lookahead) / rate

    def _causal_step(self, state: CausalState, final: bool) -> Streamed:
        """Answer the samples that two whole frames cover or, at the end, all."""
        samples, frozen, carried = state
        batch, waiting = samples.shape
        hop = self.block
        ended = CausalState(samples[:, :0], frozen)
        if carried is None and waiting < 2 * hop and final:  # Like ``enhance``, which leaves so little alone.
            return Streamed(samples, ended)
        if waiting < (2 * hop if carried is None else hop) and not final:
            return Streamed(samples[:, :0], state)

        skipped = 0
        if carried is None:
            carried = self.front_end.initial_state(batch)
            skipped = hop  # A step is one hop late.
        if final:
            padded = pad(samples, (0, hop + -waiting % hop))
            lengths = torch.full((batch,), waiting, device=samples.device)
            waveform, _ = self.front_end.step(padded, carried, lengths, dry=self.dry)
            return Streamed(waveform[:, skipped : hop + waiting], ended)
        taken = waiting - waiting % hop
        waveform, carried = self.front_end.step(samples[:, :taken], carried, dry=self.dry)
        return Streamed(waveform[:, skipped:], CausalState(samples[:, taken:].clone(), frozen, carried))

    def _window_step(self, state: WindowState, final: bool) -> Streamed:
        samples, past, tail = state
        ready = [samples[:, :0]]
        while samples.shape[1] - past >= (1 if final else self.block + self.lookahead):
            end = min(past + self.block, samples.shape[1])
            cleaned = self.front_end.enhance(samples[:, : end + self.lookahead], dry=self.dry).to(samples.dtype)
            ready.append(fade_in(cleaned[:, past:end], tail))
            tail = cleaned[:, end : end + round(FADE_SECONDS * self.front_end.sample_rate)]
            past = min(end, self.past)
            samples = samples[:, end - past :]
        return Streamed(torch.cat(ready, 1), WindowState(samples, past, tail))

    def _first_state(self, empty: Tensor) -> WindowState | CausalState:
        if not self.front_end.causal:
            return WindowState(empty, 0, empty)
        return CausalState(empty, frozen=not any(parameter.requires_grad for parameter in self.parameters()))

    def forward(
        self, chunk: Tensor, state: WindowState | CausalState | None = None, *, final: bool = False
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
        if isinstance(state, CausalState) != self.front_end.causal:
            raise ValueError("the state is that of a stream with another front end; start with state=None")
        checks.sound(chunk)
        samples = torch.cat([waiting, chunk], 1)
        if not isinstance(state, CausalState):
            return self._window_step(WindowState(samples, *state[1:]), final)

        # A step is hundreds of tiny operations, of which autograd's bookkeeping would be a quarter.
        untracked = state.frozen and not samples.requires_grad
        with torch.inference_mode() if untracked else contextlib.nullcontext():
            step = self._causal_step(state._replace(samples=samples), final)
        return Streamed(step.waveform.to(chunk.dtype, copy=True), step.state)  # The copy is an ordinary tensor.
