"""Downloads that survive a bad connection."""

import logging
import time
from pathlib import Path

import requests

_TRIES = 5
"""In a row that bring nothing."""
_FIRST_WAIT_SECONDS = 0.5
_PASSING = 408, 429, 500, 502, 503, 504
_VERSION_HEADERS = "ETag", "Last-Modified"


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _continue(url: str, partial: Path, version: Path) -> None:
    """``version`` holds the server's name for the bytes in ``partial``. If they have changed, it sends all anew."""
    headers = {"Accept-Encoding": "identity"}
    if _size(partial) and _size(version):
        headers |= {"Range": f"bytes={_size(partial)}-", "If-Range": version.read_text()}
    with requests.get(url, headers=headers, stream=True, timeout=30) as response:
        if response.status_code == 416 and "Range" in headers:  # No byte is left, or the file has shrunk.
            partial.unlink()
            return _continue(url, partial, version)
        response.raise_for_status()
        if response.headers.get("Content-Type", "").startswith("text/html"):
            raise ValueError(f"{url} gave a web page, perhaps that of a proxy or a login")
        with partial.open("ab" if response.status_code == 206 else "wb") as file:
            version.write_text(next(filter(None, map(response.headers.get, _VERSION_HEADERS)), ""))
            for piece in response.iter_content(1 << 16):
                file.write(piece)


def download(url: str, path: Path) -> None:
    """Unless ``path`` exists. What has arrived stays beside it, so that even a later run goes on from there."""
    if path.exists():
        return
    logging.getLogger("torch_robust").warning("Downloading %s", url)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.part")
    version = path.with_name(f"{path.name}.version")
    failures = most = 0
    while True:
        try:
            _continue(url, partial, version)
            break
        except requests.RequestException as error:
            failures = 1 if _size(partial) > most else failures + 1
            most = max(most, _size(partial))
            is_final = error.response is not None and error.response.status_code not in _PASSING
            if is_final or failures == _TRIES:
                raise
            time.sleep(_FIRST_WAIT_SECONDS * 2 ** (failures - 1))
    partial.replace(path)
    version.unlink()
