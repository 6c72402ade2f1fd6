"""The ``enhance`` command: files go through in batches, and none that fails stops the others."""

import collections
import contextlib
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from torch_robust._utils import checks
from torch_robust._utils.console import complain, progress, say
from torch_robust._utils.devices import choose_device
from torch_robust.commands.enhance import cleaning
from torch_robust.commands.enhance.cleaning import Window
from torch_robust.commands.enhance.planning import Job, plan
from torch_robust.commands.enhance.writing import Writer, endings
from torch_robust.commands.models import chosen_front_end
from torch_robust.data.audio import open_audio
from torch_robust.frontends.base import FrontEnd, dry_share

_BATCH_WINDOWS = 32
_WRITING_THREADS = 8


def _failure_of(call: Callable[[], None]) -> Exception | None:
    try:
        call()
    except Exception as error:
        return error
    return None


class _Batcher:
    """Cleans windows of one rate together, and hands the results to their writers in order."""

    def __init__(
        self, model_for: Callable[[int], FrontEnd], dry: float | None, features: str | None, plot: bool
    ) -> None:
        self.model_for = model_for
        self.dry = dry
        self.features = features
        self.plot = plot
        self.written = 0
        self.waiting: list[Window] = []
        self.failed: set[Writer] = set()

    def add_file(self, job: Job) -> None:
        writer = None
        try:
            with open_audio(job.source) as recording:
                writer = Writer(job, recording, self.features, self.plot)
                for window in cleaning.windows_of(recording, writer, self.model_for(recording.rate)):
                    self._add(window)
                    if writer in self.failed:
                        return
            for message in recording.warnings:
                say(f"warning: {message}")
        except Exception as error:
            self._fail(job, writer, error)

    def _add(self, window: Window) -> None:
        sizes = [other.samples.numel() for other in (*self.waiting, window)]
        full = len(sizes) > _BATCH_WINDOWS or len(sizes) * max(sizes) > cleaning.BATCH_SAMPLES
        if self.waiting and (full or self.waiting[0].writer.rate != window.writer.rate):
            self.flush()
        self.waiting.append(window)

    def flush(self) -> None:
        windows = self.waiting
        self.waiting = []  # First, so that no window is ever delivered twice.
        self._clean(windows)

    def _clean(self, windows: Sequence[Window]) -> None:
        windows = [window for window in windows if window.writer not in self.failed]
        if not windows:
            return
        model = self.model_for(windows[0].writer.rate)
        try:
            results = cleaning.clean(windows, model, dry_share(model, self.dry), bool(self.features or self.plot))
        except Exception as error:
            if len(windows) == 1:
                return self._fail(windows[0].writer.job, windows[0].writer, error)
            for window in windows:  # One by one, to find the file that is at fault.
                self._clean([window])
            return
        for window, result in zip(windows, results, strict=True):
            if window.writer not in self.failed:
                try:
                    cleaning.deliver(window, result, model)
                except Exception as error:
                    self._fail(window.writer.job, window.writer, error)
        self._finish([window.writer for window in windows if window.last and window.writer not in self.failed])

    def _finish(self, writers: Sequence[Writer]) -> None:
        """Together, since each mostly waits for the disk. Matplotlib allows only one thread."""
        unfinished = collections.deque(writers)
        outcomes: dict[Writer, Exception | None] = {}

        def work() -> None:
            with contextlib.suppress(IndexError):  # None is left.
                while True:
                    writer = unfinished.popleft()
                    outcomes[writer] = _failure_of(writer.finish)

        with ThreadPoolExecutor(_WRITING_THREADS) as pool:
            with contextlib.suppress(RuntimeError):  # The system gives no more threads, so this one does the rest.
                for _ in range(0 if self.plot else min(_WRITING_THREADS, len(writers) - 1)):
                    pool.submit(work)
            work()
        for writer in writers:
            if error := outcomes[writer]:
                self._fail(writer.job, writer, error)
            else:
                self.written += 1

    def _fail(self, job: Job, writer: Writer | None, error: Exception) -> None:
        complain(job.source, error)
        if writer is not None:
            self.failed.add(writer)
            writer.close()


def _likeness(job: Job) -> tuple[Path, str, int]:
    """Files of one folder, format and size tend to share a rate and a length, so their batch needs little padding."""
    try:
        size = job.source.stat().st_size
    except OSError:  # It is reported when the file is opened.
        size = 0
    return job.source.parent, job.source.suffix, size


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
) -> int:
    """Clean every readable input, name the others on standard error, and return the exit status."""
    if dry is not None:
        checks.number("--dry", dry, minimum=0, maximum=1)
    device = choose_device(device)

    @functools.cache
    def model_at(rate: int) -> FrontEnd:
        return chosen_front_end(model, rate, method).to(device)

    def model_for(rate: int) -> FrontEnd:
        return model_at(16000 if rate >= 16000 else 8000)

    model_for(16000)  # A bad model stops the command before it reads a file.
    jobs, problems = plan(inputs, output, endings(features, plot), overwrite)
    for problem in problems:
        say(f"error: {problem}")
    batcher = _Batcher(model_for, dry, features, plot)
    for job in progress(sorted(jobs, key=_likeness), "Enhancing"):
        batcher.add_file(job)
    batcher.flush()
    say(f"Cleaned {batcher.written} of {len(jobs) + len(problems)} into {output}")
    return int(batcher.written < len(jobs) + len(problems))
