"""Finding the audio files in a folder."""

import collections
from collections.abc import Callable
from pathlib import Path

_NAMES = """
    3g2 3gp 3gpp aac ac3 aif aifc aiff amr ape au avi awb caf flac g722 m4a m4b m4v mka mkv mov mp2 mp3 mp4 mpga nist
    oga ogg ogv opus rf64 shn sph spx w64 wav wave weba webm wma wmv wv
"""
EXTENSIONS = frozenset(f".{name}" for name in _NAMES.split())


def _raise(error: OSError) -> None:
    raise error


def visible_files(folder: Path, on_error: Callable[[OSError], None] = _raise) -> list[Path]:
    """Files at any depth, through links too. Hidden files and folders are left out, and no folder is searched twice."""
    searched = set(folder.resolve().parents)  # A link back to one of these is a cycle too.
    waiting = collections.deque([folder])
    files = []
    while waiting:
        current = waiting.popleft()
        if current.resolve() in searched:
            continue
        searched.add(current.resolve())
        try:
            paths = sorted(path for path in current.iterdir() if not path.name.startswith("."))
        except OSError as error:
            on_error(error)
            continue
        for path in paths:
            try:
                if not path.is_dir():
                    files.append(path)
                elif path.is_symlink():
                    waiting.append(path)  # Last, so that a folder is found under its own name if it can be.
                else:
                    waiting.appendleft(path)
            except OSError as error:
                on_error(error)
    return sorted(files)


def audio_files(folder: Path) -> list[Path]:
    """The visible files with an audio extension, in any case."""
    return [path for path in visible_files(folder) if path.suffix.lower() in EXTENSIONS]
