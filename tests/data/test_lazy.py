"""A corpus that stays on disk gives what one in memory gives."""

import gc
import weakref

import pytest
import soundfile
import torch

from tests.helpers import relative_error
from torch_robust import AlgonquinLayer, GaussianMixture
from torch_robust._utils import spool
from torch_robust.data import demo, from_manifests
from torch_robust.data.manifests import utterances
from torch_robust.environment import LevelMatched
from torch_robust.experiments.config import compose
from torch_robust.experiments.loading import front_end_of, material_of
from torch_robust.training.fitter import Fitter
from torch_robust.training.utterances import NoisyBatches


@pytest.fixture
def manifest(tmp_path):
    rows = ["path,text,speaker,start,end"]
    for index, item in enumerate(demo(8000).train[:40]):
        name = f"{index}.{('wav', 'flac', 'mp3')[index % 3]}"
        soundfile.write(tmp_path / name, item.waveform.numpy(), 8000)
        rows.append(f"{name},{' '.join(item.words)},{index % 12},{'0.1,0.8' if index % 4 == 0 else ','}")
    (tmp_path / "list.csv").write_text("\n".join(rows))
    return tmp_path / "list.csv"


def noisy_batches(material, size, noise):
    return NoisyBatches(material, size, material.simulator(noise))


def material(manifest, lazy, *overrides):
    config = compose(["device=cpu", f"output_dir={manifest.parent}/out", *overrides])
    return material_of(from_manifests(8000, manifest, lazy=lazy), front_end_of(config), config)


def test_the_same_utterances_in_the_same_parts(manifest):
    for lazy, loaded in zip(*(from_manifests(16000, manifest, lazy=flag) for flag in (True, False)), strict=True):
        for ours, theirs in zip(lazy, loaded, strict=True):
            assert ours.words == theirs.words and torch.equal(ours.waveform, theirs.waveform)
        for outline, theirs in zip(utterances.outlines_of(lazy), loaded, strict=True):
            assert outline.samples == pytest.approx(len(theirs.waveform), abs=4000)


def test_a_header_without_a_length_loses_nothing(manifest):
    path = manifest.with_name("1.flac")
    frames = soundfile.info(path).frames
    content = bytearray(path.read_bytes())
    content[22:26] = bytes(4)
    path.write_bytes(content)
    train = from_manifests(8000, manifest, manifest, manifest, lazy=True).train
    assert train.outlines[1].samples == len(train[1].waveform) == frames


def test_a_missing_file_is_named_at_the_start_or_when_a_worker_meets_it(manifest):
    batches = noisy_batches(material(manifest, True, "workers=1"), 40, "none")
    manifest.with_name("1.flac").unlink()
    for read in (lambda: from_manifests(8000, manifest, lazy=True), lambda: batches(0)):
        with pytest.raises(ValueError, match=r"^\S*list.csv.*3: \S*1.flac: no such file$"):
            read()


def test_workers_mix_the_same_batches_in_any_order(manifest):
    here, ahead = (noisy_batches(material(manifest, True, f"workers={count}"), 3, "recorded") for count in (0, 2))
    for step in (0, 1, 2, 7, 8, 3):
        assert torch.equal(ahead(step).waveforms[0], here(step).waveforms[0])


def test_a_streamed_prior_equals_one_from_memory_and_holds_no_audio(manifest, monkeypatch):
    def fitted(material):
        cleaner = LevelMatched(AlgonquinLayer(GaussianMixture(4, 23)))
        Fitter(material, manifest.parent).fit_to_clean(cleaner)
        return cleaner.state_dict()

    expected = fitted(material(manifest, False))
    lazy = material(manifest, True)
    read = []

    def watched(*arguments, read_entries=utterances.read_entries):
        items = read_entries(*arguments)
        read.extend(weakref.ref(item.waveform) for item in items)
        return items

    monkeypatch.setattr(utterances, "read_entries", watched)
    monkeypatch.setattr(spool, "_BLOCK_FRAMES", 500)
    for key, tensor in fitted(lazy).items():
        assert relative_error(tensor, expected[key]) < 1e-3, key
    gc.collect()
    assert len(read) == len(lazy.train) and all(waveform() is None for waveform in read)


def test_blocks_hold_each_frame_once(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_BLOCK_FRAMES", 8)
    sequences = [torch.randn(length, 3) for length in (5, 0, 30, 5, 8, 0)]
    stored = spool.Spool(sequences, tmp_path, torch.device("cpu"))
    assert torch.equal(torch.cat(list(spool.FrameBlocks(stored, 1, 2))), torch.cat(sequences)[1::2])
    assert not list(tmp_path.iterdir())
