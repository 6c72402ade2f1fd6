"""The file that each recording's transcript goes to."""

import collections
import os
import re
from collections.abc import Sequence
from pathlib import Path

from torch_robust._utils.console import complain, say
from torch_robust.commands.enhance.naming import Input, stems_of
from torch_robust.data.inputs import Source, sources_in
from torch_robust.data.manifests.reading import is_manifest

Job = tuple[Source, Path | None]


def _row_name(source: Source, is_only_one: bool) -> Path:
    """Its id, which must not lead out of the folder. One that is just the path gives its stem, if that is enough."""
    folder, found, start = source.name.rpartition(source.path.name)
    name = source.name
    if found and start[:1] in ("", "@"):
        name = ("" if is_only_one else folder) + source.path.stem + start
    plain = re.sub(r'[\0-\x1f<>:"/\\|?*]', "_", name).lstrip("._")
    return Path((plain or "recording") + (source.path.suffix or ".wav"))


def _names(sources: Sequence[Source], given: Path) -> list[Path]:
    """Relative to the output folder, and with their audio's extensions."""
    if is_manifest(given):
        paths = {source.path for source in sources}
        stems = collections.Counter(path.stem for path in paths)
        return [_row_name(source, stems[source.path.stem] == 1) for source in sources]
    return [Path(given.name or "recording") if it.path == given else it.path.relative_to(given) for it in sources]


def _check(target: Path, inputs: set[str], overwrite: bool) -> None:
    if os.path.realpath(target) in inputs:
        raise ValueError("its transcript would replace an input; choose another --output")
    if target.exists() and not overwrite:
        raise ValueError(f"{target} exists already; add --overwrite to replace it")


def plan(files: Sequence[str], output: Path | None, extension: str, overwrite: bool) -> tuple[list[Job], int]:
    """The recordings to transcribe with their files, and the number of those that cannot be, which are reported."""
    failures = 0
    sources = []
    names: list[Input] = []
    for given in files:
        try:
            own = sources_in(given)
        except (ValueError, OSError) as error:
            complain(Path(given), error)
            failures += 1
            continue
        sources += own
        if output:
            names += map(Input, [source.path for source in own], _names(own, Path(given)))
    if output is None:
        return [(source, None) for source in sources], failures
    inputs = {os.path.realpath(given) for given in files} | {os.path.realpath(source.path) for source in sources}
    jobs: list[Job] = []
    for source, item, stem in zip(sources, names, stems_of(names, output)[0], strict=True):
        target = output / f"{stem}.{extension}"
        if stem != item.name.with_suffix(""):
            say(f"{source.name} shares its stem with another input, so it becomes {target}")
        try:
            _check(target, inputs, overwrite)
            jobs.append((source, target))
        except (ValueError, OSError) as error:
            complain(source.name, error)
            failures += 1
    return jobs, failures
