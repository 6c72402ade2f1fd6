"""Files go through the model in batches, and none that fails stops the others.

While a GPU cleans one batch, the one before is written and the next is read.
"""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from torch_robust._utils.console import complain, report
from torch_robust._utils.padding import packed
from torch_robust.commands.enhance import cleaning
from torch_robust.commands.enhance.cleaning import Channels, Window
from torch_robust.commands.enhance.planning import Job, Options
from torch_robust.commands.enhance.provenance import Provenance
from torch_robust.commands.enhance.writing import Writer
from torch_robust.data.audio import open_audio
from torch_robust.frontends.base import FrontEnd

_BATCH_WINDOWS = 24  # Three batches hold up to two files open for each, and macOS allows 256.
_WRITING_THREADS = 8


def _read(job: Job, provenance: Provenance, model_for: Callable[[int], FrontEnd], options: Options) -> Iterator[Window]:
    try:
        with open_audio(job.source, options.track) as recording:
            writer = Writer(job, recording, provenance, options)
            with writer.guarded():
                for window in cleaning.windows_of(recording, writer, model_for(recording.rate)):
                    yield window
                    if writer.failed:
                        return
                for message in recording.warnings:
                    report(f"warning: {message}")
    except Exception as error:
        complain(job.source, error)


def _batches(windows: Iterable[Window]) -> Iterator[list[Window]]:
    for (model, _), alike in itertools.groupby(windows, lambda window: (window.model, window.writer.rate)):
        yield from packed(alike, lambda window: window.samples.numel(), cleaning.batch_samples(model), _BATCH_WINDOWS)


def _started(batch: Sequence[Window], options: Options) -> Iterator[tuple[Window, Channels]]:
    if not (windows := [window for window in batch if not window.writer.failed]):
        return
    try:
        yield from zip(windows, cleaning.start(windows, options), strict=True)
    except Exception as error:
        if len(windows) == 1:
            return windows[0].writer.fail(error)
        for window in windows:  # One by one, to find the file that is at fault.
            yield from _started([window], options)


def _cleaned(batches: Iterable[list[Window]], options: Options) -> Iterator[list[Writer]]:
    """After each batch, the writers that have all their samples."""
    running: list[tuple[Window, Channels]] = []
    for batch in itertools.chain(batches, [[]]):
        try:
            if running:
                cleaning.wait(running[0][0].model)
        except Exception as error:
            for window, _ in running:
                window.writer.fail(error)
        ready = running
        running = list(_started(batch, options))
        for window, result in ready:
            if not window.writer.failed:
                with window.writer.guarded():
                    cleaning.deliver(window, result)
        yield [window.writer for window, _ in ready if window.last and not window.writer.failed]


def _finish(unfinished: collections.deque[Writer]) -> None:
    with contextlib.suppress(IndexError):  # None is left.
        while writer := unfinished.popleft():
            with writer.guarded():
                writer.finish()


def clean_files(
    jobs: Iterable[tuple[Job, Provenance]], model_for: Callable[[int], FrontEnd], options: Options
) -> list[Job]:
    """The jobs that succeeded. Writers finish together in the background, since each mostly waits for the disk."""
    windows = itertools.chain.from_iterable(_read(job, provenance, model_for, options) for job, provenance in jobs)
    groups = _cleaned(_batches(windows), options)
    threads = 0 if options.plot else _WRITING_THREADS  # Matplotlib allows only one.
    written: list[Job] = []
    coming = next(groups, None)
    while (writers := coming) is not None:
        unfinished = collections.deque(writers)
        with ThreadPoolExecutor(_WRITING_THREADS) as pool:
            with contextlib.suppress(RuntimeError):  # The system gives no more threads, so this one does the rest.
                for _ in writers[:threads]:
                    pool.submit(_finish, unfinished)
            coming = next(groups, None)
            _finish(unfinished)
        written += [writer.job for writer in writers if not writer.failed]
    return written
