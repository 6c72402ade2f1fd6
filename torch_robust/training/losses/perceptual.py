"""Two distances between a cleaned and a clean clip: in a Whisper encoder's features, and in PESQ's model."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust.recognition import PretrainedRecognizer
from torch_robust.training.losses.pesq import PesqLoss


@dataclass(frozen=True)
class PerceptualLoss:
    """The ``perceptual_loss`` keys."""

    recognizer: str
    encoder_weight: float
    pesq_weight: float = 0.0
    first_step: int = 0

    def __post_init__(self) -> None:
        checks.number("encoder_weight", self.encoder_weight, above=0)
        checks.number("pesq_weight", self.pesq_weight, minimum=0)


class PerceptualDistance:
    def __init__(self, settings: PerceptualLoss, device: str) -> None:
        self.settings = settings
        recognizer = PretrainedRecognizer(settings.recognizer)
        if recognizer.model.config.model_type != "whisper":
            raise ValueError(f"perceptual_loss.recognizer must be a Whisper, got {settings.recognizer}")
        if device == "cpu":
            recognizer.model.set_attn_implementation("eager")  # Several times faster there for short clips.
        self.whisper: Any = recognizer.to(device).backend
        self.pesq = PesqLoss().to(device)

    def __call__(self, cleaned: Tensor, speech: Tensor, has_talker: Tensor) -> Tensor:
        with torch.no_grad():
            target = self.whisper.encode_clips(speech)
        loss = self.settings.encoder_weight * (self.whisper.encode_clips(cleaned) - target).float().abs().mean()
        if self.settings.pesq_weight:
            loss = loss + self.settings.pesq_weight * (self.pesq(cleaned, speech) * has_talker).mean()
        return loss
