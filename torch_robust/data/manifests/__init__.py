"""Your own corpus: tables, JSON, and the layouts of Kaldi, Lhotse, SpeechBrain, Common Voice and Hugging Face."""

from torch_robust.data.manifests.entries import Entry
from torch_robust.data.manifests.loading import from_manifests
from torch_robust.data.manifests.reading import read_manifest

__all__ = ["Entry", "from_manifests", "read_manifest"]
