"""CTC models: wav2vec 2.0 and its kin, which take the waveform, and those that take log mel features."""

import contextlib
import functools
import itertools
import math
import re
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import ctc_loss, pad
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel

from torch_robust._utils.padding import valid_steps
from torch_robust._utils.precision import widened
from torch_robust.recognition.pretrained.activity import HOP
from torch_robust.recognition.pretrained.ctc_inputs import mel_front_end, model_input, normalized_waveform
from torch_robust.recognition.pretrained.half import decodes_in_half
from torch_robust.recognition.pretrained.languages import checked_code, language_code
from torch_robust.recognition.pretrained.outputs import Outputs, Reading, Word, words_of
from torch_robust.recognition.pretrained.training import checkpointed, checkpointing, fix
from torch_robust.recognition.pretrained.windows import WINDOW

FAMILIES = (
    *("wav2vec2", "wav2vec2-bert", "wav2vec2-conformer", "data2vec-audio", "hubert", "wavlm", "sew", "sew-d"),
    *("unispeech", "unispeech-sat", "parakeet_ctc", "lasr_ctc", "omniasr_ctc", "granite_speech5_ctc"),
)
_SHORTEST = 400  # One frame of wav2vec 2.0.
_SHORTEST_INPUT = {"lasr_ctc": 6 * _SHORTEST}  # Its subsampling has no padding.
_ANNOTATION = re.compile(r"(<[^<>]*>|\[[^\[\]]*\]|\{[^{}]*\})")


def _body(model: Any) -> Any:
    """All before the head. ``base_model`` is the whole model in some families."""
    return next(child for child in model.children() if isinstance(child, PreTrainedModel))


def _fix_mask_embedding(model: Any) -> None:
    """Only SpecAugment uses it, in training mode. DDP would refuse a parameter without a gradient."""
    if hasattr(_body(model), "masked_spec_embed"):
        fix(_body(model), "masked_spec_embed")


