"""Whisper, with guards against its loops and against the words that it invents in noise."""

import functools
import statistics
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, gelu
from torch.nn.utils.rnn import pad_sequence

from torch_robust._utils import checks
from torch_robust._utils.chunking import in_chunks
from torch_robust._utils.padding import to_device
from torch_robust._utils.precision import widened
from torch_robust.features.centred import unpadded_whisper
from torch_robust.features.mel import MelFrontEnd
from torch_robust.recognition.pretrained.half import decodes_in_half, halved
from torch_robust.recognition.pretrained.languages import language_code, own_name
from torch_robust.recognition.pretrained.outputs import Outputs, Reading, Word, words_of
from torch_robust.recognition.pretrained.training import checkpointing, fix
from torch_robust.recognition.pretrained.whisper_alignment import alignment_heads, token_frames
from torch_robust.recognition.pretrained.whisper_decoding import (
    CachedDecoder,
    Hypothesis,
    greedy,
    on_device,
    without_loop,
)
from torch_robust.recognition.pretrained.whisper_settings import complete_settings, own_language
from torch_robust.recognition.pretrained.windows import RATE, WINDOW

_FRAME = 320  # Samples to a frame of the encoder.
# A window holds no speech if the model says so and also doubts its words (Radford et al. 2023, section 4.5).
_NO_SPEECH_PROBABILITY = 0.6
_DOUBTFUL_LOG_PROBABILITY = -1.0
_LONGEST_PROMPT = 4
_IGNORED = -100


class WhisperBackend(nn.Module):
    window = WINDOW
    is_whisper = True
    """Unlike a CTC model, it pads its input to the window, detects the language and can invent sentences."""
    chooses_precision = False

    def __init__(self, model: Any, tokenizer: Any, language: str | None) -> None:
        super().__init__()
        if model.config.max_source_positions * _FRAME != self.window:
            raise ValueError(f"only Whisper models with a window of {WINDOW // RATE} s are supported")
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

    @torch.no_grad()
    def _first_token(self, encoded: Tensor, decoder: CachedDecoder | None = None) -> Tensor:
        """``(batch, vocabulary)`` logits. The token is a language, or says that there is no speech."""
        starts = on_device(len(encoded) * [[self.model.generation_config.decoder_start_token_id]], encoded)
        return (decoder or CachedDecoder(self.model, encoded)).start(starts)[:, 0]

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
        features = self.mel.input_features(waveform).log_mel
        with checkpointing(self.model):
            return self.encoder(features.mT.to(self.model.dtype)).last_hidden_state

    def encode(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Longer audio goes through as consecutive windows."""
        features = torch.cat([self._encoded_windows(part) for part in waveform.split(self.window, 1)], 1)
        return features[:, : max(1, -(-waveform.shape[1] // _FRAME))], (lengths + _FRAME - 1) // _FRAME

    def encode_clips(self, waveform: Tensor) -> Tensor:
        """Nearly ``encode``, at a cost that follows the clips' length: they are not padded to 30 s."""
        encoder = self.encoder
        features = unpadded_whisper(widened(waveform), self.mel.window, self.mel.filters, self.mel.hop)
        hidden = gelu(encoder.conv2(gelu(encoder.conv1(features.mT.to(self.model.dtype))))).mT
        hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
        for layer in encoder.layers:
            hidden = layer(hidden, None)
        return encoder.layer_norm(hidden)

    def _prompts(self, encoded: Tensor, language: str | None, decoder: CachedDecoder | None = None) -> Tensor:
        """``(batch, tokens)`` that ask for a transcript without times. No ``language`` means to detect it."""
        settings = self.model.generation_config
        prompt = [settings.decoder_start_token_id, settings.no_timestamps_token_id]
        if self.multilingual:
            token = self._languages[own_name(language, self._languages)] if language else 0
            prompt[1:1] = token, settings.task_to_id["transcribe"]
        prompts = on_device(len(encoded) * [prompt], encoded)
        if language is None:
            prompts[:, 1] = self._likeliest_languages(self._first_token(encoded, decoder))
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
        prompts = self._prompts(encoded, self.language)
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

    def _spelt(self, tokens: list[int]) -> str:
        return self.tokenizer.decode(tokens, clean_up_tokenization_spaces=False)

    def _reading(self, hypothesis: Hypothesis, language: str, no_speech: float, frames: list[int]) -> Reading:
        score = statistics.fmean(hypothesis.log_probabilities)
        is_doubtful = score < _DOUBTFUL_LOG_PROBABILITY or hypothesis.loops  # A loop is sure of itself.
        is_silent = is_doubtful and no_speech > _NO_SPEECH_PROBABILITY
        tokens = without_loop(hypothesis.text_tokens, hypothesis.seconds)
        text = self._spelt(tokens)
        steps = zip(hypothesis.tokens, frames, hypothesis.log_probabilities, strict=False)
        heard = [step for step in steps if self._is_text(step[0])][: len(tokens)]
        return Reading(text, language, score, no_speech, is_silent, words_of(text, list(self._characters(heard))))

    def _characters(self, steps: Sequence[tuple[int, int, float]]) -> Iterator[Word]:
        """Tokens with their frames and scores, joined where they hold only some bytes of a character."""
        first = 0
        for last in range(1, len(steps) + 1):
            tokens, frames, scores = zip(*steps[first:last], strict=True)
            if not (text := self._spelt(list(tokens))).endswith("\N{REPLACEMENT CHARACTER}") or last == len(steps):
                yield Word(text, frames[0], frames[-1], scores)
                first = last

    def read(self, waveform: Tensor, counts: Sequence[int], language: str | None, timed: bool) -> list[Reading]:
        """Decode windows. No ``language`` means to detect it in each."""
        if decodes_in_half(self):
            return halved(self).read(waveform, counts, language, timed)
        cost = self.model.config.max_source_positions * self.model.config.d_model
        (encoded,) = in_chunks(lambda part: (self._encoded_windows(part),), waveform, cost=cost)
        decoder = CachedDecoder(self.model, encoded, alignment_heads(self.model) if timed else ())
        prompts = self._prompts(encoded, language, decoder)
        logits = decoder.start(prompts)
        no_speech = logits[:, 0].softmax(-1)[:, self.model.generation_config.no_timestamps_token_id - 1]
        hypotheses = greedy(decoder, prompts, logits, [count / RATE for count in counts], self.end, self._is_text)
        languages = len(counts) * [language] if language else map(self._code_of, prompts[:, 1].tolist())
        frames: list[list[int]] = [[] for _ in counts]
        if timed:
            tokens = [len(hypothesis.tokens) for hypothesis in hypotheses]
            lengths = [-(-count // _FRAME) for count in counts]
            frames = token_frames(torch.stack(decoder.queries, 2), decoder.keys, tokens, lengths)
        return list(map(self._reading, hypotheses, languages, no_speech.tolist(), frames))
