"""What a recogniser computes on the way to its loss, and what it transcribes."""

from typing import NamedTuple

from torch import Tensor


class Outputs(NamedTuple):
    features: Tensor
    """``(batch, time, width)`` from the encoder."""
    feature_lengths: Tensor
    logits: Tensor
    """``(batch, steps, vocabulary)``: for each frame under CTC, and for each token of the transcript in Whisper."""
    logit_lengths: Tensor


class Transcript(NamedTuple):
    text: str
    language: str | None
    """The code of the one that was set or detected. None where there is neither, as in digital silence."""
