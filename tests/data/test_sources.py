"""Downloads, against a server on the loopback interface."""

import functools
import http.server
import io
import shutil
import tarfile
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch

from benchmarks import held_out
from torch_robust.data import collections, isolated_digits, read_audio, read_speech, sources
from torch_robust.data.downloading import download


class Handler(http.server.SimpleHTTPRequestHandler):
    """It serves ranges, and first goes through the server's ``faults``."""

    def do_GET(self):
        fault = self.server.faults.pop(0) if self.server.faults else None
        self.server.requests.append((self.path, self.headers["Range"]))
        if isinstance(fault, int):
            return self.send_error(fault)
        content = b"<html>Please log in</html>" if fault in ("page", "disguised page") else None
        content = content or Path(self.translate_path(self.path)).read_bytes()
        version = f'"{hash(content)}"'
        start = int(self.headers["Range"][6:-1]) if self.headers["If-Range"] == version else 0
        self.send_response(206 if start else 200)
        self.send_header("Content-Type", "text/html" if fault == "page" else "application/octet-stream")
        self.send_header("Content-Length", len(content) - start)
        self.send_header("ETag", version)
        self.end_headers()
        self.wfile.write(content[start : start + (1 << 16) if fault == "cut" else None])


@pytest.fixture
def server(tmp_path, monkeypatch):
    handler = functools.partial(Handler, directory=tmp_path / "served")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.faults = []
        server.requests = []
        monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda seconds: None))
        monkeypatch.setattr(sources, "FILE_URL", f"http://127.0.0.1:{server.server_port}/{{commit}}/{{path}}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(sources, "ARCHIVE_URL", f"http://127.0.0.1:{server.server_port}/{{commit}}.zip")
        monkeypatch.setattr(sources.pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("TORCH_ROBUST_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()


def publish(folder, archive, files):
    """Serve 16 kHz ``files`` as the archive, and return it with their checksum."""
    paths = [folder / archive.commit / "repository" / name for name in files]
    for path, samples in zip(paths, files.values(), strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, samples, 16000)
    shutil.make_archive(folder / "served" / archive.commit, "zip", folder / archive.commit)
    shutil.copytree(folder / archive.commit / "repository", folder / "served" / archive.commit, dirs_exist_ok=True)
    return archive._replace(checksum=sources.content_checksum(paths))


def hiss(length=1600):
    return 0.1 * np.random.default_rng(length).normal(size=length)


def test_a_corpus_is_fetched_once(server, tmp_path, monkeypatch):
    files = {f"recordings/3_ann_{take}.wav": hiss() for take in (0, 5, 10)}
    monkeypatch.setattr(sources, "FSDD", publish(tmp_path, sources.FSDD, files))
    assert [part[0].id for part in isolated_digits(8000)] == ["3_ann_10", "3_ann_5", "3_ann_0"]
    shutil.rmtree(tmp_path / "served")
    assert list((tmp_path / "cache").iterdir()) == [sources.locate("fsdd")]


def test_wrong_content_leaves_nothing_behind(server, tmp_path):
    publish(tmp_path, sources.FSDD, {"recordings/3_ann_0.wav": hiss()})
    with pytest.raises(FileNotFoundError, match="checksum"):
        sources.locate("fsdd")
    assert not list((tmp_path / "cache").iterdir())


def test_noises_are_cut_and_checked(server, tmp_path, monkeypatch):
    samples = hiss(48000) * np.linspace(0.2, 1, 48000)
    publish(tmp_path, sources.BLANKET, {"data/resources/sounds/hum.wav": samples})
    talk = {f"test-other/1/{index}.flac": hiss(9000 + index) for index in range(4)}
    monkeypatch.setattr(sources, "LIBRISPEECH", publish(tmp_path, sources.LIBRISPEECH, talk))
    kept = torch.from_numpy(samples[16000:]).float()
    noise = sources.Noise(sources.BLANKET, "hum.wav", "halves", 1, 32000, tuple(sources.loudness(kept).tolist()))
    monkeypatch.setattr(sources, "NOISES", {"hum": noise._replace(loudness=noise.loudness[::-1])})
    with pytest.raises(FileNotFoundError, match="not the expected recording"):
        sources.locate("noise")
    monkeypatch.setattr(sources, "NOISES", {"hum": noise})
    for folder, half in zip(("train", "test-a"), kept.chunk(2), strict=True):
        assert (
            torch.cosine_similarity(read_audio(sources.locate("noise") / folder / "hum.flac", 16000), half, 0) > 0.999
        )
        assert read_audio(sources.locate("noise") / folder / "babble.flac", 16000).any()


def test_offline_says_what_to_put_where(server, tmp_path):
    server.shutdown()
    server.server_close()
    with pytest.raises(FileNotFoundError, match=r"no connection.*Put wav/.*etc/.*cache.an4.*TORCH_ROBUST_DATA"):
        sources.locate("an4")


def test_the_pinned_checksums_are_those_of_the_real_recordings(recordings):
    for name, archive in (("fsdd", sources.FSDD), ("an4", sources.AN4)):
        files = [file for pattern in archive.patterns for file in (recordings / name).glob(pattern)]
        assert sources.content_checksum(files) == archive.checksum
    for name, noise in sources.NOISES.items():
        folders = ("train", "test-a") if noise.folder == "halves" else (noise.folder,)
        waveform = torch.cat([read_audio(recordings / "noise" / folder / f"{name}.flac", 16000) for folder in folders])
        assert (sources.loudness(waveform) - torch.tensor(noise.loudness)).abs().max() < 2


def test_a_collection_is_fetched_from_its_own_home_without_held_out_speakers(server, tmp_path, monkeypatch):
    archive = collections.COLLECTIONS["mini_librispeech"]
    names = [f"LibriSpeech/train-clean-5/{speaker}/1/{speaker}-1-0000.flac" for speaker in (19, 6272, 6848)]
    archive = publish(tmp_path, archive, dict.fromkeys(names, hiss()))
    shutil.make_archive(tmp_path / "served/home", "gztar", tmp_path / archive.commit / "repository")
    archive = archive._replace(url=f"http://127.0.0.1:{server.server_port}/home.tar.gz")
    monkeypatch.setitem(collections.COLLECTIONS, "mini_librispeech", archive)
    assert len(collections.files("mini_librispeech")) == 3
    assert [file.name for file in read_speech.training_files("mini_librispeech")] == ["19-1-0000.flac"]


def test_dev_noise_is_kept_out_of_training(server, tmp_path, monkeypatch):
    files = {f"samples/{name}.wav": hiss() for name in ("piano (live)", "typing")}
    archive = publish(tmp_path, collections.COLLECTIONS["freesound_samples"]._replace(patterns=tuple(files)), files)
    monkeypatch.setitem(collections.COLLECTIONS, "freesound_samples", archive)
    assert [file.stem for file in read_speech.training_files("freesound_samples")] == ["piano (live)"]
    assert [path[-4:] for path, _ in server.requests] == [".wav", ".wav"]


@pytest.fixture
def digits(server, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "FSDD", publish(tmp_path, sources.FSDD, {"recordings/3_ann_0.wav": hiss(400_000)}))


def test_a_download_goes_on_where_it_broke_off_even_in_a_later_run(server, digits):
    server.faults += [503, *6 * ["cut"], *8 * [502]]
    with pytest.raises(FileNotFoundError, match="502"):
        sources.locate("fsdd")
    assert (sources.locate("fsdd") / "recordings/3_ann_0.wav").exists()
    assert server.requests[-1][1] == f"bytes={6 << 16}-" and len(server.requests) == 16


def test_a_download_outlasts_any_number_of_faults_while_it_gains_ground(server, tmp_path):
    content = np.random.default_rng(0).bytes(10 << 16)
    (tmp_path / "served").mkdir()
    (tmp_path / "served/file").write_bytes(content)
    server.faults += 9 * ["cut", 503]
    path = download(f"http://127.0.0.1:{server.server_port}/file", tmp_path / "fetched/file")
    assert path.read_bytes() == content and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("fault", "cause"), [("page", "web page"), ("disguised page", "no whole archive"), (404, "404")]
)
def test_a_wrong_answer_is_named_and_spoils_no_later_try(server, digits, fault, cause):
    server.faults.append(fault)
    with pytest.raises(FileNotFoundError, match=cause):
        sources.locate("fsdd")
    assert sources.locate("fsdd").is_dir() and len(server.requests) == 2


def test_of_several_callers_one_downloads(server, digits):
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(sources.locate, 4 * ["fsdd"]))) == 1 == len(server.requests)


