"""``transcribe`` on long recordings, beside faster-whisper behind Silero VAD.

    python benchmarks/long_recordings.py --output DIR [--split dev] [--recognizers NAME ...] [--systems NAME ...]
    python benchmarks/long_recordings.py --output DIR --hour

The first counts word errors, invented words and well-timed segments. The second times one hour, each run in a process
of its own. DIR keeps the recordings and the transcripts, and a later run reuses them. All systems decode greedily in
float32. faster-whisper's settings are the best on dev. The words' true times come from aligning wav2vec 2.0 to the
clean sentences, so they are model-labelled.
"""

import argparse
import itertools
import json
import multiprocessing
import resource
import time
from pathlib import Path

import jiwer
import numpy as np
import soundfile
import torch
import torchaudio
from long_scenes import HOUR, KINDS, RATE, Scene, changing, scene
from speech_detection import LEVEL, backgrounds, table

from torch_robust import cli
from torch_robust.data.noises import seeded
from torch_robust.evaluation.errors import mistakes
from torch_robust.evaluation.intervals import error_rate
from torch_robust.evaluation.text import normalized
from torch_robust.recognition import PretrainedRecognizer

ALONE_MINUTES = 4
TOLERANCE_SECONDS = 0.5
PEER = "faster-whisper"
PEER_SETTINGS = {"condition_on_previous_text": False, "vad_parameters": {"threshold": 0.25}}
FLAGS = {"transcribe": [], "keep-pauses": ["--keep-pauses"], "no-front-end": ["--front-end", "none"]}


def with_peer(recognizer: str, audio: Path, output: Path) -> None:
    from ctranslate2.converters import TransformersConverter
    from faster_whisper import WhisperModel

    converted = output.parent / "converted"
    if not converted.exists():
        TransformersConverter(recognizer, copy_files=["tokenizer.json"]).convert(str(converted))
    model = WhisperModel(str(converted), device="cpu", compute_type="float32", cpu_threads=1)
    output.mkdir()
    for file in audio.iterdir():
        waveform, _ = soundfile.read(file, dtype="float32")
        found, _ = model.transcribe(waveform, "en", beam_size=1, best_of=1, vad_filter=True, **PEER_SETTINGS)
        segments = [{"start": each.start, "end": each.end, "text": each.text} for each in found]
        (output / f"{file.stem}.json").write_text(json.dumps({"segments": segments}))


