"""``PretrainedRecognizer.transcribe``: its errors in half precision.

    python benchmarks/recognizer_decoding.py [--sentences N] [RECOGNIZER ...]

It uses dev sentences, of which half are in noise at 10 or 5 dB, on one CPU thread. It takes the path that a
GPU takes by default. Its float16 products are summed in float32 and then rounded, as on a GPU's tensor cores.
"""

import argparse
from typing import Any
from unittest import mock

import held_out
import jiwer
import torch
import transformers
from speech_sets import in_noise
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only
from transformers.models.whisper.english_normalizer import EnglishTextNormalizer

from torch_robust._utils.padding import pad
from torch_robust.data import Utterance
from torch_robust.recognition import PretrainedRecognizer
from torch_robust.recognition.pretrained import half

BATCH_SIZE = 16
_PRODUCTS = "mm", "addmm", "bmm", "baddbmm", "convolution"


class WideProducts(TorchDispatchMode):
    """Most CPUs have no float16 arithmetic, and torch's stand-in for it is slow."""

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function.overloadpacket.__name__ in _PRODUCTS and args[0].dtype == torch.float16:
            return function(*tree_map_only(torch.Tensor, torch.Tensor.float, args), **kwargs or {}).half()
        return function(*args, **kwargs or {})


def sentences(count: int) -> list[Utterance]:
    everything = held_out.sentences("dev")
    chosen = everything[:: max(1, len(everything) // count)][:count]
    return chosen[::2] + in_noise(chosen[1::2], held_out.dev_noises(), (10, 5))


def transcribed(recognizer: PretrainedRecognizer, utterances: list[Utterance]) -> list[str]:
    waveforms = [item.waveform for item in utterances]
    texts = []
    for first in range(0, len(waveforms), BATCH_SIZE):
        texts += recognizer.transcribe(*pad(waveforms[first : first + BATCH_SIZE]))
    return texts


def errors(references: list[str], texts: list[str]) -> int:
    normalized = EnglishTextNormalizer({})
    counts = jiwer.process_words(*([normalized(text) for text in side] for side in (references, texts)))
    return counts.substitutions + counts.deletions + counts.insertions


def precision(name: str, utterances: list[Utterance]) -> None:
    references = [" ".join(item.words) for item in utterances]
    recognizer = PretrainedRecognizer(name, language="en", skip_pauses=False)
    texts = {"float32": transcribed(recognizer, utterances)}
    with mock.patch.object(half, "_DEVICES", ("cpu",)), WideProducts():
        texts["float16"] = transcribed(recognizer, utterances)
    texts["bfloat16"] = transcribed(
        PretrainedRecognizer(name, language="en", skip_pauses=False, dtype=torch.bfloat16), utterances
    )
    print(f"{name}, {sum(len(item.words) for item in utterances)} words")
    for label, found in texts.items():
        print(
            f"  {label}: {errors(references, found)} errors, {errors(texts['float32'], found)} words changed",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recognizers", nargs="*", default=["openai/whisper-base", "facebook/wav2vec2-base-960h"])
    parser.add_argument("--sentences", type=int, default=32)
    arguments = parser.parse_intermixed_args()
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    for each in arguments.recognizers:
        precision(each, sentences(arguments.sentences))
