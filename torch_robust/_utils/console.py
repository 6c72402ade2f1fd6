"""Progress and failures on standard error."""

import datetime
import re
import time
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import TypeVar

from rich.console import Console
from rich.progress import track

from torch_robust._utils import processes
from torch_robust._utils.text import printable

Item = TypeVar("Item")


def report(message: str) -> None:
    """From any process."""
    Console(stderr=True).print(printable(message), markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(message: str) -> None:
    """From the first process only."""
    if processes.rank() == 0:
        report(message)


def complain(file: object, error: Exception) -> None:
    """Report in one line, which names it once, that a file failed, for a command that then goes on with the others."""
    path = str(Path(str(file)))  # As errors spell it.
    message = error.strerror if isinstance(error, OSError) and error.filename == path else error
    cause = " ".join(str(message).removeprefix(f"{path}: ").split("\n"))
    kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
    is_named = isinstance(file, Path) and re.match(rf"{re.escape(path)}[,/\\ ]", cause)  # As in "list.csv, line 2".
    report(f"error: {kind}{cause}" if is_named else f"error: {file}: {kind}{cause}")


def progress(items: Sequence[Item], description: str) -> Generator[Item, None, None]:
    """A bar in a terminal; in a log, a line every half minute. Both show the time left."""
    console = Console(stderr=True)
    if console.is_terminal and processes.rank() == 0:
        yield from track(items, description, console=console, transient=True)
        return
    start = last = time.monotonic()
    for done, item in enumerate(items):
        if done and time.monotonic() - last > 30:
            last = time.monotonic()
            left = datetime.timedelta(seconds=round((last - start) * (len(items) - done) / done))
            say(f"{description}: {done} of {len(items)}, {left} left")
        yield item
