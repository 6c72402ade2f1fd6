"""Downloads that survive a bad connection. Pooch tries again, but it cannot go on where a try broke off."""

from pathlib import Path

import pooch
import requests

_RETRIES = 4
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
        if not response.ok and response.status_code not in _PASSING:  # Pooch repeats no try after a plain OSError.
            raise OSError(f"{url} gave {response.status_code} {response.reason}")
        response.raise_for_status()
        if response.headers.get("Content-Type", "").startswith("text/html"):
            raise OSError(f"{url} gave a web page, perhaps that of a proxy or a login")
        with partial.open("ab" if response.status_code == 206 else "wb") as file:
            version.write_text(next(filter(None, map(response.headers.get, _VERSION_HEADERS)), ""))
            for piece in response.iter_content(1 << 16):
                file.write(piece)


def download(url: str, path: Path) -> Path:
    """Unless ``path`` exists. What has arrived stays beside it, so that even a later run goes on from there."""
    partial = path.with_name(f"{path.name}.part")
    version = path.with_name(f"{path.name}.version")

    def resume(url: str, output: str, _: pooch.Pooch) -> None:
        _continue(url, partial, version)
        partial.replace(output)
        version.unlink()

    fetcher = pooch.Pooch(path.parent, "", {path.name: None}, {path.name: url}, _RETRIES)
    while True:
        before = _size(partial)
        try:
            return Path(fetcher.fetch(path.name, downloader=resume))
        except requests.RequestException:
            if _size(partial) <= before:  # It gives up only after a round of tries that brings nothing.
                raise
