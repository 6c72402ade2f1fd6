"""When each token was said, from the heads of Whisper's cross-attention that follow the time.

Whisper's timestamp tokens would not do: fine-tuning often unlearns them, and they can span a pause that was left out.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torch_robust._utils.precision import widened

_SMOOTHING = 5


def alignment_heads(model: Any) -> list[tuple[int, int]]:
    """Layers and heads: those that the checkpoint names, or else the upper half of the decoder."""
    layers = model.config.decoder_layers
    upper = list(itertools.product(range(layers // 2, layers), range(model.config.decoder_attention_heads)))
    named = [tuple(pair) for pair in getattr(model.generation_config, "alignment_heads", None) or ()]
    # A distilled model inherits the list of one with more layers.
    return named if named and max(named)[0] < layers else upper


def best_frames(scores: Tensor) -> Tensor:
    """For ``(batch, tokens, frames)``, the frame of each token that gives the highest sum and never goes back."""
    total = torch.zeros_like(scores[:, 0])
    choices = []
    for row in scores.unbind(1):
        total, latest = (total + row).cummax(1)
        choices.append(latest)
    frames = [torch.full_like(choices[0][:, :1], scores.shape[2] - 1)]
    for latest in reversed(choices):
        frames.append(latest.gather(1, frames[-1]))
    return torch.cat(frames[:0:-1], 1)


def _attention(queries: Tensor, keys: Tensor) -> Tensor:
    """``(tokens, frames)`` from ``(heads, tokens, width)`` and ``(heads, frames, width)``."""
    weights = widened(queries @ keys.mT / queries.shape[-1] ** 0.5).softmax(-1)
    return avg_pool1d(weights.mean(0), _SMOOTHING, 1, _SMOOTHING // 2)


def token_frames(queries: Tensor, keys: Tensor, tokens: Sequence[int], frames: Sequence[int]) -> list[list[int]]:
    """For a batch whose items have so many tokens and frames."""
    scores = queries.new_zeros(len(queries), max(1, *tokens), keys.shape[2], dtype=torch.float32)
    for row, (count, length) in enumerate(zip(tokens, frames, strict=True)):
        scores[row, :, length:] = -torch.inf
        if count:
            scores[row, :count, :length] = _attention(queries[row, :, :count], keys[row, :, :length])
    return [row[:count] for row, count in zip(best_frames(scores).tolist(), tokens, strict=True)]
