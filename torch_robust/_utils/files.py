"""Writes that either finish or leave nothing behind, and that no other process undoes."""

import contextlib
import json
import os
import platform
import re
import secrets
import sys
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import filelock

_HOST = f"{zlib.crc32(platform.node().encode()):08x}"
_PARTIAL = re.compile(r"\.(?:(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9})-)?[0-9a-f]{12}\.partial")
_ABANDONED_SECONDS = 3600


@contextlib.contextmanager
def staging(path: Path) -> Iterator[Path]:
    """A temporary name beside ``path``. It tells its process, so that ``remove_abandoned`` can spare one that lives."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{_HOST}-{os.getpid()}-{secrets.token_hex(6)}.partial")
    try:
        yield temporary
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        temporary.unlink(missing_ok=True)


def publish(temporary: Path, path: Path, replace: bool = True) -> None:
    """Give a whole file its name. Without ``replace``, one that has the name already raises ``FileExistsError``."""
    with temporary.open("rb+") as written:
        os.fsync(written.fileno())
    if not replace:
        with contextlib.suppress(OSError):  # Some disks have no links, and get the plain check below.
            return path.hardlink_to(temporary)
        if path.exists():
            raise FileExistsError(f"another run has written {path} in the meantime")
    temporary.replace(path)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary name beside ``path`` that replaces it when the block succeeds."""
    with staging(path) as temporary:
        yield temporary
        publish(temporary, path)


def write_json(path: Path, value: Any) -> None:
    text = json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n"
    with atomic(path) as temporary:
        temporary.write_text(text, "utf-8", "backslashreplace")  # Valid JSON even for a file name that is not UTF-8.


def _has_ended(process: int) -> bool:
    try:
        if sys.platform != "win32":  # There, every signal kills.
            os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def remove_abandoned(paths: Iterable[Path]) -> None:
    """Remove those that are temporary files of a process that was killed. On another machine, only their age tells."""
    for path in paths:
        if name := _PARTIAL.fullmatch(path.name):
            with contextlib.suppress(OSError):
                is_old = time.time() - path.stat().st_mtime > _ABANDONED_SECONDS
                if is_old or (name["host"] == _HOST and _has_ended(int(name["process"]))):
                    path.unlink()


@contextlib.contextmanager
def locked(path: Path, wait: bool) -> Iterator[None]:
    """Only one process at a time is within the block. The others wait, or are refused. A forked child holds no lock."""
    lock = filelock.FileLock(path, fallback_to_soft=False)  # A soft lock would outlast a killed run on another machine.
    try:
        lock.acquire(blocking=wait)
    except filelock.Timeout:
        mend = "wait for it to end, or choose another folder"
        raise ValueError(f"another run is writing to {path.parent}; {mend}") from None
    except OSError as error:
        if error.filename is not None:  # Otherwise the file has opened, on a disk that has no locks.
            raise
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
        lock.release()


@contextlib.contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Keep other runs out of an output folder. A run that writes nothing leaves no folder."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"the output must be a folder, but {folder} is a file")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with locked(folder / ".lock", wait=False):
            remove_abandoned(folder.rglob(".*.partial"))
            yield
    finally:
        with contextlib.suppress(OSError):
            if is_new:
                folder.rmdir()
