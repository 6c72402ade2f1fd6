"""Files go through the model in batches, and none that fails stops the others."""

import collections
import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from torch_robust._utils.console import complain, report
from torch_robust.commands.enhance import cleaning
from torch_robust.commands.enhance.cleaning import Window
from torch_robust.commands.enhance.planning import Job
from torch_robust.commands.enhance.provenance import Provenance
from torch_robust.commands.enhance.writing import Writer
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


class Batcher:
    """Cleans windows of one rate together, and hands the results to their writers in order."""

    def __init__(
        self,
        model_for: Callable[[int], FrontEnd],
        dry: float | None,
        features: str | None,
        plot: bool,
        track: int | None,
    ) -> None:
        self.model_for = model_for
        self.dry = dry
        self.features = features
        self.plot = plot
        self.track = track
        self.written: list[Job] = []
        self.waiting: list[Window] = []
        self.failed: set[Writer] = set()

    def add_file(self, job: Job, provenance: Provenance) -> None:
        writer = None
        try:
            with open_audio(job.source, self.track) as recording:
                writer = Writer(job, recording, provenance, self.features, self.plot)
                for window in cleaning.windows_of(recording, writer, self.model_for(recording.rate)):
                    self._add(window)
                    if writer in self.failed:
                        return
            for message in recording.warnings:
                report(f"warning: {message}")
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
                self.written.append(writer.job)

    def _fail(self, job: Job, writer: Writer | None, error: Exception) -> None:
        complain(job.source, error)
        if writer is not None:
            self.failed.add(writer)
            writer.close()