class CTCBackend(nn.Module):
    window = WINDOW
    is_whisper = False
    chooses_precision = False

    def __init__(self, model: Any, tokenizer: Any, extractor: Any) -> None:
        super().__init__()
        self.model = model
        self.tokenizer = tokenizer
        self.extractor = extractor
        self.mel = mel_front_end(extractor)
        _fix_mask_embedding(model)

    def __getstate__(self) -> dict[str, Any]:
        """Torch cannot pickle the weight normalisation of wav2vec 2.0, so the model goes as its config and weights."""
        parts = type(self.model), self.model.config, self.model.state_dict(keep_vars=True)
        checkpoints = self.model.is_gradient_checkpointing
        return vars(self) | {"_modules": self._modules | {"model": parts}, "checkpoints": checkpoints}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kind, config, weights = state["_modules"]["model"]
        with torch.random.fork_rng(devices=[]):
            model = kind(config)
        _fix_mask_embedding(model)
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(weights[name].requires_grad)
        model.load_state_dict(weights, assign=True)
        if state.pop("checkpoints", False):
            model.gradient_checkpointing_enable()
        state["_modules"]["model"] = model.to(model.device).eval()
        super().__setstate__(state)

    @property
    def encoder(self) -> nn.Module:
        """Without the convolutions on the waveform, where the family keeps those apart."""
        return getattr(_body(self.model), "encoder", _body(self.model))

    @property
    def language(self) -> str | None:
        """MMS has an adapter and a vocabulary for each. Other models have one only if ``save`` noted it."""
        name = getattr(self.tokenizer, "target_lang", None) or getattr(self.model.config, "language", None)
        return name and language_code(name)

    def spoken_language(self, waveforms: Iterable[Tensor]) -> str | None:
        """A CTC model cannot tell, but one that writes only English letters is taken to be English."""
        letters = filter(str.isalpha, "".join(self.tokenizer.get_vocab()))
        return "en" if all(map(str.isascii, letters)) else None

    def set_language(self, name: str) -> None:
        self.model.config.language = checked_code(name)

    @property
    def _blank(self) -> int:
        return getattr(self.model.config, "blank_token_id", self.model.config.pad_token_id)

    @functools.cached_property
    def _unwritten(self) -> set[int]:
        """The blank and the special tokens, but for the one that parts words."""
        delimiter = getattr(self.tokenizer, "word_delimiter_token_id", None)
        return {self._blank, *self.tokenizer.all_special_ids} - {delimiter}

    def _logits(self, features: Tensor) -> Tensor:
        head = getattr(self.model, "lm_head", None) or self.model.ctc_head
        return head(features.mT).mT if type(head) is nn.Conv1d else head(features)

    def _one_by_one(self, waveform: Tensor, lengths: Tensor) -> Outputs:
        """Most architectures let padding leak into the result, whatever mask they are given."""
        body = _body(self.model)
        shortest = _SHORTEST_INPUT.get(self.model.config.model_type, 4 * _SHORTEST)
        rows = []
        for row, length in zip(waveform, lengths.tolist(), strict=True):
            samples = pad(row[None, :length], (0, max(0, shortest - length)))
            hidden = body(model_input(self.extractor, self.mel, samples).to(self.model.dtype)).last_hidden_state
            rows.append(hidden[0, : None if length >= _SHORTEST else 0])
        frame_lengths = lengths.new_tensor([len(part) for part in rows])
        features = pad_sequence(rows, True)
        features = pad(features, (0, 0, 0, max(0, 1 - features.shape[1])))  # Neither head nor loss takes no frames.
        return Outputs(features, frame_lengths, self._logits(features), frame_lengths)

    def _wav2vec2(self, waveform: Tensor, lengths: Tensor) -> Outputs:
        """A whole batch at once. The first layer's group norm, which spans time, is kept from the padding."""
        base = self.model.base_model
        lengths = lengths.to(waveform.device, non_blocking=True)
        waveform = pad(waveform, (0, max(0, _SHORTEST - waveform.shape[1])))
        hidden = normalized_waveform(self.extractor, waveform, lengths).to(self.model.dtype)[:, None]
        for layer in base.feature_extractor.conv_layers:
            lengths = ((lengths - layer.conv.kernel_size[0]) // layer.conv.stride[0] + 1).clamp_min(0)
            if isinstance(getattr(layer, "layer_norm", None), nn.GroupNorm):
                hidden = checkpointed(layer, _masked_layer, layer, hidden, lengths)
            else:
                hidden = layer(hidden)
        hidden, _ = base.feature_projection(hidden.mT)
        visible = valid_steps(hidden, lengths.clamp_min(1))
        features = base.encoder(hidden, attention_mask=visible).last_hidden_state
        return Outputs(features, lengths, self._logits(features), lengths)

    def outputs(self, waveform: Tensor, lengths: Tensor, texts: Sequence[str] = ()) -> Outputs:
        config = self.model.config
        with checkpointing(self.model):
            if config.model_type == "wav2vec2" and not config.add_adapter:
                return self._wav2vec2(waveform, lengths)
            return self._one_by_one(waveform, lengths)

    def encode(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        return self.outputs(waveform, lengths)[:2]

    def text_share(self, text: str) -> float:
        """CTC has no decoder whose length a transcript could exceed."""
        return 0.0

    def _encoded(self, text: str) -> list[int]:
        return self.tokenizer(text, add_special_tokens=False).input_ids

    def _written(self, labels: Iterable[int]) -> list[int]:
        return [label for label in labels if label not in self._unwritten]

    def _spelt(self, labels: Iterable[int]) -> str:
        return self.tokenizer.decode(self._written(labels), group_tokens=False)

    def _labels(self, text: str) -> list[int]:
        """In whichever case the vocabulary knows best. An annotation such as [noise] counts only as one token of it."""
        words: list[str] = []
        for index, part in enumerate(_ANNOTATION.split(text)):
            if index % 2 == 0:
                spellings = part, part.upper(), part.lower()
                words += min(spellings, key=lambda each: self._encoded(each).count(self.tokenizer.unk_token_id)).split()
            elif self.tokenizer.convert_tokens_to_ids(part) != self.tokenizer.unk_token_id:
                words.append(part)
        # A word of which nothing can be written would leave a second space.
        words = [word for word in words if self._spelt(self._encoded(word)).strip()]
        return self._written(self._encoded(" ".join(words)))

    def loss(self, waveform: Tensor, lengths: Tensor, texts: Sequence[str]) -> Tensor:
        _, _, logits, frame_lengths = self.outputs(waveform, lengths)
        labels = [lengths.new_tensor(self._labels(text)) for text in texts]
        counts = lengths.new_tensor([len(part) for part in labels])
        log_probs = widened(logits).log_softmax(-1).transpose(0, 1)
        losses = ctc_loss(log_probs, torch.cat(labels), frame_lengths, counts, self._blank, "none", zero_infinity=True)
        return losses / counts.clamp_min(1)

    def _best_paths(self, waveform: Tensor, counts: Sequence[int], in_half: bool) -> list[list[list[float]]]:
        """Each frame's label and its log probability. A model that overflows float16 runs again in float32."""
        run = self._one_by_one if len(counts) == 1 else self.outputs  # With no padding, masks would only cost time.
        with torch.autocast(waveform.device.type, torch.float16) if in_half else contextlib.nullcontext():
            _, _, logits, frame_lengths = run(waveform, torch.tensor(counts, device="cpu"))
        best, labels = widened(logits).log_softmax(-1).max(-1)
        pairs = zip(torch.stack([labels, best], 1).tolist(), frame_lengths.tolist(), strict=True)
        paths = [[labels[:count], scores[:count]] for (labels, scores), count in pairs]
        overflows = in_half and not all(math.isfinite(sum(scores)) for _, scores in paths)
        return self._best_paths(waveform, counts, False) if overflows else paths

    def _reading(self, path: list[list[float]], samples: int, timed: bool) -> Reading:
        labels = list(map(int, path[0]))
        changes = enumerate(itertools.pairwise([self._blank, *labels]))
        onsets = [frame for frame, (before, label) in changes if label != before and label not in self._unwritten]
        text = self._spelt(labels[frame] for frame in onsets)
        tokens = []
        spelt = functools.cache(lambda label: self._spelt([label]))
        for onset in onsets if timed else ():
            frame = (2 * onset + 1) * samples // (2 * len(labels) * HOP)
            tokens.append(Word(spelt(labels[onset]), frame, frame, [path[1][onset]]))
        score = statistics.fmean([path[1][frame] for frame in onsets] or [0.0])
        return Reading(text, self.language, score, 0.0, False, words_of(text, tokens))

    def read(self, waveform: Tensor, counts: Sequence[int], language: str | None, timed: bool) -> list[Reading]:
        paths = self._best_paths(waveform, counts, decodes_in_half(self))
        return [self._reading(path, count, timed) for path, count in zip(paths, counts, strict=True)]


def _masked_layer(layer: Any, samples: Tensor, lengths: Tensor) -> Tensor:
    """A convolution, and a norm of ``(batch, channels, time)`` with a group for each channel."""
    norm = layer.layer_norm
    hidden = layer.conv(samples)
    wide = widened(hidden)
    weights = (valid_steps(hidden.mT, lengths) / lengths.clamp_min(1)[:, None]).to(wide.dtype)[..., None]
    with torch.autocast(hidden.device.type, enabled=False):
        centred = wide - wide @ weights
        scale = (centred.square() @ weights + norm.eps).rsqrt() * norm.weight[:, None]
    return layer.activation(torch.addcmul(norm.bias[:, None], centred, scale).to(hidden.dtype))