def run(system: str, recognizer: str, audio: Path, output: Path) -> tuple[float, float]:
    """The processor seconds with loading, and the process's peak in MB."""
    torch.set_num_threads(1)
    start = time.process_time()
    if system == PEER:
        with_peer(recognizer, audio, output)
    else:
        options = ["--recognizer", recognizer, "--language", "en", "--device", "cpu", *FLAGS[system]]
        if cli.main(["transcribe", str(audio), "--format", "json", "--output", str(output), *options]):
            raise SystemExit(f"{system} failed")
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def written(scenes: dict[str, Scene], folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for name, each in scenes.items():
        soundfile.write(folder / f"{name}.wav", each.waveform, RATE, "FLOAT")
    return folder


@torch.no_grad()
def word_times(aligner: PretrainedRecognizer, recording: Scene) -> list[tuple[str, float, float]]:
    backend = aligner.backend
    words = []
    for start, clean, text in recording.sentences:
        scores = backend.outputs(clean[None], torch.tensor([len(clean)]), [text]).logits.log_softmax(-1)
        spoken = normalized(text, "en")
        spelt = [backend._labels(word) for word in spoken]  # A number has no letters, and so no time.
        space = backend.tokenizer.word_delimiter_token_id
        labels = torch.tensor([list(itertools.chain.from_iterable([*own, space] for own in spelt))])
        path, weights = torchaudio.functional.forced_align(scores, labels, blank=backend._blank)
        letters = iter(torchaudio.functional.merge_tokens(path[0], weights[0]))
        for word, own in zip(spoken, spelt, strict=True):
            *spans, _ = itertools.islice(letters, len(own) + 1)
            frames = (spans[0].start, spans[-1].end) if spans else (np.nan, np.nan)
            words.append((word, *(start / RATE + frame / 50 for frame in frames)))
    return words


def well_timed(segments: list[dict], words: list[tuple[str, float, float]]) -> list[bool]:
    """Each segment against the first and the last spoken word that its text stands for. One with none is wrong."""
    texts = [normalized(segment["text"], "en") for segment in segments]
    owners = np.repeat(np.arange(len(texts)), list(map(len, texts)))
    said, starts, ends = zip(*words, strict=True)
    matched: list[list[int]] = [[] for _ in segments]
    for chunk in jiwer.process_words(" ".join(said), " ".join(itertools.chain(*texts))).alignments[0]:
        places = range(chunk.ref_start_idx, chunk.ref_end_idx)
        for place, owner in zip(places, owners[chunk.hyp_start_idx : chunk.hyp_end_idx], strict=False):
            matched[owner].append(place)
    pairs = zip(segments, matched, strict=True)
    gaps = [(each["start"] - starts[own[0]], each["end"] - ends[own[-1]]) if own else [np.inf] for each, own in pairs]
    return [max(map(abs, gap)) <= TOLERANCE_SECONDS for gap in gaps if not np.isnan(gap).any()]


def counts(recording: Scene, text: str) -> np.ndarray:
    """``(sentences, 4)``: the words, substitutions, deletions and insertions. An insertion goes with what follows."""
    sentences = [normalized(each.text, "en") for each in recording.sentences]
    found = np.zeros((len(sentences), 4), int)
    found[:, 0] = list(map(len, sentences))
    for mistake in mistakes(tuple(itertools.chain(*sentences)), normalized(text, "en")):
        found[np.searchsorted(found[:-1, 0].cumsum(), mistake.position, "right"), 1 + mistake.kind] += 1
    return found


def wer_cell(own: np.ndarray, first: np.ndarray) -> str:
    """With the deletions, and the paired interval of the difference from the first system."""
    words, _, deletions, _ = own.sum(0)
    change = error_rate((own - first)[:, 1:].sum(1), own[:, 0], is_change=True)
    interval = "" if change.low is None else f", {change.low:+.1f} to {change.high:+.1f}"
    return f"{100 * own[:, 1:].sum() / words:.1f} ({100 * deletions / words:.1f} deleted{interval})"


def accuracy(options: argparse.Namespace) -> None:
    talk = {name: scene(options.split, kind, name) for name, kind in KINDS.items()}
    generator = seeded("alone", options.split)
    alone = {
        f"{name.title()} alone": Scene(LEVEL * changing(sounds, 60 * ALONE_MINUTES * RATE, generator), [])
        for name, sounds in backgrounds(options.split).items()
    }
    audio = written(talk | alone, options.output / options.split / "audio")
    times = audio.with_name("times.json")
    if not times.exists():
        aligner = PretrainedRecognizer("facebook/wav2vec2-base-960h")
        times.write_text(json.dumps({name: word_times(aligner, each) for name, each in talk.items()}))
    words = json.loads(times.read_text())

    for recognizer in options.recognizers:
        columns = []
        first = None
        for system in options.systems:
            folder = audio.with_name(Path(recognizer).name) / system
            if not folder.exists():
                run(system, recognizer, audio, folder)
            segments = {name: json.loads((folder / f"{name}.json").read_text())["segments"] for name in talk | alone}
            texts = {name: " ".join(each["text"] for each in own) for name, own in segments.items()}
            found = {name: counts(each, texts[name]) for name, each in talk.items()}
            found["All"] = np.concatenate(list(found.values()))
            first = first or found
            column = {name: wer_cell(own, first[name]) for name, own in found.items()}
            column |= {f"{name}, words a minute": f"{len(texts[name].split()) / ALONE_MINUTES:.1f}" for name in alone}
            timed = np.concatenate([well_timed(segments[name], words[name]) for name in talk])
            columns.append(column | {"Segments within 0.5 s": f"{timed.mean():.1%} of {len(timed)}"})
        title = f"{recognizer}, {first['All'][:, 0].sum()} words"
        table(title, options.systems, {row: [column[row] for column in columns] for row in columns[0]})


def speed(options: argparse.Namespace) -> None:
    for minutes in (10, 60):
        recording = scene(options.split, HOUR._replace(minutes=minutes), "speed")
        share = sum(len(each.clean) for each in recording.sentences) / len(recording.waveform)
        audio = written({"recording": recording}, options.output / f"{minutes} minutes" / "audio")
        for recognizer, system in itertools.product(options.recognizers, options.systems):
            output = options.output / options.split / Path(recognizer).name / f"{system}-{time.time_ns()}"
            with multiprocessing.get_context("forkserver").Pool(1) as pool:
                seconds, megabytes = pool.apply(run, (system, recognizer, audio, output))
            print(f"{minutes} minutes, {share:.0%} speech, {recognizer}, {system}: {seconds:.0f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--split", choices=["dev", "test"], default="test")
    parser.add_argument("--recognizers", nargs="+", default=["openai/whisper-tiny", "openai/whisper-base"])
    parser.add_argument("--systems", nargs="+", default=["transcribe", PEER], help=f"of {', '.join([*FLAGS, PEER])}")
    parser.add_argument("--hour", action="store_true")
    arguments = parser.parse_args()
    (speed if arguments.hour else accuracy)(arguments)
