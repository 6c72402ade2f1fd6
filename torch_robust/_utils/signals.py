"""Signals that stop a job."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any


@contextlib.contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, Any], object]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # No other thread runs handlers, or may set them.
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Python's handlers run after the block, for a C library whose callbacks would swallow what they raise."""
    from torch.utils.data import get_worker_info  # A slow import, which the command's help must not wait for.

    arrived: list[int] = []
    numbers = {number for number in range(1, signal.NSIG) if callable(signal.getsignal(number))}
    if get_worker_info() is not None:
        # Python still reports the parent's handler. Putting that back would oust torch's, which stops the worker.
        numbers.discard(signal.SIGTERM)
    try:
        with _handled(numbers, lambda number, frame: arrived.append(number)):
            yield
    finally:
        for number in arrived:
            signal.raise_signal(number)


def exiting() -> contextlib.AbstractContextManager[None]:
    """SIGTERM and SIGHUP unwind the stack as Ctrl-C does, so that temporary files are removed."""
    numbers = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGHUP")]
    fatal = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]  # nohup must still work.
    return _handled(fatal, lambda number, frame: sys.exit(128 + number))
