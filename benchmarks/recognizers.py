"""Other people's recognisers as the evaluation takes them: 16 kHz float samples in, text out."""

import functools

import numpy as np
import pocketsphinx
import torch
from peers import RATE, onnx_session, package_file

from torch_robust._utils.precision import has_bfloat16
from torch_robust.evaluation.text import normalized
from torch_robust.recognition import PretrainedRecognizer

_START = 1
_END = 2
_TOKENS_PER_SECOND = 6.5  # Moonshine's own limit.
_LONGEST_LOOP = 12
_WHISPERS = "tiny", "base", "small", "large-v3-turbo"


def _vocabulary(content: bytes) -> list[bytes]:
    """Each token follows its length, which takes a second byte from 128 on."""
    stream = iter(content)
    tokens = []
    for length in stream:
        if length >= 128:
            length += 128 * next(stream) - 128
        tokens.append(bytes(next(stream) for _ in range(length)))
    return tokens


def _loop_length(tokens: list[int]) -> int:
    """The length of a phrase that has just come three times in a row, or zero."""
    for length in range(1, _LONGEST_LOOP + 1):
        if tokens[-3 * length :] == 3 * tokens[-length:]:
            return length
    return 0


class _OneAtATime:
    def transcribe(self, waveform: torch.Tensor) -> list[str]:
        return [self(samples) for samples in waveform.numpy()]


class Moonshine(_OneAtATime):
    """Moonshine tiny (Jeffries et al. 2024), decoded greedily. A loop ends the sentence, so it cannot swamp a table."""

    cache_key = "Moonshine tiny"
    words = staticmethod(normalized)

    def __init__(self) -> None:
        folder = package_file("moonshine_voice", "assets/tiny-en")
        self.encoder = onnx_session(folder / "encoder_model.ort")
        self.decoder = onnx_session(folder / "decoder_model_merged.ort")
        self.vocabulary = _vocabulary((folder / "tokenizer.bin").read_bytes())
        self.caches = [entry.name for entry in self.decoder.get_inputs() if entry.name.startswith("past")]

    def _tokens(self, samples: np.ndarray) -> list[int]:
        mask = np.ones((1, len(samples)), np.int64)
        encoded = self.encoder.run(None, {"input_values": samples[None], "attention_mask": mask})[0]
        inputs = dict.fromkeys(self.caches, np.zeros((0, 8, 1, 36), np.float32))
        inputs.update(encoder_hidden_states=encoded, encoder_attention_mask=mask)
        tokens: list[int] = []
        while len(tokens) < _TOKENS_PER_SECOND * len(samples) / RATE + 1:
            inputs["input_ids"] = np.array([tokens[-1:] or [_START]])
            inputs["use_cache_branch"] = np.array([bool(tokens)])
            logits, *caches = self.decoder.run(None, inputs)
            for name, cache in zip(self.caches, caches, strict=True):
                if not tokens or "decoder" in name:  # The encoder's keys and values come only once.
                    inputs[name] = cache
            token = int(logits[0, -1].argmax())
            if token == _END:
                break
            tokens.append(token)
            if loop := _loop_length(tokens):
                return tokens[: -2 * loop]
        return tokens

    def __call__(self, samples: np.ndarray) -> str:
        text = b"".join(self.vocabulary[token] for token in self._tokens(samples)).decode(errors="ignore")
        return text.replace("\N{LOWER ONE EIGHTH BLOCK}", " ").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")


class Pretrained:
    """Whisper or a CTC model, in bfloat16 if the CPU has it."""

    words = staticmethod(normalized)

    def __init__(self, name: str) -> None:
        dtype = torch.bfloat16 if has_bfloat16(torch.device("cpu")) else torch.float32
        self.recognizer = PretrainedRecognizer(name, language="en", dtype=dtype, skip_pauses=False)
        if dtype == torch.bfloat16:
            self.recognizer.model.set_attn_implementation("eager")  # A CPU's fused attention is slow in bfloat16.
        self.cache_key = f"{self.recognizer.revision} {dtype}"


class PocketSphinx(_OneAtATime):
    """With its own English models: dictation in one pruned pass, or a loop over the given words."""

    def __init__(self, words: set[str] | None = None) -> None:
        self.cache_key = "dictation" if words is None else "word loop"
        build = functools.partial(pocketsphinx.Decoder, loglevel="FATAL", bestpath=False)
        if words is None:
            self.decoder = build(fwdflat=False, maxhmmpf=1500, maxwpf=5, topn=2, pl_window=10)
            return
        self.decoder = build(lm=None, wip=1e-3)  # The best insertion penalty on AN4's clean dev speech.
        if self.decoder.lookup_word("rubout") is None:
            self.decoder.add_word("rubout", "R AH B AW T")
        known = sorted(word for word in words if self.decoder.lookup_word(word))
        self.decoder.add_jsgf_string("loop", f"#JSGF V1.0; grammar loop; public <words> = ({' | '.join(known)})+;")
        self.decoder.activate_search("loop")

    def words(self, text: str) -> tuple[str, ...]:
        return tuple(text.split())

    def __call__(self, samples: np.ndarray) -> str:
        pcm = np.round(32767 * samples / max(1.0, np.abs(samples).max())).astype(np.int16)
        self.decoder.reinit_feat()  # Otherwise its noise and mean estimates carry over between files.
        self.decoder.start_utt()
        self.decoder.process_raw(pcm.tobytes(), full_utt=True)
        self.decoder.end_utt()
        return self.decoder.hyp().hypstr if self.decoder.hyp() else ""


Recognizer = Moonshine | Pretrained | PocketSphinx
RECOGNIZERS = {
    "moonshine": Moonshine,
    "wav2vec2": functools.partial(Pretrained, "facebook/wav2vec2-base-960h"),
    "parakeet": functools.partial(Pretrained, "nvidia/parakeet-ctc-0.6b"),
    **{f"whisper-{size}": functools.partial(Pretrained, f"openai/whisper-{size}") for size in _WHISPERS},
    "pocketsphinx": PocketSphinx,
}
