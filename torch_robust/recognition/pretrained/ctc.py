"""CTC models: wav2vec 2.0 and its kin, which take the waveform, and those that take log mel features."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import ctc_loss, pad
from torch.nn.utils.rnn import pad_sequence

from torch_robust._utils.padding import masked, time_mean, valid_steps
from torch_robust._utils.precision import widened
from torch_robust.features.mel import MelFrontEnd
from torch_robust.recognition.pretrained.outputs import Outputs
from torch_robust.recognition.pretrained.windows import MovingWindow

_RATE = 16000
# Long audio goes in overlapping windows whose margins are dropped, as in Transformers' pipeline.
_STEP = 24 * _RATE
_MARGIN = 40 * 1280  # 3.2 s, a whole number of frames at every common frame rate.
_SHORTEST = 400  # One frame of wav2vec 2.0.
_PRESETS = {"ParakeetFeatureExtractor": "nemo", "SeamlessM4TFeatureExtractor": "kaldi"}


def _standardised(frames: Tensor, valid: Tensor, epsilon: float) -> Tensor:
    """``(batch, time, channels)`` with zero mean and unit variance over each item's own steps."""
    centred = masked(frames - time_mean(frames, valid), valid)
    return centred * (time_mean(centred.square(), valid) + epsilon).rsqrt()


