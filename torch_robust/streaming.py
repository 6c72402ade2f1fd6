"""Enhancement of audio as it arrives."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_robust import _checks
from torch_robust.frontend import DRY, RobustFrontEnd

FADE_SECONDS = 0.01


class StreamState(NamedTuple):
    samples: Tensor
    """``(batch, n)``: the recent past, then the input that has not been answered yet."""
    past: int
    """How many of them have been answered."""
    tail: Tensor
    """The last window's view of the next few samples."""


class Streamed(NamedTuple):
    waveform: Tensor
    state: StreamState


def fade_in(block: Tensor, tail: Tensor) -> Tensor:
    """Blend from the last window's ``tail`` into ``block``, so that a change of gain leaves no click."""
    count = min(block.shape[-1], tail.shape[-1])
    ramp = torch.linspace(0, 1, tail.shape[-1], dtype=block.dtype, device=block.device)[:count]
    return torch.cat([torch.lerp(tail[..., :count], block[..., :count], ramp), block[..., count:]], -1)


class StreamingEnhancer(nn.Module):
    """Runs ``RobustFrontEnd.enhance`` on a sliding window and answers one block at a time.

    A sample comes out at most ``delay`` seconds after it went in, plus the time to compute it. The
    output does not depend on how the input is cut. Cost grows with ``past_seconds / block_seconds``.

    Args:
        front_end: Any; the window stands in for the utterance.
        block_seconds, lookahead_seconds: Their sum is the delay.
        past_seconds: The history from which noise, level and channel are judged.
        dry: See ``RobustFrontEnd.enhance``.
    """

    def __init__(
        self,
        front_end: RobustFrontEnd,
        *,
        block_seconds: float = 0.2,
        lookahead_seconds: float = 0.1,
        past_seconds: float = 3.0,
        dry: float = DRY,
    ) -> None:
        super().__init__()
        self.front_end, self.dry = front_end, _checks.number("dry", dry, minimum=0, maximum=1)
        hop, rate = front_end.front_end.hop, front_end.sample_rate
        spans = {
            "block_seconds": block_seconds,
            "lookahead_seconds": lookahead_seconds,
            "past_seconds": past_seconds,
        }
        # Whole hops, so that every window has its frames on one grid.
        self.block, self.lookahead, self.past = (
            hop * round(_checks.number(name, seconds, minimum=hop / rate) * rate / hop)
            for name, seconds in spans.items()
        )
        self.delay = (self.block + self.lookahead) / rate

    def forward(self, chunk: Tensor, state: StreamState | None = None, *, final: bool = False) -> Streamed:
        """The samples that are ready after ``(batch, samples)`` more; with ``final``, all that remain."""
        _checks.waveform(chunk)
        samples, past, tail = StreamState(chunk[:, :0], 0, chunk[:, :0]) if state is None else state
        samples, ready = torch.cat([samples, chunk], 1), [chunk[:, :0]]
        while samples.shape[1] - past >= (1 if final else self.block + self.lookahead):
            end = min(past + self.block, samples.shape[1])
            cleaned = self.front_end.enhance(samples[:, : end + self.lookahead], dry=self.dry).to(chunk.dtype)
            ready.append(fade_in(cleaned[:, past:end], tail))
            tail, past = (
                cleaned[:, end : end + round(FADE_SECONDS * self.front_end.sample_rate)],
                min(end, self.past),
            )
            samples = samples[:, end - past :]
        return Streamed(torch.cat(ready, 1), StreamState(samples, past, tail))
