"""Audio files, manifests, corpora and noise."""

from torch_robust.data.audio import read_audio
from torch_robust.data.corpora import Corpus, Utterance, an4, an4_digits, demo, demo_takes, digits, isolated_digits
from torch_robust.data.manifests import from_manifests, read_manifest
from torch_robust.data.mixing import add_noise
from torch_robust.data.read_speech import librispeech

__all__ = [
    "Corpus",
    "Utterance",
    "add_noise",
    "an4",
    "an4_digits",
    "demo",
    "demo_takes",
    "digits",
    "from_manifests",
    "isolated_digits",
    "librispeech",
    "read_audio",
    "read_manifest",
]
