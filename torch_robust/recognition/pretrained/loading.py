"""Fetching a checkpoint, choosing the code that drives it, and writing it back."""

import contextlib
import hashlib
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import huggingface_hub
import torch
import transformers
from transformers.utils import cached_file
from transformers.utils.versions import require_version

from torch_robust._utils.files import publish
from torch_robust.recognition.pretrained.ctc import FAMILIES, CTCBackend
from torch_robust.recognition.pretrained.languages import own_name
from torch_robust.recognition.pretrained.quiet import quietly
from torch_robust.recognition.pretrained.whisper import WhisperBackend

_WEIGHT_FILES = re.compile(r".*\.(safetensors|bin)")
_SETTING_FILES = re.compile(r".*(config|tokens|tokens_map|tokenizer|vocab)\.json|merges\.txt|.*\.model")
_SAVED_WEIGHTS = re.compile(r"(pytorch_)?model(-\d+-of-\d+)?\.(safetensors|bin)(\.index\.json)?")
_HUB_SECONDS = 2


class Loaded(NamedTuple):
    backend: WhisperBackend | CTCBackend
    revision: str
    """The commit on the Hub or, for a folder, a digest of its weights."""
    settings: str
    """For a folder, a digest of its configs and its tokenizer."""


def _digest(paths: Iterable[Path], names: re.Pattern[str]) -> str:
    digest = hashlib.sha256()
    for path in sorted(paths):
        if names.fullmatch(path.name):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:40]


def _model(kind: Any, name: str, **options: Any) -> Any:
    model, report = kind.from_pretrained(name, output_loading_info=True, **options)
    for key in sorted(report["missing_keys"]):
        if key == "proj_out.weight" and model.config.tie_word_embeddings:
            # Transformers ties no weights while it builds an outer model, of which this is a part.
            model.proj_out.weight = model.get_input_embeddings().weight
            continue
        if not key.endswith("masked_spec_embed"):
            raise ValueError(f"it lacks the weights {key}, so it was not trained to recognise speech")
        # Many checkpoints lack SpecAugment's embedding, and some versions of Transformers leave it uninitialised.
        model.get_parameter(key).data.uniform_(generator=torch.Generator().manual_seed(0))
    return model


def _tokenizer(name: str, outputs: int, **options: Any) -> Any:
    """Without its files, Transformers makes an empty one or fails obscurely."""
    missing = FileNotFoundError(
        "its tokenizer's files are missing or damaged, as in the checkpoints of a Trainer without a processing_class; "
        "call save_pretrained on that folder with the processor that the model was trained with"
    )
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
    except (OSError, TypeError, ValueError) as error:
        raise missing from error
    if 2 * len(tokenizer) < outputs or len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
        raise missing
    return tokenizer


def _ctc_backend(name: str, config: Any, language: str | None, dtype: torch.dtype, **source: Any) -> CTCBackend:
    tokenizer = _tokenizer(name, config.vocab_size, **source)
    extractor = transformers.AutoFeatureExtractor.from_pretrained(name, **source)
    backend = CTCBackend(_model(transformers.AutoModelForCTC, name, dtype=dtype, **source), tokenizer, extractor)
    if language is None or language == "auto":
        return backend
    if getattr(tokenizer, "target_lang", None) is None:
        backend.set_language(language)
    elif (adapter := own_name(language, tokenizer.vocab)) != tokenizer.target_lang:  # MMS.
        backend.model.load_adapter(adapter, revision=source["revision"])
        # Anew, since the tokens that were added for the first language would hide letters of this one.
        backend.tokenizer = _tokenizer(name, 0, target_lang=adapter, added_tokens_decoder={}, **source)
    return backend


def _backend(name: str, revision: str | None, language: str | None, dtype: torch.dtype) -> WhisperBackend | CTCBackend:
    source: dict[str, Any] = {"revision": revision, "trust_remote_code": False}
    config = transformers.AutoConfig.from_pretrained(name, **source)
    if config.model_type in FAMILIES:
        return _ctc_backend(name, config, language, dtype, **source)
    if config.model_type != "whisper":
        raise ValueError(f"it is a {config.model_type} model; the supported ones are whisper, {', '.join(FAMILIES)}")
    tokenizer = _tokenizer(name, config.vocab_size, **source)
    model = _model(transformers.WhisperForConditionalGeneration, name, dtype=dtype, **source)
    return WhisperBackend(model, tokenizer, language)


def _hub_answers(name: str, revision: str | None) -> bool:
    """Asked once and briefly, where Transformers would retry for each file."""
    url = huggingface_hub.hf_hub_url(name, "config.json", revision=revision)
    with contextlib.suppress(Exception):
        return bool(huggingface_hub.get_hf_file_metadata(url, timeout=_HUB_SECONDS).commit_hash)
    return False


def _load(name: str, revision: str | None, language: str | None, dtype: torch.dtype) -> Loaded:
    if Path(name).is_dir():
        paths = [path for path in Path(name).iterdir() if path.is_file()]
        backend = _backend(name, revision, language, dtype)
        return Loaded(backend, _digest(paths, _WEIGHT_FILES), _digest(paths, _SETTING_FILES))
    cached = huggingface_hub.try_to_load_from_cache(name, "config.json", revision=revision)
    if isinstance(cached, str) and not _hub_answers(name, revision):
        folder = Path(cached).parent
        with contextlib.suppress(OSError):  # A file is not cached, and the Hub may only be slow.
            return Loaded(_backend(str(folder), None, language, dtype), folder.name, "")
    backend = _backend(name, revision, language, dtype)
    return Loaded(backend, Path(str(cached_file(name, "config.json", revision=revision))).parent.name, "")


def load(name: str, revision: str | None, language: str | None, dtype: torch.dtype) -> Loaded:
    try:
        require_version("transformers>=5.4")
        with quietly(), torch.random.fork_rng(devices=[]):  # Loading must not move the caller's random sequence.
            return _load(name, revision, language, dtype)
    except Exception as error:  # The Hub's client and each file format have errors of their own.
        cause = str(error).strip().split("\n")[0].rstrip(".")
        was_found = Path(name).is_dir() or type(error) in (ValueError, ImportError)
        advice = "" if was_found else ". Check the name and the connection, or give a folder that holds it"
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
