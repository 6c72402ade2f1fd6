"""Whisper, with guards against its loops and against the words that it invents in noise."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, gelu, pad
from torch.nn.utils.rnn import pad_sequence

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import to_device
from torch_robust._utils.precision import widened
from torch_robust.features.centred import unpadded_whisper
from torch_robust.features.mel import MelFrontEnd
from torch_robust.recognition.pretrained.half import decodes_in_half, halved
from torch_robust.recognition.pretrained.languages import language_code, own_name
from torch_robust.recognition.pretrained.outputs import Outputs, Transcript
from torch_robust.recognition.pretrained.training import checkpointing, fix
from torch_robust.recognition.pretrained.whisper_decoding import (
    CachedDecoder,
    Hypothesis,
    greedy,
    on_device,
    without_loop,
)
from torch_robust.recognition.pretrained.whisper_settings import complete_settings, own_language
from torch_robust.recognition.pretrained.whisper_timestamps import timed_spans
from torch_robust.recognition.pretrained.windows import MovingWindow, spread

_RATE = 16000
_WINDOW_SECONDS = 30
_BLOCK_SECONDS = 600  # Of a long recording, whose features are normalised together.
_FRAME = 320  # Samples to a frame of the encoder.
# A window holds no speech if the model says so and also doubts its words (Radford et al. 2023, section 4.5).
_NO_SPEECH_PROBABILITY = 0.6
_LONGEST_PROMPT = 4
_IGNORED = -100
_DETECTION_WINDOWS = 3  # Of a long recording, whose start may be music or silence.
_PAUSE = _RATE // 5


class _Segment(NamedTuple):
    start: float
    end: float
    text: str


class _Decoded(NamedTuple):
    hypothesis: Hypothesis
    no_speech: float
    language: str


class WhisperBackend(nn.Module):
    window = _WINDOW_SECONDS * _RATE
    chooses_precision = False

    def __init__(self, model: Any, tokenizer: Any, language: str | None) -> None:
        super().__init__()
        if model.config.max_source_positions * _FRAME != self.window:
            raise ValueError(f"only Whisper models with a window of {_WINDOW_SECONDS} s are supported")
        complete_settings(model, tokenizer)
        fix(model.get_encoder().embed_positions, "weight")  # Sinusoids.
        self.model = model
        self.tokenizer = tokenizer
        self.mel = MelFrontEnd.preset("whisper", bands=model.config.num_mel_bins)
        self.end = tokenizer.convert_tokens_to_ids("<|endoftext|>")
        self.multilingual = model.generation_config.is_multilingual
        self.language = None if self.multilingual else "en"
        if language is None and self.multilingual:
            language = own_language(model, tokenizer)
        if language not in (None, "auto"):
            self.set_language(language)

    @property
    def encoder(self) -> Any:
        return self.model.get_encoder()

    @property
    def _languages(self) -> dict[str, int]:
        return self.model.generation_config.lang_to_id

    def set_language(self, name: str) -> None:
        """In the generation config too, so that it is saved and Transformers uses it."""
        token = own_name(name, self._languages if self.multilingual else ["en"])
        self.language = language_code(token)
        if self.multilingual:
            self.model.generation_config.language = token

    def _starts(self, like: Tensor) -> Tensor:
        return torch.full((len(like), 1), self.model.generation_config.decoder_start_token_id, device=like.device)

    @torch.no_grad()
    def _first_token(self, encoded: Tensor) -> Tensor:
        """``(batch, vocabulary)`` logits. The token is a language, or says that there is no speech."""
        logits = self.model(encoder_outputs=(encoded,), decoder_input_ids=self._starts(encoded), use_cache=False).logits
        return widened(logits[:, 0])

    def _likeliest_languages(self, scores: Tensor) -> Tensor:
        """``(batch,)`` tokens."""
        tokens = on_device(list(self._languages.values()), scores)
        return tokens[scores[:, tokens].argmax(1)]

    def _code_of(self, token: int) -> str:
        return next(language_code(name) for name, index in self._languages.items() if index == token)

    def spoken_language(self, waveforms: Iterable[Tensor]) -> str | None:
        """Of several ``(samples,)`` together, each of which counts as far as it seems to be speech."""
        windows = (waveform[None, : self.window].to(self.model.device) for waveform in waveforms)
        votes = [self._first_token(self._encoded_windows(window)).softmax(-1) for window in windows if window.any()]
        return self._code_of(int(self._likeliest_languages(torch.stack(votes).sum(0)))) if votes else None

    @functools.cached_property
    def _added_words(self) -> set[int]:
        """Fine-tuning puts them after Whisper's own markers and timestamps."""
        added = self.tokenizer.added_tokens_decoder.items()
        words = {index for index, token in added if not token.special and not token.content.startswith("<|")}
        return {index for index in words if self.end < index < self.model.config.vocab_size}

    def _is_text(self, token: int) -> bool:
        return token < self.end or token in self._added_words

    def _encoded_windows(self, waveform: Tensor) -> Tensor:
        """The encoder's output for ``(batch, samples)`` of up to 30 s, padded with silence to that."""
        return self._encoded(self.mel.input_features(waveform).log_mel)

    def _encoded(self, features: Tensor) -> Tensor:
        with checkpointing(self.model):
            return self.encoder(features.mT.to(self.model.dtype)).last_hidden_state

    def encode(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Longer audio goes through as consecutive windows."""
        features = torch.cat([self._encoded_windows(part) for part in waveform.split(self.window, 1)], 1)
        return features[:, : max(1, -(-waveform.shape[1] // _FRAME))], (lengths + _FRAME - 1) // _FRAME

    def _unpadded_features(self, waveform: Tensor) -> Tensor:
        return unpadded_whisper(widened(waveform), self.mel.window, self.mel.filters, self.mel.hop)

    def encode_clips(self, waveform: Tensor) -> Tensor:
        """Nearly ``encode``, at a cost that follows the clips' length: they are not padded to 30 s."""
        encoder = self.encoder
        features = self._unpadded_features(waveform)
        hidden = gelu(encoder.conv2(gelu(encoder.conv1(features.mT.to(self.model.dtype))))).mT
        hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
        for layer in encoder.layers:
            hidden = layer(hidden, None)
        return encoder.layer_norm(hidden)

    def _prompts(self, encoded: Tensor, language: str | None, first_token: Callable[[], Tensor]) -> Tensor:
        """``(batch, tokens)`` that ask for a transcript without times. No ``language`` means to detect it."""
        settings = self.model.generation_config
        prompt = [settings.decoder_start_token_id, settings.no_timestamps_token_id]
        if self.multilingual:
            token = self._languages[own_name(language, self._languages)] if language else 0
            prompt[1:1] = token, settings.task_to_id["transcribe"]
        prompts = on_device(len(encoded) * [prompt], encoded)
        if language is None:
            prompts[:, 1] = self._likeliest_languages(first_token())
        return prompts

    def text_share(self, text: str) -> float:
        """How much of the decoder's length a transcript takes. The shares of joined transcripts add up."""
        return len(self._tokens(text)) / (self.model.config.max_target_positions - _LONGEST_PROMPT)

    def _tokens(self, text: str) -> list[int]:
        """Whisper's own transcripts open with a space."""
        return self.tokenizer(f" {text.strip()}".rstrip(), add_special_tokens=False).input_ids

    def _teacher_forced(self, waveform: Tensor, lengths: Tensor, texts: Sequence[str]) -> tuple[Outputs, Tensor]:
        """With the labels. The decoder attends to the padding too, so every frame of the window counts."""
        if waveform.shape[1] > self.window:
            checks.within("lengths", lengths, 0, self.window, "be at most 30 s for Whisper's loss; cut the utterances")
        encoded = self._encoded_windows(waveform[:, : self.window])
        prompts = self._prompts(encoded, self.language, lambda: self._first_token(encoded))
        tokens = [torch.tensor([*self._tokens(text), self.end], device="cpu") for text in texts]
        labels = to_device(pad_sequence(tokens, True, _IGNORED), prompts.device)
        inputs = torch.cat([prompts, labels[:, :-1].clamp_min(0)], 1)
        if inputs.shape[1] > (most := self.model.config.max_target_positions):
            raise ValueError(f"a transcript has {inputs.shape[1]} tokens, and Whisper takes {most}; cut the utterance")
        with checkpointing(self.model):
            logits = self.model(encoder_outputs=(encoded,), decoder_input_ids=inputs, use_cache=False).logits
        frames = torch.full_like(lengths, encoded.shape[1])
        return Outputs(encoded, frames, logits[:, prompts.shape[1] - 1 :], (labels != _IGNORED).sum(1)), labels

    def outputs(self, waveform: Tensor, lengths: Tensor, texts: Sequence[str]) -> Outputs:
        return self._teacher_forced(waveform, lengths, texts)[0]

    def loss(self, waveform: Tensor, lengths: Tensor, texts: Sequence[str]) -> Tensor:
        outputs, labels = self._teacher_forced(waveform, lengths, texts)
        return cross_entropy(widened(outputs.logits).mT, labels, reduction="none").sum(1) / outputs.logit_lengths

    def _text(self, tokens: list[int], seconds: float) -> str:
        tokens = without_loop(list(filter(self._is_text, tokens)), seconds)
        return self.tokenizer.decode(tokens, clean_up_tokenization_spaces=False)

    def _decoded(self, encoded: Tensor, seconds: list[float], language: str | None, *, timed: bool) -> list[_Decoded]:
        decoder = CachedDecoder(self.model, encoded)
        prompts = self._prompts(encoded, language, lambda: decoder.start(self._starts(encoded))[:, 0])
        prompts = prompts[:, :-1] if timed else prompts
        logits = decoder.start(prompts)
        no_speech = logits[:, 0].softmax(-1)[:, self.model.generation_config.no_timestamps_token_id - 1]
        hypotheses = greedy(decoder, prompts, logits, seconds, self.end, self._is_text, timed=timed)
        languages = len(seconds) * [language] if language else map(self._code_of, prompts[:, 1].tolist())
        return list(map(_Decoded, hypotheses, no_speech.tolist(), languages))

    def transcribe(self, waveform: Tensor, counts: Sequence[int], language: str | None = None) -> list[Transcript]:
        if decodes_in_half(self):
            return halved(self).transcribe(waveform, counts, language)
        cost = self.model.config.max_source_positions * self.model.config.d_model
        (encoded,) = in_chunks(lambda part: (self._encoded_windows(part),), waveform, cost=cost)
        seconds = [count / _RATE for count in counts]
        transcripts = []
        for hypothesis, no_speech, code in self._decoded(encoded, seconds, language or self.language, timed=False):
            is_doubtful = hypothesis.is_doubtful or hypothesis.loops  # A loop is sure of itself.
            tokens = [] if is_doubtful and no_speech > _NO_SPEECH_PROBABILITY else hypothesis.tokens
            transcripts.append(Transcript(self._text(tokens, hypothesis.seconds), code))
        return transcripts

    def _timed_segments(self, samples: Tensor, language: str) -> Iterator[_Segment]:
        """Whisper's long-form decoding, in which each window starts where the last whole segment ended.

        No window is prompted with the text before it, through which an error would spread.
        """
        features = self._unpadded_features(pad(samples[None], (0, max(0, self.window - len(samples)))))
        hop = self.mel.hop
        zero = self.model.generation_config.no_timestamps_token_id + 1
        offset = 0
        while (window := features[:, offset // hop : (offset + self.window) // hop]).shape[1]:
            encoded = self._encoded(pad(window, (0, 0, 0, self.window // hop - window.shape[1])))
            ((hypothesis, no_speech, _),) = self._decoded(encoded, [_WINDOW_SECONDS], language, timed=True)
            spans, resume = timed_spans(hypothesis.tokens, zero, window.shape[1] * hop // _FRAME)
            if hypothesis.is_doubtful and no_speech > _NO_SPEECH_PROBABILITY:
                offset += self.window
                continue
            for first, last, tokens in spans:
                start, end = ((offset + frame * _FRAME) / _RATE for frame in (first, last))
                yield _Segment(start, end, self._text(tokens, end - start))
            offset += resume * _FRAME if resume else self.window

    def _untimed_segments(self, samples: Tensor, language: str) -> Iterator[_Segment]:
        """Each window ends at its last third's quietest moment. Added words would pass for timestamps."""
        start = 0
        while start < len(samples):
            piece = samples[start : start + self.window]
            if start + self.window < len(samples):
                earliest = 2 * self.window // 3
                quietest = int(piece[earliest:].unfold(0, _PAUSE, _FRAME).square().sum(1).argmin())
                piece = piece[: earliest + quietest * _FRAME + _PAUSE // 2]
            ((text, _),) = self.transcribe(piece[None], [len(piece)], language)
            yield _Segment(start / _RATE, (start + len(piece)) / _RATE, f" {text}")
            start += len(piece)

    def transcribe_long(self, blocks: Iterable[Tensor]) -> Transcript:
        if decodes_in_half(self):
            return halved(self).transcribe_long(blocks)
        window = MovingWindow(blocks, _BLOCK_SECONDS * _RATE)
        segments = self._untimed_segments if self._added_words else self._timed_segments
        language = self.language
        texts = []
        while True:
            samples, is_last = window.look()
            audible = [piece for piece in samples.split(self.window) if piece.any()]
            language = language or self.spoken_language(spread(audible, _DETECTION_WINDOWS))
            resume: float = _BLOCK_SECONDS - _WINDOW_SECONDS
            for start, end, text in segments(samples, language) if language else ():
                if not is_last and start >= _BLOCK_SECONDS - _WINDOW_SECONDS:  # The block's end may have cut it.
                    break
                resume = max(resume, end)
                if samples[int(start * _RATE) : int(end * _RATE) + 1].any():
                    texts.append(text)
            if is_last:
                return Transcript("".join(texts), language)
            window.advance(int(resume * _RATE))
