"""What is compared: the audio as it is, behind front ends, and as other tools cleaned it."""

import collections
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from torch_robust._utils import storage
from torch_robust._utils.fingerprint import fingerprint
from torch_robust.commands.models import chosen_front_end
from torch_robust.data.audio import audio_files, read_audio
from torch_robust.data.manifests import Entry
from torch_robust.data.mixing import active_power
from torch_robust.evaluation.transcribing import RATE, enhanced
from torch_robust.frontends.loading import PRETRAINED_NAMES, RECOMMENDED

_DRIES = 0.0, 0.2, 0.4


class System(NamedTuple):
    front_end: str
    dry: float | None = None

    def __str__(self) -> str:
        return self.front_end if self.dry is None else f"{self.front_end} with dry {self.dry:g}"


UNPROCESSED = System("none")


class Version(NamedTuple):
    """What one system gives the recogniser."""

    waveform: Tensor
    key: str
    """Identifies it on any device, whatever the rounding."""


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

    def read(self, entry: Entry) -> Tensor:
        file, is_whole = self._find(entry)
        if not is_whole:
            return read_audio(file, RATE)
        return read_audio(file, RATE, start=entry.start, end=entry.end, channel=entry.channel)


class Systems:
    def __init__(
        self, names: Sequence[str], dries: Sequence[float] | None, entries: Sequence[Entry], device: str
    ) -> None:
        names = [name for name in dict.fromkeys(names) if name != UNPROCESSED.front_end] or [RECOMMENDED]
        self.tools = {name: _OtherTool(Path(name), entries) for name in names if _is_audio_folder(name)}
        own = [name for name in names if name not in self.tools]
        # The first one also estimates the SNR.
        self.front_ends = {name: chosen_front_end(name, RATE).to(device) for name in own or [RECOMMENDED]}
        self.fingerprints = {name: fingerprint(module.state_dict()) for name, module in self.front_ends.items()}
        self.all = [UNPROCESSED]
        for name in names:
            if name in self.tools:  # Their delay is unknown, so the input cannot be added.
                self.all.append(System(name))
            else:
                self.all += [System(name, dry) for dry in sorted(set(dries or (*_DRIES, self.front_ends[name].dry)))]

    def versions(self, entry: Entry, noisy: Tensor) -> tuple[list[Version], float]:
        """One for each system, and the SNR in dB that the first front end's posterior mean implies."""
        cleaned = {name: enhanced(module, [noisy], 0.0)[0] for name, module in self.front_ends.items()}
        key = fingerprint(noisy)
        versions = [Version(noisy, key)]
        for name, dry in self.all[1:]:
            if dry is None:
                waveform = self.tools[name].read(entry)
                versions.append(Version(waveform, fingerprint(waveform)))
            else:
                waveform = self.front_ends[name]._mixed(cleaned[name][None], noisy[None], dry)[0]
                versions.append(Version(waveform, fingerprint(key, self.fingerprints[name], dry)))
        speech = next(iter(cleaned.values()))
        noise_power = float((noisy - speech).square().mean())
        return versions, 10 * math.log10((active_power(speech, RATE) + 1e-20) / (noise_power + 1e-20))
