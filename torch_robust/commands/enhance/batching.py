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

_BATCH_WINDOWS = 24  # Three batches hold up to two files open for each, and macOS allows 256.
_WRITING_THREADS = 8


class _Finishing:
    """Writers that finish together in the background, since each mostly waits for the disk."""

    def __init__(self, writers: Sequence[Writer], threads: int) -> None:
        self.unfinished = collections.deque(writers)
        self.failures: dict[Writer, Exception | None] = dict.fromkeys(writers)
        self.pool = ThreadPoolExecutor(_WRITING_THREADS)
        with contextlib.suppress(RuntimeError):  # The system gives no more threads, so ``outcomes`` does the rest.
            for _ in range(min(threads, len(writers))):
                self.pool.submit(self._work)

    def _work(self) -> None:
        with contextlib.suppress(IndexError):  # None is left.
            while True:
                writer = self.unfinished.popleft()
                try:
                    writer.finish()
                except Exception as error:
                    self.failures[writer] = error

    def outcomes(self) -> dict[Writer, Exception | None]:
        with self.pool:
            self._work()
        return self.failures


class Batcher:
    """Cleans windows of one rate together, and hands the results to their writers in order.

    While a GPU cleans one batch, the one before is written and the next is read.
    """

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
        self.running: list[tuple[Window, cleaning.Channels]] = []
        self.finishing = _Finishing([], 0)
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
        most = cleaning.batch_samples(self.model_for(window.writer.rate))
        full = len(sizes) > _BATCH_WINDOWS or len(sizes) * max(sizes) > most
        if self.waiting and (full or self.waiting[0].writer.rate != window.writer.rate):
            self._advance()
        self.waiting.append(window)

    def flush(self) -> None:
        for _stage in ("start", "deliver", "finish"):
            self._advance()

    def _advance(self) -> None:
        """Move every batch on by one stage."""
        windows = self.waiting
        self.waiting = []  # First, so that no window is ever delivered twice.
        cleaned = self._cleaned()
        self._start(windows)
        for window, result in cleaned:
            if window.writer not in self.failed:
                try:
                    cleaning.deliver(window, result, self.model_for(window.writer.rate))
                except Exception as error:
                    self._fail(window.writer.job, window.writer, error)
        self._finish([window.writer for window, _ in cleaned if window.last and window.writer not in self.failed])

    def _start(self, windows: Sequence[Window]) -> None:
        windows = [window for window in windows if window.writer not in self.failed]
        if not windows:
            return
        model = self.model_for(windows[0].writer.rate)
        try:
            results = cleaning.start(windows, model, dry_share(model, self.dry), bool(self.features or self.plot))
        except Exception as error:
            if len(windows) == 1:
                return self._fail(windows[0].writer.job, windows[0].writer, error)
            for window in windows:  # One by one, to find the file that is at fault.
                self._start([window])
            return
        self.running += zip(windows, results, strict=True)

    def _cleaned(self) -> list[tuple[Window, cleaning.Channels]]:
        running = self.running
        self.running = []
        try:
            if running:
                cleaning.wait(self.model_for(running[0][0].writer.rate))
        except Exception as error:
            for writer in {window.writer for window, _ in running} - self.failed:
                self._fail(writer.job, writer, error)
        return running

    def _finish(self, writers: Sequence[Writer]) -> None:
        for writer, error in self.finishing.outcomes().items():
            if error:
                self._fail(writer.job, writer, error)
            else:
                self.written.append(writer.job)
        self.finishing = _Finishing(writers, 0 if self.plot else _WRITING_THREADS)  # Matplotlib allows one thread.

    def _fail(self, job: Job, writer: Writer | None, error: Exception) -> None:
        complain(job.source, error)
        if writer is not None:
            self.failed.add(writer)
            writer.close()
