"""Fetching a checkpoint, choosing the code that drives it, and writing it back."""

import hashlib
import re
import shutil
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers.utils import cached_file

from torch_robust._utils.files import publish
from torch_robust.recognition.pretrained.ctc import CTCBackend
from torch_robust.recognition.pretrained.quiet import quietly
from torch_robust.recognition.pretrained.whisper import WhisperBackend

_WEIGHT_FILES = ".safetensors", ".bin"
_SAVED_WEIGHTS = re.compile(r"(pytorch_)?model(-\d+-of-\d+)?\.(safetensors|bin)(\.index\.json)?")


def _revision(name: str, revision: str | None) -> str:
    """The commit on the Hub or, for a folder, a digest of its weights."""
    if not Path(name).is_dir():
        return Path(str(cached_file(name, "config.json", revision=revision))).parent.name
    digest = hashlib.sha256()
    for path in sorted(Path(name).iterdir()):
        if path.suffix in _WEIGHT_FILES:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:40]


def _model(kind: Any, name: str, **options: Any) -> Any:
    model, report = kind.from_pretrained(name, output_loading_info=True, **options)
    if missing := sorted(report["missing_keys"]):
        raise ValueError(f"it lacks the weights {missing[0]}, so it was not trained to recognise speech")
    return model


def _backend(name: str, revision: str | None, language: str | None, dtype: torch.dtype) -> WhisperBackend | CTCBackend:
    source: dict[str, Any] = {"revision": revision, "trust_remote_code": False}
    config = transformers.AutoConfig.from_pretrained(name, **source)
    if config.model_type == "whisper":
        model = _model(transformers.WhisperForConditionalGeneration, name, dtype=dtype, **source)
        return WhisperBackend(model, transformers.AutoTokenizer.from_pretrained(name, **source), language)
    if type(config) not in transformers.MODEL_FOR_CTC_MAPPING:
        raise ValueError(f"it is a {config.model_type} model, and only Whisper and CTC models are supported")
    # Masking is for training, and many checkpoints lack its embedding.
    config.mask_time_prob = config.mask_feature_prob = 0.0
    model = _model(transformers.AutoModelForCTC, name, config=config, dtype=dtype, **source)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, **source)
    return CTCBackend(model, tokenizer, transformers.AutoFeatureExtractor.from_pretrained(name, **source))


def load_backend(
    name: str, revision: str | None, language: str | None, dtype: torch.dtype
) -> tuple[WhisperBackend | CTCBackend, str]:
    """The model, and the revision that it turned out to have."""
    try:
        with quietly(), torch.random.fork_rng(devices=[]):  # Loading must not move the caller's random sequence.
            return _backend(name, revision, language, dtype), _revision(name, revision)
    except Exception as error:  # The Hub's client and each file format have errors of their own.
        cause = str(error).strip().split("\n")[0].rstrip(".")
        advice = "" if Path(name).is_dir() else ". Check the name and the connection, or give a folder that holds it"
        raise ValueError(f"cannot load the recogniser {name}: {cause}{advice}") from error


def _remove_earlier_save(folder: Path) -> None:
    """Its config goes first. Weights in other shards would otherwise be loaded in place of the new ones."""
    (folder / "config.json").unlink(missing_ok=True)
    for path in list(folder.iterdir()):
        if _SAVED_WEIGHTS.fullmatch(path.name):
            path.unlink()


def save_backend(backend: WhisperBackend | CTCBackend, folder: Path) -> None:
    """All is written aside first, and the config comes last, so that a folder which opens is whole."""
    if isinstance(backend, WhisperBackend):
        extractor = transformers.WhisperFeatureExtractor(backend.model.config.num_mel_bins)
    else:
        extractor = backend.extractor
    scratch = folder / ".unfinished"
    shutil.rmtree(scratch, ignore_errors=True)  # A killed run may have left one.
    scratch.mkdir(parents=True)
    try:
        with quietly():
            for part in (backend.model, backend.tokenizer, extractor):
                part.save_pretrained(scratch)
        _remove_earlier_save(folder)
        for path in sorted(scratch.iterdir(), key=lambda path: path.name == "config.json"):
            path.chmod((scratch / "config.json").stat().st_mode)  # safetensors lets only the owner read its files.
            publish(path, folder / path.name)
    finally:
        shutil.rmtree(scratch)