def test_the_held_out_rooms_are_the_twenty_that_their_checksum_covers(server, tmp_path, monkeypatch):
    archive = held_out.ARCHIVES["held_out_rooms"]
    archive = publish(tmp_path, archive, dict.fromkeys(archive.patterns, hiss()))
    publish(tmp_path, archive, {"Rooms/Commercial/Shops/Gold Coffee Shop/Gold Coffee Shop Lobby Corner.wav": hiss()})
    monkeypatch.setitem(held_out.ARCHIVES, "held_out_rooms", archive)
    names = [file.stem for file in held_out.files("held_out_rooms")]
    assert len(names) == len(server.requests) == 20 and "Gold Coffee Shop Lobby Corner" not in names


def test_only_a_shared_archive_serves_twice():
    archives = [*(collections.COLLECTIONS | held_out.ARCHIVES).values(), sources.FSDD, sources.AN4, sources.LIBRISPEECH]
    uses = Counter(archive.commit for archive in archives if not archive.by_file)
    for archive in archives:
        assert archive.by_file or archive.is_shared == (uses[archive.commit] > 1), archive.repository


def test_a_shared_archive_is_fetched_again_only_if_it_is_damaged(server, tmp_path):
    shared = sources.LIBRISPEECH
    parts = [publish(tmp_path, shared._replace(patterns=(f"{name}/*",)), {f"{name}/1.wav": hiss()}) for name in "abc"]
    assert (sources.locate_archive("a", parts[0]) / "a/1.wav").exists()
    assert (sources.locate_archive("b", parts[1]) / "b/1.wav").exists()
    assert len(server.requests) == 1
    (tmp_path / f"cache/.{shared.commit}.zip").write_bytes(b"damaged")
    with pytest.raises(FileNotFoundError, match="no whole archive"):
        sources.locate_archive("c", parts[2])
    assert (sources.locate_archive("c", parts[2]) / "c/1.wav").exists()


@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.SYMTYPE])
def test_a_tar_file_reaches_nothing_outside_its_folder(server, tmp_path, kind):
    member = tarfile.TarInfo("../../../../outside" if kind == tarfile.REGTYPE else "link")
    member.type = kind
    member.linkname = str(tmp_path / "outside")
    (tmp_path / "served").mkdir()
    with tarfile.open(tmp_path / "served/home.tar.gz", "w:gz") as packed:
        packed.addfile(member, io.BytesIO())
    archive = sources.Archive("home", "1", ("*.wav",), url=f"http://127.0.0.1:{server.server_port}/home.tar.gz")
    with pytest.raises(FileNotFoundError, match="no whole archive of plain files"):
        sources.locate_archive("corpus", archive)
    assert not (tmp_path / "outside").exists()
