"""What is compared: recognisers, on the audio as it is, behind front ends, and as other tools cleaned it."""

import collections
import copy
import itertools
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_robust._utils import storage
from torch_robust._utils.console import say
from torch_robust._utils.fingerprint import fingerprint
from torch_robust.data.audio import audio_files
from torch_robust.data.corpora import Utterance
from torch_robust.data.inputs import Source, source_of
from torch_robust.data.manifests import Entry
from torch_robust.evaluation.long_audio import LongRecording
from torch_robust.evaluation.text import code_of
from torch_robust.evaluation.transcribing import Pool, read_pool
from torch_robust.frontends.base import FrontEnd, load_front_end
from torch_robust.frontends.loading import PRETRAINED_NAMES, RECOMMENDED, named_folder
from torch_robust.recognition.pretrained.recognizer import PretrainedRecognizer
from torch_robust.recognition.pretrained.windows import RATE

_DRIES = 0.0, 0.2, 0.4


class Setting(NamedTuple):
    front_end: str
    dry: float | None = None

    def __str__(self) -> str:
        return self.front_end if self.dry is None else f"{self.front_end} with dry {self.dry:g}"


UNPROCESSED = Setting("none")


def listed(given: Any) -> list[Any]:
    """A module that holds others is still one."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str | torch.nn.Module)
    return list(given) if is_several else [] if given is None else [given]


def by_name(given: Any) -> dict[str, Any]:
    """One or several names, folders or modules, under the names that the results give them."""
    if isinstance(given, Mapping):
        return {str(name): _name_or_module(item) for name, item in given.items()}
    items: dict[str, Any] = {}
    for item in dict.fromkeys(map(_name_or_module, listed(given))):
        name = item if isinstance(item, str) else getattr(item, "name", getattr(item, "__name__", type(item).__name__))
        items[f"{name} ({len(items) + 1})" if name in items else str(name)] = item
    return items


def _name_or_module(item: Any) -> Any:
    if item is None or isinstance(item, str | os.PathLike):
        return UNPROCESSED.front_end if item is None else os.fspath(item)
    if not any(hasattr(item, method) for method in ("__call__", "enhance", "transcribe")):
        raise TypeError(f"a recogniser or front end must be a name, a folder or a module, got {item!r:.100}")
    return item


def companion_front_end(recognizer: Any) -> str | None:
    """The front end that lies in a recogniser's folder, because the two were trained together."""
    folder = Path(recognizer) / "model" if isinstance(recognizer, str) else None
    return str(folder) if folder and os.path.isfile(folder / storage.DESCRIPTION) else None  # noqa: PTH113 - never raises


def stored_front_end(name: str, sample_rate: int) -> FrontEnd:
    return load_front_end(named_folder(name, sample_rate), sample_rate)


class OpenedRecognizer(NamedTuple):
    name: str
    module: Any
    language: str | None
    identity: str
    """Of all that decides its transcripts. Nothing can vouch for a caller's module, so that is new in each run."""


def opened_recognizer(
    name: str,
    given: Any,
    language: str | None,
    skip_pauses: bool,
    speech: Callable[[], Sequence[Utterance]],
    device: torch.device,
) -> OpenedRecognizer:
    module = given
    if isinstance(given, str):
        module = PretrainedRecognizer(given, language=language, skip_pauses=skip_pauses).to(device)
    if not isinstance(module, PretrainedRecognizer):
        return OpenedRecognizer(name, module, code_of(language), secrets.token_hex())
    if module.language is None and (language is None or code_of(language)):
        if module is given:  # The caller's own keeps its language. The copy shares its weights.
            module = copy.deepcopy(module, {id(weight): weight for weight in module.parameters()})
        if language is None:
            module._settle_language(speech())
            say(f"{name} takes the language to be {module.language or 'unknown'}; --language sets another")
        else:
            module.backend.set_language(language)
    elif code_of(language) not in (None, module.language) and not isinstance(given, str):
        raise ValueError(f"{name} was built for the language {module.language}, not {language}; build it for that")
    identity = repr(module._identity()) if isinstance(given, str) else secrets.token_hex()
    return OpenedRecognizer(name, module, module.language, identity)


def _is_audio_folder(name: str) -> bool:
    is_model = name in PRETRAINED_NAMES or (storage.model_folder(Path(name)) / storage.DESCRIPTION).exists()
    return not is_model and Path(name).is_dir()