class CTCBackend(nn.Module):
    window = _STEP + 2 * _MARGIN

    def __init__(self, model: Any, tokenizer: Any, extractor: Any) -> None:
        super().__init__()
        if extractor.sampling_rate != _RATE:
            raise ValueError(f"it takes {extractor.sampling_rate} Hz, and only models for {_RATE} Hz are supported")
        self.model = model
        self.tokenizer = tokenizer
        self.extractor = extractor
        preset = _PRESETS.get(type(extractor).__name__)
        self.mel = None if preset is None else MelFrontEnd.preset(preset, bands=extractor.feature_size)

    def __getstate__(self) -> dict[str, Any]:
        """Torch cannot pickle the weight normalisation of wav2vec 2.0, so the model goes as its config and weights."""
        parts = type(self.model), self.model.config, self.model.state_dict(keep_vars=True)
        return vars(self) | {"_modules": self._modules | {"model": parts}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        kind, config, weights = state["_modules"]["model"]
        with torch.random.fork_rng(devices=[]):
            model = kind(config)
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(weights[name].requires_grad)
        model.load_state_dict(weights, assign=True)
        state["_modules"]["model"] = model.to(model.device).eval()
        super().__setstate__(state)

    def _waveform_input(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        if self.extractor.do_normalize:
            waveform = _standardised(waveform[..., None], valid_steps(waveform, lengths), 1e-7)[..., 0]
        return waveform.to(self.model.dtype)

    def _input(self, waveform: Tensor) -> Tensor:
        """What the model takes, for ``(1, samples)`` without padding."""
        if self.model.main_input_name == "input_values" and hasattr(self.extractor, "do_normalize"):
            return self._waveform_input(waveform, None)
        if self.mel is None:
            if waveform.requires_grad:
                raise ValueError(f"no gradient passes a {type(self.extractor).__name__}; detach the waveform")
            computed = self.extractor(waveform[0].cpu().numpy(), sampling_rate=_RATE, return_tensors="pt")
            return computed[self.model.main_input_name].to(waveform.device, self.model.dtype)
        features = self.mel(waveform).log_mel
        if self.mel.convention == "kaldi":  # w2v-BERT normalises each band, and stacks frames.
            variance, mean = torch.var_mean(features, 1, keepdim=True)
            features = (features - mean) * (variance + 1e-7).rsqrt()
            features = features.unfold(1, self.extractor.stride, self.extractor.stride).mT.flatten(2)
        return features.to(self.model.dtype)

    def _one_by_one(self, waveform: Tensor, lengths: Tensor) -> Outputs:
        """Most architectures let padding leak into the result, whatever mask they are given."""
        features = []
        logits = []
        for row, length in zip(waveform, lengths.tolist(), strict=True):
            samples = pad(row[None, :length], (0, max(0, 4 * _SHORTEST - length)))
            result = self.model(self._input(samples), output_hidden_states=True)
            frames = result.logits.shape[1] if length >= _SHORTEST else 0
            features.append(result.hidden_states[-1][0, :frames])
            logits.append(result.logits[0, :frames])
        frame_lengths = lengths.new_tensor([len(part) for part in logits])
        return Outputs(pad_sequence(features, True), frame_lengths, pad_sequence(logits, True), frame_lengths)

    def _wav2vec2(self, waveform: Tensor, lengths: Tensor) -> Outputs:
        """A whole batch at once. The first layer's group norm, which spans time, is kept from the padding."""
        base = self.model.base_model
        waveform = pad(waveform, (0, max(0, _SHORTEST - waveform.shape[1])))
        hidden = self._waveform_input(waveform, lengths)[:, None]
        for layer in base.feature_extractor.conv_layers:
            lengths = ((lengths - layer.conv.kernel_size[0]) // layer.conv.stride[0] + 1).clamp_min(0)
            norm = getattr(layer, "layer_norm", None)
            if isinstance(norm, nn.GroupNorm):
                hidden = layer.activation(_masked_group_norm(layer.conv(hidden), lengths, norm))
            else:
                hidden = layer(hidden)
        hidden, _ = base.feature_projection(hidden.mT)
        visible = valid_steps(hidden, lengths.clamp_min(1))
        features = base.encoder(hidden, attention_mask=visible).last_hidden_state
        return Outputs(features, lengths, self.model.lm_head(features), lengths)

    def _run(self, waveform: Tensor, lengths: Tensor) -> Outputs:
        config = self.model.config
        if config.model_type == "wav2vec2" and not config.add_adapter:
            return self._wav2vec2(waveform, lengths)
        return self._one_by_one(waveform, lengths)

    def encode(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self._run(waveform, lengths)
        return outputs.features, outputs.feature_lengths

    def text_share(self, text: str) -> float:
        """CTC has no decoder whose length a transcript could exceed."""
        return 0.0

    def outputs(self, waveform: Tensor, lengths: Tensor, texts: Sequence[str]) -> Outputs:
        return self._run(waveform, lengths)

    def _labels(self, text: str) -> list[int]:
        """In whichever case the vocabulary knows best."""
        unknown = self.tokenizer.unk_token_id
        spellings = (" ".join(spelling.split()) for spelling in (text, text.upper(), text.lower()))
        encodings = [self.tokenizer(spelling, add_special_tokens=False).input_ids for spelling in spellings]
        return [label for label in min(encodings, key=lambda labels: labels.count(unknown)) if label != unknown]

    def loss(self, waveform: Tensor, lengths: Tensor, texts: Sequence[str]) -> Tensor:
        _, _, logits, frame_lengths = self._run(waveform, lengths)
        labels = [lengths.new_tensor(self._labels(text)) for text in texts]
        counts = lengths.new_tensor([len(part) for part in labels])
        log_probs = widened(logits).log_softmax(-1).transpose(0, 1)
        blank = self.model.config.pad_token_id
        losses = ctc_loss(log_probs, torch.cat(labels), frame_lengths, counts, blank, "none", zero_infinity=True)
        return losses / counts.clamp_min(1)

    def _best_paths(self, waveform: Tensor, lengths: Tensor) -> list[list[int]]:
        _, _, logits, frame_lengths = self._run(waveform, lengths)
        return [path[:count] for path, count in zip(logits.argmax(-1).tolist(), frame_lengths.tolist(), strict=True)]

    def _text(self, path: list[int]) -> str:
        """Skipping special tokens would drop the blanks too early, and merge the letters that they part."""
        text = self.tokenizer.decode(path)
        for token in self.tokenizer.all_special_tokens:
            text = text.replace(token, "")
        return text

    def transcribe(self, waveform: Tensor, lengths: Tensor) -> list[str]:
        return [self._text(path) for path in self._best_paths(waveform, lengths)]

    def transcribe_long(self, blocks: Iterable[Tensor]) -> str:
        window = MovingWindow(blocks, self.window)
        joined: list[int] = []
        start = 0
        while True:
            samples, is_last = window.look()
            (path,) = self._best_paths(samples[None], torch.tensor([len(samples)], device=samples.device))
            hop = 160 * round(len(samples) / max(len(path), 1) / 160) or 160
            if samples.any():
                joined += path[start // hop : None if is_last else (_MARGIN + _STEP) // hop]
            if is_last:
                return self._text(joined)
            window.advance(_STEP)
            start = _MARGIN


def _masked_group_norm(hidden: Tensor, lengths: Tensor, norm: nn.GroupNorm) -> Tensor:
    """Of ``(batch, channels, time)`` with a group for each channel."""
    wide = widened(hidden)
    weights = (valid_steps(hidden.mT, lengths) / lengths.clamp_min(1)[:, None]).to(wide.dtype)[..., None]
    with torch.autocast(hidden.device.type, enabled=False):
        centred = wide - wide @ weights
        scale = (centred.square() @ weights + norm.eps).rsqrt() * norm.weight[:, None]
    return torch.addcmul(norm.bias[:, None], centred, scale).to(hidden.dtype)
