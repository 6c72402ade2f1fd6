"""The ``enhance`` command: files go through in batches, and none that fails stops the others."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from torch_robust._utils import checks, processes
from torch_robust._utils.console import progress, say
from torch_robust._utils.devices import choose_device
from torch_robust._utils.files import publish, staging
from torch_robust._utils.fingerprint import fingerprint
from torch_robust.commands.enhance.batching import clean_files
from torch_robust.commands.enhance.planning import Job, Manifest, Options, plan
from torch_robust.commands.enhance.provenance import DIGITS, Provenance, content_of, is_complete, place_of, real_paths
from torch_robust.commands.models import chosen_front_end
from torch_robust.frontends.base import FrontEnd, dry_share


def _likeness(job: Job) -> tuple[Path, str, int]:
    """Files of one folder, format and size tend to share a rate and a length, so their batch needs little padding."""
    try:
        size = job.source.stat().st_size
    except OSError:  # It is reported when the file is opened.
        size = 0
    return job.source.parent, job.source.suffix, size


def _write_manifest(manifest: Manifest, cleaned: set[str], overwrite: bool) -> None:
    """Never with rows left out, which would change a test set without a word."""
    if missing := len(manifest.recordings - cleaned):
        say(f"error: {manifest.source} gets no cleaned twin, since {missing} of its recordings are not cleaned")
        return
    for path, content in manifest.files.items():
        if not path.exists() or path.read_bytes() != content:
            with staging(path) as temporary:
                temporary.write_bytes(content)
                publish(temporary, path, replace=overwrite)
    say(f"Wrote {', '.join(path.name for path in manifest.files)} for the cleaned audio")


@torch.no_grad()
def enhance_files(
    inputs: Sequence[Path],
    output: Path,
    model: str | Path | None,
    dry: float | None,
    features: str | None,
    plot: bool,
    overwrite: bool,
    device: str,
    method: str | None = None,
    resume: bool = False,
    track: int | None = None,
) -> int:
    """Clean every readable input, name the others on standard error, and return the exit status."""
    if dry is not None:
        checks.number("--dry", dry, minimum=0, maximum=1)
    if track is not None:
        checks.integer("--track", track, 0)
    device = choose_device(device)

    @functools.cache
    def model_at(rate: int) -> FrontEnd:
        return chosen_front_end(model, rate, method).to(device)

    def model_for(rate: int) -> FrontEnd:
        return model_at(16000 if rate >= 16000 else 8000)

    wideband = model_for(16000)  # A bad model stops the command before it reads a file.
    settings = {
        keeps: fingerprint(wideband, dry_share(wideband, dry), track, keeps)[:DIGITS] for keeps in (False, True)
    }
    options = Options(dry, features, plot, overwrite, resume, track)
    jobs, manifests, problems = processes.from_first(lambda: plan(inputs, output, options))
    for problem in problems:
        say(f"error: {problem}")

    kept = []

    def unfinished() -> Iterator[tuple[Job, Provenance]]:
        for job in progress(processes.shard(sorted(jobs, key=_likeness)), "Enhancing"):
            provenance = Provenance(place_of(job.source), str(content_of(job.source)), settings[job.keeps_order], {})
            fitting = provenance.settings, settings[True]  # An order of channels that some manifest counts on stays.
            if resume and is_complete(str(job.stem), options.companions, provenance.content, fitting):
                kept.append(job)
            else:
                yield job, provenance

    written = clean_files(unfinished(), model_for, options)
    real_path = real_paths()
    done = {real_path(job.source) for job in itertools.chain(*processes.gather(kept + written))}
    skipped = sum(processes.gather(len(kept)))
    for manifest in manifests:
        processes.from_first(functools.partial(_write_manifest, manifest, done, overwrite))
    total = len(jobs) + len(problems)
    say(f"Cleaned {len(done)} of {total} into {output}" + (f"; {skipped} were complete already" if skipped else ""))
    return int(len(done) < total)
