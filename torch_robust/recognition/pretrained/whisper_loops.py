"""The guard against Whisper's loops, in which it repeats one phrase until it runs out of tokens."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from transformers import LogitsProcessor

_LONGEST_LOOP = 60


def _most_tokens(seconds: float) -> float:
    return 12 + 7 * seconds


def loop_length(tokens: Sequence[int], seconds: float) -> int:
    """The length of a phrase that ends the text three times over, if there is more text than the time can hold."""
    if len(tokens) > _most_tokens(seconds):
        for length in range(1, min(_LONGEST_LOOP, len(tokens) // 3) + 1):
            if tokens[-3 * length : -length] == tokens[-2 * length :]:
                return length
    return 0


def without_loop(tokens: list[int], seconds: float) -> list[int]:
    length = loop_length(tokens, seconds)
    while length and len(tokens) > length and tokens[-1] == tokens[-1 - length]:
        tokens = tokens[:-1]
    return tokens


class LoopGuard(LogitsProcessor):
    """Ends a loop in Transformers' ``generate``. It reads no token until there are more than the time can hold."""

    def __init__(self, seconds: float, end: int, text_tokens: Callable[[list[int]], list[int]]) -> None:
        self.seconds = seconds
        self.end = end
        self.text_tokens = text_tokens

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        if input_ids.shape[1] > _most_tokens(self.seconds):
            for item, tokens in enumerate(input_ids.tolist()):
                if loop_length(self.text_tokens(tokens), self.seconds):
                    scores[item] = -torch.inf
                    scores[item, self.end] = 0
        return scores
