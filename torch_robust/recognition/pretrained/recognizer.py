"""Whisper and CTC models as one differentiable module."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_robust._utils import checks
from torch_robust._utils.extras import require
from torch_robust._utils.modules import Float32Module, narrowed, unrounded
from torch_robust._utils.padding import masked, valid_steps
from torch_robust._utils.precision import widened
from torch_robust.data.batches import batch_windows, unpadded
from torch_robust.data.corpora import Utterance
from torch_robust.features.resampling import resampled
from torch_robust.frontends.loading import RECOMMENDED
from torch_robust.recognition.pretrained.activity import detect_in_blocks, with_activity
from torch_robust.recognition.pretrained.cutting import speech_of
from torch_robust.recognition.pretrained.outputs import Transcript
from torch_robust.recognition.pretrained.reader import Reader
from torch_robust.recognition.pretrained.windows import RATE, spread

_DETECTION_UTTERANCES = 8


class Encoded(NamedTuple):
    features: Tensor
    frame_lengths: Tensor


def require_transformers() -> None:
    require("transformers", "pretrained recognisers need", "recognizers")


def _checksum(weight: Tensor) -> int:
    """Exact, so it is the same on every device."""
    return int(weight.detach().float().contiguous().view(torch.int32).sum(dtype=torch.int64))


class PretrainedRecognizer(Float32Module):
    """Whisper (Radford et al. 2023), or a CTC model such as wav2vec 2.0 (Baevski et al. 2020), from Transformers.

    It starts frozen, while gradients still reach the waveform; ``requires_grad_()`` lets it learn. Dropout stays off,
    and ``model.gradient_checkpointing_enable()`` takes effect in either mode.
    Its ``state_dict`` names the checkpoint, and holds only the weights that are trainable or have changed.

    Args:
        name: A name on the Hugging Face Hub, or a folder. No code is run from either.
        revision: A branch, tag or commit on the Hub. ``self.revision`` is the commit that was loaded.
        language: Of the speech, such as "de", "deu" or "German". It sets Whisper's prompt and MMS's adapter. None is
            the checkpoint's own. If that has none, or with "auto", Whisper detects it in each recording, which noise
            can mislead.
        dtype: Of the weights and of all arithmetic. With None they are float32, but a GPU transcribes in float16.
        skip_pauses: Whether transcribing leaves out what surely holds no speech, and drops the words invented there.

    Example:
        >>> recognizer = PretrainedRecognizer("openai/whisper-tiny")  # Needs the Hub.
        >>> waveform = (0.1 * torch.randn(2, 16000)).requires_grad_()
        >>> recognizer.loss(waveform, ["Turn left.", "Stop."]).sum().backward()
        >>> recognizer.transcribe(torch.zeros(1, 16000))
        ['']
    """

    sample_rate = RATE

    def __init__(
        self,
        name: str | Path,
        *,
        revision: str | None = None,
        language: str | None = None,
        dtype: torch.dtype | None = None,
        skip_pauses: bool = True,
    ) -> None:
        super().__init__()
        require_transformers()
        from torch_robust.recognition.pretrained.loading import load

        self.name = str(name)
        self.skip_pauses = skip_pauses
        if language is not None:
            language = "auto" if language.strip().lower() == "auto" else language.strip()
        self.backend, self.revision, self._settings = load(self.name, revision, language, dtype or torch.float32)
        self.backend.chooses_precision = dtype is None
        self.requires_grad_(False).eval()
        self._checksums = {key: _checksum(weight) for key, weight in self._weights().items()}
        self.register_state_dict_post_hook(_drop_untouched_weights)
        self.register_load_state_dict_pre_hook(_supply_untouched_weights)

    @property
    def model(self) -> Any:
        """The Transformers model."""
        return self.backend.model

    @property
    def language(self) -> str | None:
        """Its code, such as "de", or None if it is not fixed."""
        return self.backend.language

    @torch.no_grad()
    def _language_of(self, utterances: Sequence[Utterance], rate: int = sample_rate) -> str | None:
        """Its own, or else that of a corpus. A few utterances together are seldom misjudged, even in noise."""
        chosen = spread(utterances, _DETECTION_UTTERANCES)
        waveforms = (resampled(utterance.waveform[None], rate, self.sample_rate)[0] for utterance in chosen)
        return self.language or self.backend.spoken_language(speech_of([each], self.model.device) for each in waveforms)

    def _settle_language(self, utterances: Sequence[Utterance]) -> None:
        if self.language is None and (language := self._language_of(utterances)):
            self.backend.set_language(language)

    def _identity(self) -> tuple[object, ...]:
        """All that decides the transcripts of a recogniser as it was loaded."""
        adapter = getattr(self.backend.tokenizer, "target_lang", None)
        return self.revision, self._settings, self.language, adapter, self.skip_pauses, RECOMMENDED

    def train(self, mode: bool = True) -> "PretrainedRecognizer":
        super().train(mode)
        self.backend.eval()
        return self

    def extra_repr(self) -> str:
        return f"name={self.name!r}, revision={self.revision!r}, language={self.language!r}"

    def _prepared(self, waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        checks.waveform(waveform)
        valid = valid_steps(waveform, lengths)
        waveform = masked(waveform, valid)
        checks.finite("waveform", waveform)
        return widened(waveform), valid.sum(1)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Encoded:
        """The encoder's output. It is differentiable in the waveform.

        Args:
            waveform: ``(batch, samples)`` at 16 kHz, with full scale 1.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``features`` ``(batch, time, width)``, which are zero in the padding, and ``frame_lengths`` ``(batch,)``.
        """
        features, frame_lengths = self.backend.encode(*self._prepared(waveform, lengths))
        return Encoded(masked(widened(features), valid_steps(features, frame_lengths)), frame_lengths)

    def encode(self, waveform: Tensor, lengths: Tensor | None = None) -> Encoded:
        """The same as calling the module."""
        return self(waveform, lengths)

    @narrowed
    def loss(self, waveform: Tensor, texts: Sequence[str], lengths: Tensor | None = None) -> Tensor:
        """The negative log-likelihood of each transcript, per token. It is differentiable in the waveform.

        Args:
            waveform: ``(batch, samples)`` at 16 kHz, with full scale 1. For Whisper, up to 30 s each.
            texts: One transcript for each. A CTC model takes them in its own case, without the symbols and the
                annotations, such as [noise], that it lacks. It gives zero where the audio is too short for the text.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            ``(batch,)``.
        """
        waveform, lengths = self._prepared(waveform, lengths)
        if isinstance(texts, str) or len(texts) != len(waveform) or not all(isinstance(text, str) for text in texts):
            raise ValueError(f"texts must be a list of {len(waveform)} strings, one for each utterance; got {texts!r}")
        return self.backend.loss(waveform, lengths, texts)

    def transcribe(self, waveform: Tensor, lengths: Tensor | None = None, *, noisy: Tensor | None = None) -> list[str]:
        """Decode greedily. What is longer than 30 s is cut in its pauses, and the pieces are decoded in batches.

        Args:
            waveform: ``(batch, samples)`` at 16 kHz, with full scale 1, of any length.
            lengths: ``(batch,)`` samples, or None.
            noisy: If ``waveform`` has been cleaned, what it was before. Speech is found more surely there.

        Returns:
            The text of each utterance, in the model's own spelling.
        """
        return [transcript.text for transcript in self._recognize(waveform, lengths, noisy, False)]

    def recognize(
        self, waveform: Tensor, lengths: Tensor | None = None, *, noisy: Tensor | None = None
    ) -> list[Transcript]:
        """``transcribe``, with languages and times.

        Args:
            waveform, lengths, noisy: See ``transcribe``.

        Returns:
            For each utterance its ``text``, its ``language`` and its ``segments``. The language is ``self.language``,
            or else the code that Whisper detected, or else None. A segment has a ``start`` and an ``end`` in seconds,
            its ``text``, a ``confidence`` from 0 to 1, and the estimated ``snr`` of ``noisy`` in dB.
        """
        return self._recognize(waveform, lengths, noisy, True)

    def _reader(self, size: int | None = None) -> Reader:
        return Reader(self.backend, self.language, self.skip_pauses, size or batch_windows(self.model.device))

    @unrounded
    @torch.no_grad()
    def _recognize(
        self, waveform: Tensor, lengths: Tensor | None, noisy: Tensor | None, timed: bool
    ) -> list[Transcript]:
        waveform, counts = self._prepared(waveform, lengths)
        if noisy is not None and noisy.shape != waveform.shape:
            raise ValueError(f"noisy must be like waveform, {tuple(waveform.shape)}, but is {tuple(noisy.shape)}")
        noisy = waveform if noisy is None else self._prepared(noisy, lengths)[0]
        sizes = counts.tolist()
        cleaned = [row[:size] for row, size in zip(waveform, sizes, strict=True)]
        heard = unpadded(noisy, cleaned)
        short = [row for row, size in enumerate(sizes) if size <= self.backend.window]
        clips = self._reader(len(short)).clips([cleaned[row] for row in short], [heard[row] for row in short], timed)
        found = dict(zip(short, clips, strict=True))
        for row in set(range(len(sizes))) - set(short):
            activity = (own for _, own in detect_in_blocks([heard[row]], waveform.device))
            found[row] = self._reader().recording(with_activity([cleaned[row]], activity))
        return [found[row] for row in range(len(sizes))]

    def save(self, folder: str | Path) -> None:
        """Write the model as it now is, in Transformers' own format, with its processor and its language.

        Args:
            folder: It then opens as a ``name``, with ``--recognizer``, and with Transformers' ``from_pretrained``.
        """
        from torch_robust.recognition.pretrained.loading import save_backend

        save_backend(self.backend, Path(folder))

    def _weights(self) -> dict[str, Tensor]:
        return self.backend.state_dict(prefix="backend.", keep_vars=True)

    def _untouched_weights(self) -> dict[str, Tensor]:
        weights = self._weights().items()
        return {key: weight for key, weight in weights if _checksum(weight) == self._checksums.get(key)}

    def get_extra_state(self) -> Tensor:
        """As bytes, which safetensors can hold."""
        return torch.tensor(list(f"{self.name}@{self.revision}".encode(errors="replace")), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        name, _, revision = bytes(state.tolist()).decode().rpartition("@")
        if revision != self.revision:
            raise ValueError(
                f"these weights go with {name} at revision {revision}, but {self.name} is at {self.revision}; "
                "build the recogniser with that name and revision"
            )


def _drop_untouched_weights(module: PretrainedRecognizer, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key, weight in module._untouched_weights().items():
        if not weight.requires_grad:
            del state[prefix + key]


def _supply_untouched_weights(module: PretrainedRecognizer, state: dict[str, Any], prefix: str, *_: Any) -> None:
    for key, weight in module._untouched_weights().items():
        state.setdefault(prefix + key, weight)
