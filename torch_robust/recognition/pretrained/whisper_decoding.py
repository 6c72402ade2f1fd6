"""Greedy decoding with Whisper's decoder.

It chooses the tokens that Transformers' ``generate`` does. But the host looks at them only now and then, and an
utterance that has ended leaves the batch.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import torch
import transformers
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from torch_robust._utils.padding import to_device
from torch_robust._utils.precision import widened

_STEPS_BETWEEN_WAITS = 8
_LONGEST_LOOP = 60
# What a fine-tuned checkpoint's generation config may ask for, in Transformers' order.
_RULES: dict[str, Callable[[Any, int], Any]] = {
    "sequence_bias": lambda value, _: transformers.SequenceBiasLogitsProcessor(value),
    "repetition_penalty": lambda value, _: transformers.RepetitionPenaltyLogitsProcessor(float(value)),
    "no_repeat_ngram_size": lambda value, _: transformers.NoRepeatNGramLogitsProcessor(value),
    "bad_words_ids": transformers.NoBadWordsLogitsProcessor,
}


def _heads(attention: Any, values: Tensor) -> Tensor:
    return values.unflatten(-1, (attention.num_heads, -1)).transpose(1, 2)


def _keys_and_values(attention: Any, hidden: Tensor) -> list[Tensor]:
    return [_heads(attention, projection(hidden)).contiguous() for projection in (attention.k_proj, attention.v_proj)]


def _queries(attention: Any, hidden: Tensor) -> Tensor:
    return _heads(attention, attention.q_proj(hidden))


def _attended(attention: Any, queries: Tensor, keys: Tensor, values: Tensor, *, is_causal: bool = False) -> Tensor:
    attended = scaled_dot_product_attention(queries, keys, values, is_causal=is_causal)
    return attention.out_proj(attended.transpose(1, 2).flatten(2))


class CachedDecoder:
    """Keeps each layer's keys and values: those of the ``(batch, frames, width)`` audio, and of the tokens so far.

    For the ``heads`` of the cross-attention, it also keeps all ``keys``, and the ``queries`` of every step.
    """

    def __init__(self, model: Any, encoded: Tensor, heads: Sequence[tuple[int, int]] = ()) -> None:
        self.model = model
        self.decoder = model.get_decoder()
        self.audio = [_keys_and_values(layer.encoder_attn, encoded) for layer in self.decoder.layers]
        self.text: list[list[Tensor]] = []
        self.heads = heads
        self.keys = torch.stack([self.audio[layer][0][:, head] for layer, head in heads], 1) if heads else encoded
        self.queries: list[Tensor] = []
        self.rows = torch.arange(len(encoded), device=encoded.device)

    def start(self, prompts: Tensor) -> Tensor:
        """``(batch, tokens, vocabulary)`` logits after each token of a new text."""
        self.text = []
        self.queries = []
        return self.extend(prompts)

    def extend(self, tokens: Tensor) -> Tensor:
        """The logits after one more ``(batch, 1)`` token."""
        known = self.text[0][0].shape[2] if self.text else 0
        hidden = self.decoder.embed_tokens(tokens) + self.decoder.embed_positions.weight[known:][: tokens.shape[1]]
        asked = []
        for index, layer in enumerate(self.decoder.layers):
            normed = layer.self_attn_layer_norm(hidden)
            new = _keys_and_values(layer.self_attn, normed)
            if known:
                self.text[index] = [torch.cat(pair, 2) for pair in zip(self.text[index], new, strict=True)]
            else:
                self.text.append(new)
            queries = _queries(layer.self_attn, normed)
            hidden = hidden + _attended(layer.self_attn, queries, *self.text[index], is_causal=not known)
            asked.append(_queries(layer.encoder_attn, layer.encoder_attn_layer_norm(hidden)))
            hidden = hidden + _attended(layer.encoder_attn, asked[-1], *self.audio[index])
            hidden = hidden + layer.fc2(layer.activation_fn(layer.fc1(layer.final_layer_norm(hidden))))
        if self.heads:
            queries = torch.stack([asked[layer][:, head, -1] for layer, head in self.heads], 1)
            self.queries.append(torch.zeros_like(self.keys[:, :, 0]).index_copy_(0, self.rows, queries))
        return widened(self.model.proj_out(self.decoder.layer_norm(hidden)))

    def keep(self, rows: Tensor) -> None:
        self.rows = self.rows[rows]
        for pair in (*self.audio, *self.text):
            pair[:] = [part.index_select(0, rows) for part in pair]


def _loop_length(tokens: Sequence[int], seconds: float) -> int:
    """The length of a phrase that ends the text three times over, if there is more text than the time can hold."""
    if len(tokens) > 12 + 7 * seconds:
        for length in range(1, min(_LONGEST_LOOP, len(tokens) // 3) + 1):
            if tokens[-3 * length : -length] == tokens[-2 * length :]:
                return length
    return 0


def without_loop(tokens: list[int], seconds: float) -> list[int]:
    length = _loop_length(tokens, seconds)
    while length and len(tokens) > length and tokens[-1] == tokens[-1 - length]:
        tokens = tokens[:-1]
    return tokens


@dataclasses.dataclass
class Hypothesis:
    seconds: float
    tokens: list[int] = dataclasses.field(default_factory=list)
    text_tokens: list[int] = dataclasses.field(default_factory=list)
    log_probabilities: list[float] = dataclasses.field(default_factory=list)
    """Of the tokens, and of the end."""
    has_ended: bool = False

    @property
    def loops(self) -> bool:
        return _loop_length(self.text_tokens, self.seconds) > 0

    def extend(self, choices: list[int], scores: list[float], end: int, is_text: Callable[[int], bool]) -> None:
        """What was chosen after the end or after a loop is left out."""
        for token, score in zip(choices, scores, strict=True):
            if self.has_ended:
                return
            self.log_probabilities.append(score)
            self.has_ended = token == end or self.loops
            if not self.has_ended:
                self.tokens.append(token)
                self.text_tokens += [token] if is_text(token) else []


def on_device(values: Sequence[Any], like: Tensor) -> Tensor:
    """Whole numbers, copied without a wait."""
    return to_device(torch.tensor(values, dtype=torch.int64, device="cpu"), like.device)


def _suppressing(tokens: Sequence[int], logits: Tensor) -> Tensor:
    """``(vocabulary,)`` to add to logits."""
    known = on_device([token for token in tokens if token < logits.shape[-1]], logits)
    return logits.new_zeros(logits.shape[-1]).index_fill(0, known, -torch.inf)


def greedy(
    decoder: CachedDecoder,
    tokens: Tensor,
    logits: Tensor,
    seconds: Sequence[float],
    end: int,
    is_text: Callable[[int], bool],
) -> list[Hypothesis]:
    """Go on from the prompts in ``tokens``, on which the decoder has started and given ``logits``."""
    settings = decoder.model.generation_config
    rules = [rule(value, end) for name, rule in _RULES.items() if (value := getattr(settings, name, None))]
    suppressed = _suppressing(settings.suppress_tokens or (), logits)
    logits = logits[:, -1] + _suppressing(settings.begin_suppress_tokens or (), logits)
    hypotheses = [Hypothesis(duration) for duration in seconds]
    active = hypotheses
    unread = []
    room = decoder.model.config.max_target_positions - tokens.shape[1]
    for left in reversed(range(min(settings.max_new_tokens or settings.max_length, room))):
        for rule in rules:
            logits = rule(tokens, logits)
        logits = logits + suppressed
        best, choices = logits.log_softmax(-1).max(-1, keepdim=True)
        tokens = torch.cat([tokens, choices], 1)
        unread.append(best)
        if len(unread) == _STEPS_BETWEEN_WAITS or not left:
            latest = torch.stack([tokens[:, -len(unread) :].to(best.dtype), torch.cat(unread, 1)], 1).tolist()
            for hypothesis, (chosen, scores) in zip(active, latest, strict=True):
                hypothesis.extend(list(map(int, chosen)), scores, end, is_text)
            unread = []
            going = [row for row, hypothesis in enumerate(active) if not hypothesis.has_ended]
            if not going or not left:
                break
            if len(going) < len(active):
                active = [active[row] for row in going]
                rows = on_device(going, tokens)
                tokens = tokens[rows]
                decoder.keep(rows)
        logits = decoder.extend(tokens[:, -1:])[:, 0]
    return hypotheses
