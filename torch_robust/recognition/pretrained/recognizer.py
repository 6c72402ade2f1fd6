"""Whisper and CTC models as one differentiable module."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_robust._utils import checks
from torch_robust._utils.extras import require
from torch_robust._utils.modules import Float32Module, narrowed, unrounded
from torch_robust._utils.padding import check_lengths, masked, valid_steps
from torch_robust._utils.precision import widened
from torch_robust.data.corpora import Utterance
from torch_robust.features.resampling import resampled
from torch_robust.recognition.pretrained.outputs import Transcript
from torch_robust.recognition.pretrained.windows import spread

_DETECTION_UTTERANCES = 8


class Encoded(NamedTuple):
    features: Tensor
    frame_lengths: Tensor


def require_transformers() -> None:
    require("transformers", "pretrained recognisers need", "recognizers")


def _checksum(weight: Tensor) -> int:
    """Exact, so it is the same on every device."""
    return int(weight.detach().float().contiguous().view(torch.int32).sum(dtype=torch.int64))


def _checked(waveform: Tensor) -> Tensor:
    checks.finite("waveform", waveform)
    return widened(waveform)


def _tidied(transcript: Transcript) -> Transcript:
    return transcript._replace(text=" ".join(transcript.text.split()))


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

    Example:
        >>> recognizer = PretrainedRecognizer("openai/whisper-tiny")  # Needs the Hub.
        >>> waveform = (0.1 * torch.randn(2, 16000)).requires_grad_()
        >>> recognizer.loss(waveform, ["Turn left.", "Stop."]).sum().backward()
        >>> recognizer.transcribe(torch.zeros(1, 16000))
        ['']
    """

    sample_rate = 16000

    def __init__(
        self,
        name: str | Path,
        *,
        revision: str | None = None,
        language: str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_transformers()
        from torch_robust.recognition.pretrained.loading import load

        self.name = str(name)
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
        return self.language or self.backend.spoken_language(waveforms)

    def _settle_language(self, utterances: Sequence[Utterance]) -> None:
        if self.language is None and (language := self._language_of(utterances)):
            self.backend.set_language(language)

    def _identity(self) -> tuple[str, str, str | None, str | None]:
        """All that decides the transcripts of a recogniser as it was loaded."""
        return self.revision, self._settings, self.language, getattr(self.backend.tokenizer, "target_lang", None)

    def train(self, mode: bool = True) -> "PretrainedRecognizer":
        super().train(mode)
        self.backend.eval()
        return self

    def extra_repr(self) -> str:
        return f"name={self.name!r}, revision={self.revision!r}, language={self.language!r}"

    def _prepared(self, waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        checks.waveform(waveform)
        valid = valid_steps(waveform, lengths)
        return _checked(masked(waveform, valid)), valid.sum(1)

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

    def transcribe(self, waveform: Tensor, lengths: Tensor | None = None) -> list[str]:
        """Decode greedily.

        Args:
            waveform: ``(batch, samples)`` at 16 kHz, with full scale 1, of any length.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            The text of each utterance, in the model's own spelling.
        """
        return [transcript.text for transcript in self.recognize(waveform, lengths)]

    @unrounded
    @torch.no_grad()
    def recognize(self, waveform: Tensor, lengths: Tensor | None = None) -> list[Transcript]:
        """``transcribe``, with the language of each utterance.

        Args:
            waveform: ``(batch, samples)`` at 16 kHz, with full scale 1, of any length.
            lengths: ``(batch,)`` samples, or None.

        Returns:
            For each utterance its ``text`` and its ``language``: ``self.language``, or else the code that Whisper
            detected. A CTC model detects none, and neither does Whisper in digital silence.
        """
        checks.waveform(waveform)
        if lengths is not None:
            check_lengths(waveform, lengths)
        counts = len(waveform) * [waveform.shape[1]] if lengths is None else lengths.tolist()
        rows = [row[:count] for row, count in zip(waveform, counts, strict=True)]
        found = self._recognize_short({item: row for item, row in enumerate(rows) if len(row) <= self.backend.window})
        for item, row in enumerate(rows):
            if len(row) > self.backend.window:
                found[item] = self._recognize_blocks(row.split(self.backend.window))
        return [found.get(item, Transcript("", self.language)) for item in range(len(rows))]

    def _recognize_short(self, rows: dict[int, Tensor]) -> dict[int, Transcript]:
        """Those that are not digital silence, for which a model would give words."""
        items = sorted(rows, key=lambda item: -len(rows[item]))
        if not items:
            return {}
        batch = _checked(pad_sequence([rows[item] for item in items], batch_first=True))
        is_audible = batch.any(1).tolist()
        if not all(is_audible):
            return self._recognize_short({item: rows[item] for item in itertools.compress(items, is_audible)})
        transcripts = self.backend.transcribe(batch, [len(rows[item]) for item in items])
        return dict(zip(items, map(_tidied, transcripts), strict=True))

    def save(self, folder: str | Path) -> None:
        """Write the model as it now is, in Transformers' own format, with its processor and its language.

        Args:
            folder: It then opens as a ``name``, with ``--recognizer``, and with Transformers' ``from_pretrained``.
        """
        from torch_robust.recognition.pretrained.loading import save_backend

        save_backend(self.backend, Path(folder))

    @torch.no_grad()
    def _recognize_blocks(self, blocks: Iterable[Tensor]) -> Transcript:
        """One long recording, which comes as consecutive ``(samples,)`` and is never held whole."""
        return _tidied(self.backend.transcribe_long(map(_checked, blocks)))

    def _transcribe_blocks(self, blocks: Iterable[Tensor]) -> str:
        return self._recognize_blocks(blocks).text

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