def _shared_ending(first: Path, second: Path) -> int:
    pairs = zip(reversed(first.parent.parts), reversed(second.parent.parts), strict=False)
    return len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))


class _OtherTool:
    """A folder with a file for each utterance, named by its id, or for each recording, named as that is."""

    def __init__(self, folder: Path, entries: Sequence[Entry]) -> None:
        self.folder = folder
        self.by_stem = collections.defaultdict(list)
        for file in audio_files(folder):
            self.by_stem[file.stem].append(file)
        recordings: dict[Path, Path] = {}
        for entry in entries:
            file, _ = self._find(entry)
            if recordings.setdefault(file, entry.noisy or entry.path) != (entry.noisy or entry.path):
                raise ValueError(f"{entry.where}: {file} would stand for two recordings; keep their subfolders")

    def _find(self, entry: Entry) -> tuple[Path, bool]:
        """The file, and whether it is the whole recording."""
        recording = entry.noisy or entry.path
        is_whole = recording.stem in self.by_stem
        candidates = self.by_stem.get(recording.stem if is_whole else entry.id)
        if not candidates:
            raise ValueError(
                f"{entry.where}: {self.folder} is no stored model, and has no audio named {recording.stem}"
            )
        depths = [_shared_ending(file.relative_to(self.folder), recording) for file in candidates]
        if depths.count(max(depths)) > 1:
            raise ValueError(f"{entry.where}: {self.folder} has several files named {candidates[0].stem}; keep one")
        return candidates[depths.index(max(depths))], is_whole

    def source(self, entry: Entry) -> Source:
        file, is_whole = self._find(entry)
        return source_of(entry)._replace(path=file) if is_whole else Source(entry.id, file)


class FrontEnds:
    def __init__(
        self,
        given: Mapping[str, Any],
        dries: Sequence[float] | None,
        entries: Sequence[Entry],
        device: torch.device,
        load: Callable[[str, int], FrontEnd],
    ) -> None:
        self.device = device
        self.tools: dict[str, _OtherTool] = {}
        self.modules: dict[str, Any] = {}
        self.identities: dict[str, str] = {}
        self.systems = [UNPROCESSED]
        for name, item in given.items():
            if name == UNPROCESSED.front_end != item:
                raise ValueError('"none" stands for no front end; give yours another label')
            if isinstance(item, str) and _is_audio_folder(item):
                self.tools[name] = _OtherTool(Path(item), entries)
                self.systems.append(Setting(name))  # Its delay is unknown, so the input cannot be added.
            elif item != UNPROCESSED.front_end:
                module = self.modules[name] = load(item, RATE).to(device) if isinstance(item, str) else item
                self.identities[name] = fingerprint(module) if isinstance(item, str) else secrets.token_hex()
                shares = dries or ((*_DRIES, module.dry) if isinstance(module, FrontEnd) else ())
                self.systems += [Setting(name, dry) for dry in sorted(set(shares))] or [Setting(name)]
        # What one of our front ends removes tells the SNR.
        ours = [name for name, module in self.modules.items() if isinstance(module, FrontEnd)]
        self.snr_estimator = Setting(ours[0] if ours else "", 0.0) if len(self.systems) > 1 else None
        if self.snr_estimator and not ours:
            self.modules[""] = load(RECOMMENDED, RATE).to(device)
            self.identities[""] = ""

    def versions(
        self, noisy: Pool, keys: Sequence[str], entries: Sequence[Entry], systems: Sequence[Setting]
    ) -> Iterator[tuple[Pool, list[str]]]:
        """What each system gives a recogniser, with keys that identify it whatever the device's rounding."""
        for name, own in itertools.groupby(systems, lambda system: system.front_end):
            if name in self.tools:
                sources = [self.tools[name].source(entry) for entry in entries]
                yield read_pool(sources, isinstance(noisy, LongRecording)).kept(self.device)
            elif name in self.modules:
                dries = [system.dry for system in own]
                cleaned: Sequence[Pool] = noisy.cleaned(self.modules[name], dries)
                for dry, version in zip(dries, cleaned, strict=True):
                    yield version, [fingerprint(key, self.identities[name], dry) for key in keys]
            else:
                yield noisy, list(keys)
