"""A small Conformer (Gulati et al. 2020) that scores characters.

Unlike torchaudio's, it gives an utterance the same scores alone and in a padded batch, and its attention is local,
so memory grows only linearly with the length.
"""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn.functional import conv2d, glu, pad, scaled_dot_product_attention, silu

from torch_robust._utils import checks
from torch_robust._utils.padding import masked, time_mean, valid_steps

STRIDE = 3
"""Frames to a step. At 30 ms even fast speech has a step for each character."""
_CHANNELS = 24
_HEAD = 32
_REACH = 24  # Steps either side that attention sees.
_TAPS = 15


def _from_zero(inputs: int, outputs: int) -> nn.Linear:
    """A branch that starts at zero lets CTC find its alignments sooner."""
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class _FeedForward(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.inner = nn.Linear(width, 2 * width)
        self.back = _from_zero(2 * width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.back(silu(self.inner(self.norm(hidden))))


def _with_neighbours(steps: Tensor) -> Tensor:
    """``(batch, blocks * reach, D)`` as ``(batch * blocks, 3 reach, D)``: each block between those beside it."""
    blocks = pad(steps, (0, 0, _REACH, _REACH)).unflatten(1, (-1, _REACH))
    return torch.cat([blocks[:, :-2], blocks[:, 1:-1], blocks[:, 2:]], 2).flatten(0, 1)


def _attention_bias(mask: Tensor, heads: int) -> Tensor:
    """``(batch * blocks, heads, reach, 3 reach)``. Each head discounts distance at its own rate (Press et al. 2022)."""
    positions = torch.arange(3 * _REACH, device=mask.device)
    distance = (positions[_REACH : 2 * _REACH, None] - positions).abs()
    slopes = 0.5 ** (6 * (torch.arange(heads, device=mask.device) + 1) / heads)
    visible = (distance <= _REACH) & (_with_neighbours(mask)[:, None].mT > 0)
    return torch.where(visible, -slopes[:, None, None] * distance, -1e4)


class _Attention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.inner = nn.Linear(width, 3 * width)
        self.back = _from_zero(width, width)

    def forward(self, hidden: Tensor, bias: Tensor) -> Tensor:
        queries, keys, values = self.inner(self.norm(hidden)).chunk(3, -1)
        queries = rearrange(queries, "batch (block step) width -> (batch block) step width", step=_REACH)
        blocks = queries, _with_neighbours(keys), _with_neighbours(values)
        queries, keys, values = [rearrange(part, "n step (head d) -> n head step d", d=_HEAD) for part in blocks]
        heads = scaled_dot_product_attention(queries, keys, values, attn_mask=bias.to(queries.dtype))
        return self.back(rearrange(heads, "n head step d -> n step (head d)").reshape_as(hidden))


class _Convolution(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.inner = nn.Linear(width, 2 * width)
        self.filters = nn.Parameter(torch.randn(width, 1, 1, _TAPS) / _TAPS**0.5)
        self.second_norm = nn.LayerNorm(width)  # A batch norm would let utterances affect each other.
        self.back = _from_zero(width, width)

    def forward(self, hidden: Tensor, mask: Tensor) -> Tensor:
        gated = glu(self.inner(self.norm(hidden))) * mask
        # As an image with the channels innermost, which is the fast layout.
        image = conv2d(gated.mT[:, :, None], self.filters, padding=(0, _TAPS // 2), groups=len(self.filters))
        return self.back(silu(self.second_norm(image[:, :, 0].mT)))


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = _FeedForward(width)
        self.attention = _Attention(width)
        self.convolution = _Convolution(width)
        self.last = _FeedForward(width)
        self.norm = nn.LayerNorm(width)

    def forward(self, hidden: Tensor, mask: Tensor, bias: Tensor) -> Tensor:
        hidden = hidden + self.first(hidden) / 2
        hidden = hidden + self.attention(hidden, bias)
        hidden = hidden + self.convolution(hidden, mask)
        return self.norm(hidden + self.last(hidden) / 2)


class Conformer(nn.Module):
    """From log mel to the log probabilities of ``symbols``.

    Args:
        width: A multiple of 32.
        variance: Whether the features come with a variance. It has no effect until its weights have learnt.
    """

    def __init__(self, bands: int, symbols: int, *, width: int, layers: int, variance: bool = False) -> None:
        super().__init__()
        if checks.integer("width", width) % _HEAD:
            raise ValueError(f"width must be a multiple of {_HEAD}, got {width}")
        self.first = nn.Conv2d(1, _CHANNELS, (5, 3), (STRIDE, 2), (2, 1))
        self.second = nn.Conv2d(_CHANNELS, _CHANNELS, 3, (1, 2), 1)
        self.gather = nn.Linear(_CHANNELS * ((bands + 3) // 4), width)
        self.blocks = nn.ModuleList(_Block(width) for _ in range(checks.integer("layers", layers)))
        self.last = nn.Linear(width, symbols)
        self.variance_taps = nn.Parameter(torch.zeros_like(self.first.weight)) if variance else None

    def hidden_matrices(self) -> list[Tensor]:
        return [self.gather.weight, *(layer.weight for layer in self.blocks.modules() if isinstance(layer, nn.Linear))]

    def _subsampled(self, inputs: Tensor, mask: Tensor) -> Tensor:
        """``(batch, time, bands, inputs)`` to ``(batch, steps, width)``."""
        taps = self.first.weight
        if self.variance_taps is not None:
            taps = torch.cat([taps, self.variance_taps], 1)
        image = rearrange(inputs, "batch time band channel -> batch channel time band")
        image = conv2d(image, taps, self.first.bias, self.first.stride, (2, 1))
        image = image.contiguous(memory_format=torch.channels_last).relu() * mask[:, None]
        return self.gather(rearrange(self.second(image).relu(), "batch channel step band -> batch step (band channel)"))

    def forward(
        self, log_mel: Tensor, lengths: Tensor, variance: Tensor | None = None, hidden: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """``(batch, steps, symbols)`` and the steps of each utterance. The cells that are ``hidden`` go unseen."""
        valid = valid_steps(log_mel, lengths)
        log_mel = masked(log_mel, valid)
        inputs = [(log_mel - time_mean(log_mel, valid)) / 2]
        if variance is not None:
            inputs.append(variance.log1p())
        stacked = masked(torch.stack(inputs, -1), valid)
        if hidden is not None:
            stacked = masked(stacked, ~hidden)

        stacked = pad(stacked, (0, 0, 0, 0, 0, -stacked.shape[1] % (STRIDE * _REACH)))
        steps = (lengths + STRIDE - 1) // STRIDE
        mask = valid_steps(stacked[:, ::STRIDE], steps)[..., None].to(stacked.dtype)
        states = self._subsampled(stacked, mask)
        bias = _attention_bias(mask, states.shape[-1] // _HEAD)
        for block in self.blocks:
            states = block(states, mask, bias)
        return self.last(states).to(log_mel.dtype).log_softmax(-1), steps
